import pytest

from navwatch.monitor.planning.rules import Rules
from navwatch.sim import sins
from navwatch.sim.scenario import Fault
from navwatch.studies import trials
from tests import streams
from tests.streams import Monitor, epochs


@pytest.mark.parametrize("repaired", [False, True])
def test_a_checkpoint_older_than_the_alarm_cannot_clear_it(repaired):
    """A crash between an alarm and the next checkpoint, with the epochs between them lost."""
    ramp = streams.ramp(965)
    stream = epochs(2400, 2, drift=lambda t: 0 if repaired and t > 1450 else ramp(t))
    first = Monitor(trace=False).send(stream[:500])
    saved = first.node.checkpoint()
    (alarm,) = first.send(stream[500:1280]).alarms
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


def gyro_events(monitor):
    return [event for subject, event in monitor.events() if subject == "gyro1"]


@pytest.mark.parametrize("anchor_period", [None, 200])
def test_a_drift_that_goes_on_stands_until_a_healthy_sensor_would_have_wandered_as_far(anchor_period):
    """The estimate moves by 12, which is one sigma of the random walk after 14,400 s."""
    stream = streams.moving([0.0] * 500 + [12.0] * 15_000)
    monitor = Monitor(streams.alone(), trace=False, anchor_period=anchor_period).send(stream[:800])
    assert monitor.entry("g", "cr2_rolling")["state"] == "exceeded"
    assert monitor.send(stream[800:1500]).entry("g", "cr2_rolling")["ratio"] < 0.8
    assert "has not come back" in monitor.status()["notes"][0]
    raised, cleared = monitor.send(stream[1500:9000], stream[9000:]).alarms
    assert (raised.t, cleared.t) == (502, pytest.approx(500 + 14_400 + 1.5 * 100, abs=15))


@pytest.mark.parametrize(("left", "active"), [(0.4, True), (0.3, False)])
def test_it_clears_when_the_estimate_has_given_back_two_thirds(left, active):
    stream = streams.moving([0.0] * 500 + [30.0] * 2000 + [30 * left] * 400)
    assert Monitor(streams.alone(), trace=False).send(stream).node.is_active("g") == active


def test_a_movement_within_three_of_the_filters_own_sigmas_is_not_held():
    stream = streams.moving([0.0] * 500 + [2.5] * 200)
    assert Monitor(streams.alone(), trace=False).send(stream).events() == [("g", "raised"), ("g", "cleared")]


@pytest.mark.parametrize("size", [0.05, 0.3, 3.0])
def test_a_drift_that_ends_clears_once_though_the_ships_estimate_overshoots(size):
    """The filter is linear, so a step that ends is a run with one step, and the difference that a second makes."""
    seeds, hour = range(10), sins.HOUR
    steps = [(size, 3.2 * hour), (-size, 5.1 * hour), (0, 0)]
    for up, down, healthy in zip(*(sins.FULL.runs(10 * hour, Fault("step", *s), seeds) for s in steps), strict=True):
        up.columns["", "x"] += down.columns["", "x"] - healthy.columns["", "x"]
        (events,) = trials.alarms(sins.MODEL, [up], Rules())
        raised, cleared = (alarm.t / hour for alarm in events if alarm.subject == "gyro1")
        assert 3.2 < raised < 3.5 < 5.1 < cleared < 5.1 + 3


def test_a_second_drift_after_the_first_has_ended_is_a_second_alarm():
    stream = epochs(4000, drift=lambda t: 3.0 * (700 < t < 1500) - 3.0 * (t > 3000))
    assert gyro_events(Monitor(trace=False).send(stream)) == ["raised", "cleared", "raised"]


def test_a_filter_that_was_reset_to_its_prior_must_converge_again_before_the_alarm_can_clear():
    published, stream = streams.scalar(6000, 1e-6, lambda t: 8.0, noise=400.0, resets=(3000,))
    assert [a.event for a in Monitor(published, trace=False).send(stream).alarms if a.subject == "g"] == ["raised"]
