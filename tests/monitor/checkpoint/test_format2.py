"""Checkpoints that the release of format 3 wrote of a conservative filter with matrices. They are never made again.

Each has its alarms, and the statistics that the same release gave for the next epoch.
"""

import gzip
import math

import msgspec
import pytest

from navwatch.compiled import unpack
from navwatch.monitor.checkpoint import format2
from navwatch_protocol import Alarm
from tests import streams
from tests.shared_files import ROOT

STORED = msgspec.msgpack.decode(
    gzip.decompress((ROOT / "tests/fixtures/format-3-learnt/checkpoints.msgpack.gz").read_bytes())
)
STREAM = streams.witnessed(
    streams.boat(2400, seed=1, noise=lambda t: 0.3, gyro=streams.step(1500, 2e-3)),
    "gyro",
    difference=lambda t: [1e-4 * math.sin(t)],
)


def upgraded(name):
    stored, monitor = STORED[name], streams.Monitor(None, trace=False)
    for alarm in stored["alarms"]:
        monitor.fleet.adopt(Alarm.model_validate(alarm))
    monitor.fleet.install("n", streams.BOAT, monitor.fleet.prepare("n", streams.BOAT), stored["state"])
    return monitor


def paths(saved, path=""):
    if isinstance(saved, dict | list):
        for key, value in saved.items() if isinstance(saved, dict) else enumerate(saved):
            yield from paths(value, f"{path}/{key}")
    else:
        yield path


@pytest.mark.parametrize("name", STORED)
def test_every_stored_member_has_a_place(name):
    """A member that was renamed with no entry in the migration would silently start afresh."""
    now = set(paths(unpack(upgraded(name).node.checkpoint()["state"])))
    assert set(paths(format2.read(STORED[name]["state"]))) - now == set()


@pytest.mark.parametrize("name", STORED)
def test_every_test_goes_on_from_where_it_was(name):
    tests = upgraded(name).send(STREAM[STORED[name]["epochs"]]).status()["tests"]
    found = {f"{test['subject']}/{test['test']}": test["statistic"] for test in tests}
    assert found == pytest.approx(STORED[name]["next"])
