import asyncio
import lzma
from types import SimpleNamespace

import pytest

from navwatch.runtime.bridge import log_tail
from tests.shared_files import shared


@pytest.mark.parametrize(("share", "silence", "off"), [(1, 6, True), (0.2, 6, False), (0.2, 0, True)])
def test_a_log_that_ends_in_flight_is_lost_unless_the_bridge_stops_first(tmp_path, monkeypatch, share, silence, off):
    data = lzma.decompress(shared("vehicles/px4-healthy.ulg.xz").read_bytes())
    (tmp_path / "a.ulg").write_bytes(data[: int(len(data) * share)])
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(log_tail, "time", clock)
    monkeypatch.setattr("navwatch.recordings.following.STALL_TIME", 1e9)

    async def left():
        source = log_tail.LogTail(tmp_path, "v", print)
        await source.read()
        while not source._follower.caught_up:
            await source.read()
        clock.now += silence
        return [m.node for m in await source.read() + await source.finish() if m.kind == "leaving"]

    assert asyncio.run(left()) == ["v-ekf0"] * off
