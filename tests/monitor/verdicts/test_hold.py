import pytest

from tests import streams
from tests.streams import Monitor, epochs


@pytest.mark.parametrize("repaired", [False, True])
def test_a_checkpoint_older_than_the_alarm_cannot_clear_it(repaired):
    """A crash between an alarm and the next checkpoint, with the epochs between them lost."""
    ramp = streams.ramp(965)
    stream = epochs(2400, 2, drift=lambda t: 0 if repaired and t > 1450 else ramp(t))
    first = Monitor(trace=False).send(stream[:860])
    saved = first.node.checkpoint()
    (alarm,) = first.send(stream[860:1280]).alarms
    second = Monitor(None, trace=False)
    second.fleet.adopt(alarm)
    second.fleet.install("n", streams.MODEL, second.fleet.prepare("n", streams.MODEL), saved)
    assert "predates the alarm" in second.send(stream[1280:1350]).status()["notes"][0]
    assert (second.send(stream[1350:1450]).events(), second.status()["notes"]) == ([], [])
    assert (("gyro1", "cleared") in second.send(stream[1450:]).events()) == repaired


def restarted(seed, start, steps=400, **faults):
    return [epoch | {"t": epoch["t"] + start} for epoch in epochs(steps, seed, **faults)]


@pytest.mark.parametrize(("remaining", "active"), [(4.0, True), (0.0, False)])
def test_a_drift_alarm_outlives_a_reset_until_the_drift_is_gone(remaining, active):
    monitor = Monitor().send(epochs(1000, drift=lambda t: 4.0 * (t > 700)))
    assert monitor.node.is_active("gyro1")
    monitor.send(restarted(0, 1000, drift=lambda t: remaining))
    assert monitor.node.is_active("gyro1") == active
