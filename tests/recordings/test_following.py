import os
import random

import pytest

from navwatch.recordings import following
from navwatch.recordings.ardupilot import dataflash
from navwatch.recordings.following import Follower
from navwatch.recordings.px4 import ulog
from navwatch.studies.replay import Replay
from tests.recordings import logs
from tests.recordings.autopilot.test_decoders import made, pieces
from tests.recordings.logs import Read, T
from tests.recordings.px4.test_px4 import STATES
from tests.shared_files import shared


@pytest.fixture(autouse=True)
def patient(monkeypatch):
    """No log stalls because the test did."""
    monkeypatch.setattr(following, "STALL_TIME", 1e9)


def drain(follower):
    messages = []
    for _ in range(1000):
        messages += follower.poll()
        if follower.caught_up:
            return messages + follower.poll()
    raise AssertionError("it never caught up")


def flights(follower, messages=()):
    """The node and the last time of each boot."""
    messages = [*messages, *drain(follower), *drain(follower)]
    return list({m.payload["boot"]: (m.node, round(m.payload["t"])) for m in messages if m.kind == "epoch"}.values())


def write(path, data, age=0):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab") as file:
        file.write(data)
    os.utime(path, (1e9 - age, 1e9 - age))


@pytest.mark.parametrize("name", ["px4-1.15-divergence.ulg", "copter-4.5-compass-dropped.bin"])
def test_a_log_written_in_random_pieces_gives_the_alarms_of_the_whole(tmp_path, name):
    source, follower, live = shared(f"flights/{name}"), Follower(tmp_path / name), Replay()
    assert (follower.poll(), follower.caught_up) == ([], True)
    for piece in [b"", *pieces(source.read_bytes(), random.Random(4), 16_000)]:
        write(tmp_path / name, piece)
        live.feed(follower.poll())
    assert len(live.raised) >= 3
    assert live.alarms == Replay().feed(Read(source).messages).alarms


def test_a_log_that_stops_inside_a_message_gives_its_last_epochs_and_may_go_on(tmp_path, monkeypatch):
    data, warnings = made(ulog), []
    write(tmp_path / "a.ulg", data[:-4003])
    follower = Follower(tmp_path / "a.ulg", warnings.append)
    held = drain(follower)[-1].payload["t"]
    monkeypatch.setattr(following, "STALL_TIME", -1)
    assert 0.4 < drain(follower)[-1].payload["t"] - held < 1
    write(tmp_path / "a.ulg", data[-4003:])
    assert (drain(follower)[-1].payload["t"], warnings) == (100, [])


def test_a_folder_begins_with_its_newest_log_and_each_new_one_is_a_flight(tmp_path):
    write(tmp_path / "z/old.ulg", made(ulog, 10), age=100)
    write(tmp_path / "a/log9.ulg", made(ulog, 20))
    write(tmp_path / "a/log10.ulg", made(ulog, 30))
    follower = Follower(tmp_path, vehicle="v")
    first = drain(follower)
    write(tmp_path / "b/c/00000001.BIN", made(dataflash, 40), age=500)
    write(tmp_path / "b/c/00000002.BIN", made(dataflash, 50), age=500)
    assert flights(follower, first) == [("v-ekf0", 30), ("v-core0", 40), ("v-core0", 49)]


@pytest.mark.parametrize("seconds", [10, 40], ids=["shorter", "longer"])
def test_a_file_that_is_written_afresh_is_a_new_flight(tmp_path, seconds):
    write(tmp_path / "a.bin", made(ulog, 20))
    follower = Follower(tmp_path / "a.bin")
    first = drain(follower)
    (tmp_path / "a.bin").write_bytes(made(dataflash, seconds))
    assert flights(follower, first) == [("ekf0", 20), ("core0", seconds - 1)]


def test_a_bad_file_is_warned_of_once_and_ends_nothing(tmp_path):
    data, warnings = made(ulog, 20), []
    write(tmp_path / "a.ulg", data[:9000])
    follower = Follower(tmp_path, warnings.append)
    messages = drain(follower)
    for _ in range(3):
        write(tmp_path / "b.bin", bytes(range(256)) * 8)
        messages += drain(follower)
    write(tmp_path / "a.ulg", data[9000:])
    assert flights(follower, messages) == [("ekf0", 19)]
    assert warnings == [f"{tmp_path / 'b.bin'}: it is not a PX4 or ArduPilot log"]


def test_two_logs_that_both_grow_do_not_take_turns(tmp_path):
    data, follower, messages = made(ulog, 20), Follower(tmp_path), []
    for at in range(0, len(data), 9000):
        for name in ("a.ulg", "b.ulg"):
            write(tmp_path / name, data[at : at + 9000])
            messages += drain(follower)
    assert len(flights(follower, messages)) == 2


def test_one_poll_reads_a_bounded_amount(tmp_path):
    write(tmp_path / "a.ulg", made(ulog, 400))
    follower = Follower(tmp_path / "a.ulg")
    assert (follower.poll()[-1].payload["t"] < 150, follower.caught_up) == (True, False)


def test_a_flag_does_not_outlast_its_flight(tmp_path):
    follower, live = Follower(tmp_path), Replay()
    for name, fault in (("1.ulg", T > 50), ("2.ulg", 0)):
        aid = {"innovation": logs.K % 7 / 10 + 0.01, "innovation_variance": 1, "fused": 1}
        flags = {"cs_baro_hgt": 1, "cs_baro_fault": fault}
        topics = {"estimator_states": STATES, "estimator_status_flags": flags, "estimator_aid_src_baro_hgt": aid}
        write(tmp_path / name, logs.ulog(topics))
        live.feed(drain(follower) + drain(follower))
    assert [(alarm.subject, alarm.event) for alarm in live.alarms] == [("baro", "raised"), ("baro", "cleared")]
