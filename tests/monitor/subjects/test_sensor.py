import numpy as np
import pytest

from tests import streams
from tests.streams import Monitor, epochs


def restarted(seed, start, steps=400, **faults):
    return [epoch | {"t": epoch["t"] + start} for epoch in epochs(steps, seed, **faults)]


@pytest.mark.parametrize("declared", [True, False])
def test_a_reset_is_counted_and_raises_nothing(declared):
    later = restarted(5, 400)
    later[0]["reset"] = declared
    monitor = Monitor().send(epochs(400), later)
    assert (monitor.status()["resets"], monitor.alarms) == (1, [])


@pytest.mark.parametrize("anchor_period", [0, None])
def test_a_reset_of_one_axis_leaves_the_evidence_on_the_other(anchor_period):
    """Only variances are sent, so that each axis has a statistic of its own."""
    stream = [e | {"P": np.diag(e["P"]).copy()} for e in epochs(1700, drift=streams.ramp(1200))]
    published = streams.model(gyro1={"prior": None, "anchor_period": anchor_period, "tests": {"cr2": "advisory"}})
    published["sources"]["aid"]["tests"] = {"mean": "advisory"}
    whole = Monitor(published).send(stream)
    stream[1400]["P"][1], stream[1400]["x"][1] = 4.0, 3.0
    monitor = Monitor(published).send(stream[:1401])
    assert (monitor.status()["sensors"]["gyro1"]["reference"][1], monitor.status()["resets"]) == (3, 1)
    monitor.send(stream[1401:])
    assert [a.t for a in monitor.raised] == [a.t for a in whole.raised]
    assert len(whole.raised) == (anchor_period is None)
