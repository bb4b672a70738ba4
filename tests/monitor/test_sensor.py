import numpy as np
import pytest

from tests.streams import Monitor, epochs


def restarted(seed, start, steps=400, **faults):
    return [epoch | {"t": epoch["t"] + start} for epoch in epochs(steps, seed, **faults)]


@pytest.mark.parametrize("declared", [True, False])
def test_a_reset_is_counted_and_raises_nothing(declared):
    later = restarted(5, 400)
    later[0]["reset"] = declared
    monitor = Monitor().send(epochs(400), later)
    assert (monitor.status()["resets"], monitor.alarms) == (1, [])


def test_a_reset_of_one_axis_leaves_the_evidence_on_the_other():
    monitor = Monitor().send(epochs(700))
    before = monitor.status()["sensors"]["gyro1"]
    P = np.diag([before["P1"][0][0], 4.0, 0.005])
    after = monitor.send({"t": 701, "x": [before["estimate"][0], 0, 0], "P": P}).status()["sensors"]["gyro1"]
    assert after["reference"] == [before["reference"][0], 0]
    assert monitor.status()["resets"] == 1
