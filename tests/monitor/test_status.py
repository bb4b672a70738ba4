import json
import math

import pytest

from navwatch.monitor.view import encode_status
from navwatch_protocol import Alarm, Status
from tests import streams
from tests.streams import Monitor, epochs


def test_a_healthy_stream_is_quiet_and_says_so():
    monitor = Monitor().send(epochs(3000))
    status = Status.model_validate(monitor.status())
    assert (status.health, status.rejected, monitor.alarms) == ("ok", 0, [])
    assert status.sources["aid"].variance_factor["global"] == pytest.approx(1, abs=0.06)


def test_a_test_that_cannot_run_says_why():
    monitor = Monitor()
    assert {test["state"] for test in monitor.status()["tests"]} == {"no_data"}
    monitor.send(epochs(5))
    assert monitor.entry("aid", "wishart_max")["state"] == "warming_up"
    monitor.send([{"t": e["t"], "innovations": e["innovations"]} for e in epochs(40)[5:]])
    entry = monitor.entry("gyro1", "cr2")
    assert (entry["state"], entry["ratio"], monitor.status()["health"]) == ("no_data", None, "degraded")
    assert monitor.status()["unwatched"] == ["gyro1", "gyro2"]
    monitor.send([{"t": t, "innovations": {"aid": {"d": [9, 9, 9], "S": [0, 0, 0]}}} for t in range(41, 60)])
    assert "not using" in monitor.entry("aid", "nis")["reason"]
    assert (monitor.status()["health"], monitor.node.rejected) == ("blind", 0)


def test_the_status_points_out_a_misspelt_model_and_a_zeroed_error_state():
    zeroed = [epoch | {"x": [0, 0, epoch["x"][2]]} for epoch in epochs(50)]
    misspelt, zero = Monitor(streams.model(gyro1={"anchor_perod": 1})).send(zeroed).status()["notes"]
    assert "did you mean 'anchor_period'" in misspelt
    assert zero.startswith("gyro1: its estimate is exactly zero")


def test_the_published_status_leaves_out_what_has_no_value_and_writes_nan_as_null():
    monitor = Monitor()
    sensor = json.loads(encode_status(monitor.node.status()))["sensors"]["gyro1"]
    assert set(sensor) == {"states", "unit", "display_unit", "display_scale", "thresholds"}

    status = monitor.send(streams.epochs(110, disturb=streams.jump(100))).node.status()
    status.tests[0].statistic = math.nan
    sent = json.loads(encode_status(status))
    assert sent["tests"][0]["statistic"] is None
    assert all(("reason" in test) == (test["state"] not in ("ok", "exceeded")) for test in sent["tests"])
    assert (set(sent), set(sent["alarms"][0])) == (set(Status.model_fields), set(Alarm.model_fields))
