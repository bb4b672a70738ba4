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
    shown_rung = {"gyro/cr2_rolling": None}  # Which rung is shown depends on thresholds, and those are learnt afresh.
    assert found | shown_rung == pytest.approx(STORED[name]["next"] | shown_rung)


@pytest.mark.parametrize("name", STORED)
def test_what_was_learnt_is_kept(name):
    """The same alarms follow as on a node that has run this release from the start."""
    monitor, done = upgraded(name), STORED[name]["epochs"]
    assert monitor.send(STREAM[done]).status()["sources"]["compass"]["thresholds"] == "learnt"
    whole = streams.Monitor(streams.BOAT, trace=False).send(STREAM)
    expected = [(a.subject, a.event, pytest.approx(a.t, abs=3)) for a in whole.alarms if a.t > done]
    assert [(a.subject, a.event, a.t) for a in monitor.send(STREAM[done + 1 :]).alarms] == expected != []
