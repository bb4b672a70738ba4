import numpy as np

from tests import streams
from tests.streams import Monitor, epochs


def test_a_filter_that_learns_nothing_is_unobservable_and_not_healthy():
    monitor = Monitor().send([{"t": t, "x": [0.3, 0, 0], "P": [4 + t * streams.Q] * 3} for t in range(1, 50)])
    assert monitor.entry("gyro1", "cr2")["state"] == "unobservable"
    assert monitor.status()["health"] == "blind"
    assert monitor.status()["sensors"]["gyro1"]["detectable_drift"] is None
    assert not monitor.alarms


def test_rounding_of_the_estimate_is_allowed_for():
    stream = [epoch | {"x": [np.floor(v) for v in epoch["x"]]} for epoch in epochs(1500, seed=4, drift=lambda t: 0.3)]
    stream[900:] = [epoch | {"x": [stream[899]["x"][0] + 1, *stream[899]["x"][1:]]} for epoch in stream[900:]]
    assert Monitor().send(stream).raised
    assert not Monitor(streams.model(gyro1={"resolution": 1}, gyro2={"resolution": 1})).send(stream).raised
