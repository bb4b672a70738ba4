"""Checkpoints that the release of format 1 wrote 1000 epochs into STREAM, in a drift alarm. They are never made again.

Each has its model and alarms, and the statistics that the same release gave for the next epoch.
"""

import gzip

import msgspec
import pytest

from navwatch.compiled import unpack
from navwatch.monitor.checkpoint import format1
from navwatch_protocol import Alarm
from tests.monitor.checkpoint.test_format2 import paths
from tests.shared_files import ROOT
from tests.streams import Monitor, epochs

STORED = msgspec.msgpack.decode(
    gzip.decompress((ROOT / "tests/fixtures/format-1-drifting/checkpoints.msgpack.gz").read_bytes())
)
STREAM = [e | {"phi": [1] * 3} for e in epochs(3000, matrices=True, drift=lambda t: 4.0 * (700 < t < 1500))]


def upgraded(name):
    stored, monitor = STORED[name], Monitor(None, trace=False)
    for alarm in stored["alarms"]:
        monitor.fleet.adopt(Alarm.model_validate(alarm))
    monitor.fleet.install("n", stored["model"], monitor.fleet.prepare("n", stored["model"]), stored["state"])
    return monitor


@pytest.mark.parametrize("name", STORED)
def test_every_key_has_a_place(name):
    """`restore` skips a key that it does not know, so a member that was renamed would silently start afresh."""
    now = [f"{path}/" for path in paths(unpack(upgraded(name).node.checkpoint()["state"]))]
    _, saved = format1.read(STORED[name]["state"])
    assert [path for path in paths(saved) if not any(place.startswith(f"{path}/") for place in now)] == []


@pytest.mark.parametrize("name", ["standing", "reported", "reset"])
def test_every_statistic_goes_on_from_where_it_was(name):
    tests = upgraded(name).send(STREAM[1000]).status()["tests"]
    found = {f"{t['subject']}/{t['test']}": t["statistic"] for t in tests if t["test"] != "cr2_rolling"}
    assert found == pytest.approx(STORED[name]["next"])


@pytest.mark.parametrize("name", ["standing", "reported", "reset"])
def test_a_drift_alarm_stands_until_the_drift_has_ended(name):
    monitor = upgraded(name).send(STREAM[1000:])
    first = next(alarm for alarm in monitor.alarms if alarm.subject == "gyro1")
    assert (first.event, 1500 < first.t < 2200) == ("cleared", True)


def test_a_node_that_had_sent_no_epoch_starts_as_a_new_one_does():
    fresh = Monitor(STORED["unstarted"]["model"], trace=False)
    assert upgraded("unstarted").send(STREAM[:1000]).status() == fresh.send(STREAM[:1000]).status()
