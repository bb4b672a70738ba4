import numpy as np
import pytest
from scipy import stats

from navwatch.monitor.checks import ladder
from navwatch.studies import trials
from navwatch_protocol.model import Sensor
from tests import streams
from tests.streams import WALK, Monitor, alone, binomial_bounds, epochs, moving


def test_it_catches_a_ramp_that_the_fixed_reference_and_a_gate_miss():
    stream = epochs(2000, drift=streams.ramp(1200))
    monitor = Monitor().send(stream)
    (alarm,) = monitor.alarms
    assert (alarm.subject, alarm.kind, alarm.tests, alarm.axis) == ("gyro1", "drift", ["cr2_rolling"], "gx")
    assert 1200 < alarm.onset < alarm.t
    assert monitor.entry("gyro1", "cr2")["exceedances"] == monitor.entry("aid", "nis")["exceedances"] == 0
    assert "drift" not in [alarm.kind for alarm in Monitor(anchor_period=0).send(stream).raised]


@pytest.mark.parametrize(
    ("dynamics", "rate", "period", "first", "last"),
    [
        (WALK["dynamics"], 1, None, 8, 65536),
        (WALK["dynamics"], 100, 300, 0.125, 256),
        (WALK["dynamics"], 1, 5, 4, 4),
        (WALK["dynamics"], 1, 1e9, 8, 65536),
        ({"type": "gauss_markov", "sigma": 1, "tau": 100}, 1, None, 8, 256),
    ],
)
def test_the_rungs_double_from_a_few_epochs_to_what_bounds_them(dynamics, rate, period, first, last):
    ages = ladder.ages(Sensor(states=["g"], dynamics=dynamics), rate, period)
    assert (ages[0], ages[-1], set(np.diff(np.log2(ages))) - {1}) == (first, last, set())


@pytest.mark.parametrize("rate", [1, 100], ids=["declared", "overstated"])
def test_each_rung_has_an_anchor_of_one_to_one_and_a_half_times_its_age(rate):
    times = np.cumsum(np.random.default_rng(0).uniform(0.9, 1.0, 1500)).tolist()
    monitor = Monitor(alone(rate=rate), trace=False)
    for epoch in moving(np.zeros(1500), times):
        _, *rungs = monitor.send(epoch).node.deviations("g")
        assert all(one.rung - 1 <= epoch["t"] - one.born < 1.5 * one.rung + 1 for one in rungs)
    assert [one.rung for one in rungs] == [8, 16, 32, 64, 128, 256, 512, 1024]


def test_a_rungs_threshold_spends_its_share_of_the_budget():
    """The one rung of 4 s is due every epoch, and so gains only by confirmation. That of 64 s is due every fourth."""
    for period, rungs, seconds in ((4, 1, 3), (64, 4, 4)):
        monitor = Monitor(alone(), anchor_period=period).send(moving(0.01 * np.arange(129)))
        r = 1 - 2 / (np.sqrt(1 + 0.01 * period) + 1)
        b2 = stats.chi2.isf(1e-3 / rungs * seconds / 3600, 1)
        assert monitor.series("g", "cr2_rolling", "threshold")[-1] == pytest.approx(b2 * r)


def test_with_one_rung_a_given_pfa_is_exactly_its_rate_of_exceedance():
    walks = np.cumsum(np.random.default_rng(0).normal(0, 0.1, (3000, 11)), axis=1)
    first = Monitor(alone(), pfa=0.05, anchor_period=8, confirm=100)
    for k, walk in enumerate(walks):
        first.fleet.receive(f"n{k}", "model", alone())
        first.fleet.receive(f"n{k}", "epoch", moving(walk.tolist()))
    low, high = binomial_bounds(3000, 0.05)
    assert low <= sum(c["statistic"] > c["threshold"] for c in first.checks if c["t"] == 10) <= high


def test_the_delay_does_not_depend_on_when_the_drift_begins():
    delays = []
    for onset in np.random.default_rng(0).integers(1000, 3000, 30).tolist():
        x = -16 * np.expm1(-np.maximum(np.arange(onset + 400) - onset, 0) / 100)
        delays.append(Monitor(alone(), trace=False).send(moving(x.tolist())).raised[0].t - onset)
    assert max(delays) < 1.6 * min(delays)


def test_a_period_bounds_the_oldest_rung():
    slow = moving((0.016 * np.arange(3000)).tolist())
    assert [len(Monitor(alone(), trace=False, anchor_period=A).send(slow).raised) for A in (None, 600)] == [1, 0]


def test_a_drift_during_a_gap_in_the_data_is_seen():
    stream = moving(np.zeros(500)) + moving([40.0] * 5, range(2500, 2505))
    assert [a.t for a in Monitor(alone(), anchor_period=200).send(stream).raised] == [2502]


def test_an_estimate_that_leaps_while_the_filter_claims_to_learn_nothing_is_seen():
    sensor = WALK | {"dynamics": {"type": "random_walk", "q": 0}}
    (alarm,) = Monitor(alone(sensor)).send(moving([0.0] * 300 + [5.0] * 30)).raised
    assert 300 < alarm.t <= 300 + 256 / 16 + 2


@pytest.mark.parametrize("kind", ["linear", "reported"])
def test_coupled_dynamics_give_what_the_closed_form_gives(kind):
    markov = {"type": "gauss_markov", "sigma": 3, "tau": 300}
    linear = {"type": "linear", "F": np.eye(2) / -300, "Qc": [18 / 300] * 2}
    step = {"phi": [np.exp(-1 / 300)] * 3, "Q": [-9 * np.expm1(-2 / 300)] * 3}
    stream = [epoch | step for epoch in epochs(1500, drift=streams.ramp(1200, 0.5))]
    stream[500:520] = [{"t": epoch["t"]} | step for epoch in stream[500:520]]
    closed, coupled = (
        Monitor(streams.model(gyro1={"dynamics": dynamics}), anchor_period=1200, tests=trials.only("cr2_rolling"))
        for dynamics in (markov, linear if kind == "linear" else {"type": "reported"})
    )
    assert coupled.send(stream).series("gyro1", "cr2_rolling") == pytest.approx(
        closed.send(stream).series("gyro1", "cr2_rolling"), rel=1e-6
    )
    assert [a.t for a in coupled.raised] == [a.t for a in closed.raised] != []


@pytest.mark.parametrize("change", [{"rate": 100}, {"rate": 0.3}, streams.model(gyro1={"anchor_period": 600})])
def test_other_rungs_keep_the_anchors(change):
    stream = epochs(2000, drift=streams.ramp(1200))
    monitor = Monitor(trace=False).send(stream[:1450])
    monitor.fleet.receive("n", "model", streams.MODEL | change)
    expected = Monitor(streams.MODEL | change, trace=False).send(stream).raised[0]
    assert monitor.send(stream[1450:]).raised[0].t == expected.t < 1600


def test_an_alarm_gives_the_estimates_movement_as_that_and_not_as_the_drift():
    (alarm,) = Monitor(alone(WALK | {"unit": "rad/s"})).send(moving([0.0] * 100 + [5.0] * 5)).raised
    assert (alarm.size, alarm.expected, alarm.onset) == (5, pytest.approx(0.1 * 10**0.5), 100)
    assert "the filter's estimate has moved +286 °/s in 10 s, where 18.1 °/s is normal" in alarm.message
    assert "a drift itself may be far larger" in alarm.message


def test_a_very_large_model_keeps_fewer_rungs_in_bounded_memory():
    states = [f"s{i}" for i in range(128)]
    sensors = {f"g{i}": {"states": [states[i]], "dynamics": {"type": "reported"}} for i in range(12)}
    monitor = Monitor({"states": states, "rate": 1, "sensors": sensors})
    assert 0.7 < len(monitor.node.checkpoint()["state"]["words"]) / ladder.MAX_ANCHOR_BYTES < 1.3


@pytest.mark.parametrize("dynamics", [streams.MODEL["sensors"]["gyro2"]["dynamics"], {"type": "reported"}])
def test_an_outlier_that_the_filter_swallowed_is_no_drift(dynamics):
    kicked = epochs(900, disturb=lambda t, v: v + np.array([0, 0, 25.0 * (t == 700)]))
    stream = [epoch | {"phi": [1] * 3, "Q": [streams.Q] * 3} for epoch in kicked]
    published = streams.model(gyro2={"dynamics": dynamics})
    assert Monitor(published).send(stream).alarms == []
    unexplained = [epoch | {"innovations": {}} for epoch in stream]
    assert [(a.subject, a.t) for a in Monitor(published).send(unexplained).raised] == [("gyro2", 702)]


@pytest.mark.parametrize("q", [1e-4, 0.02, 0.3, 10])
def test_a_step_that_begins_like_an_outlier_is_one_alarm_until_it_ends_whatever_the_gain(q):
    size = 50 + 200 * q**0.5
    for onset in np.random.default_rng(0).integers(1000, 1100, 5).tolist():
        published, stream = streams.scalar(3000, q, lambda t, onset=onset: size * (onset <= t < 1500), seed=onset)
        raised, cleared = (a.t for a in Monitor(published, trace=False).send(stream).alarms if a.subject == "g")
        assert onset < raised < onset + 10 < 1500 < cleared
        published, stream = streams.scalar(1500, q, outliers={onset: 30}, seed=onset)
        assert "g" not in [a.subject for a in Monitor(published, trace=False).send(stream).alarms]
