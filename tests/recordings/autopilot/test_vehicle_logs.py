"""Real firmware on simulated sensors, and real flights: each log gives its known outcome."""

import json

import pytest

from tests.recordings.logs import Read
from tests.shared_files import shared
from tests.streams import raised

WITHIN = {
    "copter-healthy.bin": None,
    "copter-gyro-step.bin": 25,
    "copter-gyro-ramp.bin": 75,
    "copter-gyro2-step.bin": 25,
    "copter-compass.bin": 4,
    "copter-gps-glitch.bin": 1,
    "px4-healthy.ulg": None,
    "px4-gyro-ramp.ulg": 47,
    "px4-compass.ulg": 10,
    "px4-stream-gyro-step.ulg": 47,
}
"""Seconds from the onset to the culprit's alarm."""
FAULTY_CORE = {"copter-gyro-step.bin": "core0", "copter-gyro-ramp.bin": "core0", "copter-gyro2-step.bin": "core1"}


@pytest.mark.parametrize("name", WITHIN)
def test_the_culprit_alarms_in_time_and_no_other_is_named(name):
    (truth,) = [one for one in json.loads(shared("vehicles/index.json").read_text()) if one["file"] == f"{name}.xz"]
    log = Read(shared(f"vehicles/{name}.xz"))
    result = log.replayed()
    alarms, named = raised(result), {incident["culprit"] for incident in result["incidents"]} - {None}
    assert not log.warnings + result["problems"]
    assert not [gap for gap in result["untested"] if "was lost" in gap["reason"]]
    if truth["culprit"] is None:
        assert not alarms
        return
    own = [alarm for alarm in alarms if alarm["subject"] == truth["culprit"]]
    assert truth["onset"] < alarms[0]["t"] <= own[0]["t"] < truth["onset"] + WITHIN[name]
    assert named == {truth["culprit"]}
    if name in FAULTY_CORE:
        assert {alarm["node"] for alarm in alarms} == {FAULTY_CORE[name]}


@pytest.mark.parametrize("name", ["copter-4.5-flight.bin", "sub-4.1-short.bin"])
def test_real_sensors_are_tested_on_every_core_and_stay_quiet(name):
    log = Read(shared(f"flights/{name}"))
    result = log.replayed()
    tested = {(test["node"], test["test"]) for test in result["tests"] if test["checks"]}
    assert {(node, test) for node in log.models for test in ("cr2", "nis", "wishart_max")} <= tested
    assert not raised(result)
