"""The no-failure references: their dynamics, their rolling, and what a reset does to them."""

import numpy as np
import pytest
from scipy import integrate, linalg

from tests import streams
from tests.streams import Monitor, epochs

F, QC = np.array([[-0.01, 1.0], [0.0, -0.002]]), np.diag([1e-3, 1e-6])
P0, MEAN = np.array([[2.0, 0.01], [0.01, 1e-3]]), np.array([1.0, 0.02])


def exact(t, P=P0):
    noise = integrate.quad_vec(lambda s: linalg.expm(F * s) @ QC @ linalg.expm(F * s).T, 0, t, epsrel=1e-12)[0]
    return linalg.expm(F * t), linalg.expm(F * t) @ P @ linalg.expm(F * t).T + noise


def reference_after(dynamics, prior, stream, **model):
    sensor = {"states": ["drift"], "dynamics": dynamics, "prior": prior}
    monitor = Monitor({"states": ["slope", "drift"], "sensors": {"g": sensor}} | model, anchor_period=0)
    monitor.send([{"x": [0, 0], "P": [1e-9, 1e-9]} | epoch for epoch in stream])
    assert not monitor.problems
    shown = monitor.status()["sensors"]["g"]
    return shown["reference"][0], shown["P2"][0][0]


@pytest.mark.parametrize("times", [[300], [0.1, 0.2, 7, 7.5, 300], list(range(1, 301))], ids=["one", "uneven", "even"])
def test_dynamics_run_over_the_elapsed_time(times):
    stream, prior = [{"t": t} for t in times], {"mean": [1.0], "P": [2.0]}
    assert reference_after({"type": "random_walk", "q": 0.01}, prior, stream) == pytest.approx((1, 5))
    markov = reference_after({"type": "gauss_markov", "sigma": 3, "tau": 100}, prior, stream)
    assert markov == pytest.approx((np.exp(-3), 9 - 7 * np.exp(-6)))
    phi, P2 = exact(300)
    linear = {"type": "linear", "states": ["drift", "slope"], "F": F, "Qc": QC}
    assert reference_after(linear, {"mean": MEAN, "P": P0}, stream) == pytest.approx(
        ((phi @ MEAN)[0], P2[0, 0]), rel=1e-9
    )


@pytest.mark.parametrize("times", [range(1, 41), [1, 2, 3, 11, 12, 40]], ids=["whole", "with losses"])
def test_reported_dynamics_bridge_lost_epochs(times):
    phi, Q = (matrix[::-1, ::-1] for matrix in exact(1, 0 * P0))
    root = np.linalg.cholesky(Q)
    prior = {"mean": MEAN[::-1], "P": P0[::-1, ::-1]}
    for noise in ({"Q": Q}, {"Q": [1, 1], "B": root}):
        found = reference_after({"type": "reported"}, prior, [{"t": t, "phi": phi} | noise for t in times], rate=1)
        assert found == pytest.approx(((exact(40)[0] @ MEAN)[0], exact(40)[1][0, 0]), rel=1e-9)


def test_a_long_reported_step_is_not_taken_for_a_loss():
    stream = [{"t": t, "phi": [1, 1], "Q": [dt, dt]} for t, dt in ((1, 1), (2, 1), (7, 5))]
    assert reference_after({"type": "reported"}, {"P": [2.0]}, stream, rate=1)[1] == pytest.approx(9)


def test_rolling_references_catch_a_ramp_that_the_fixed_one_and_a_gate_miss():
    stream = epochs(2000, drift=streams.ramp(1200))
    monitor = Monitor().send(stream)
    (alarm,) = monitor.raised
    assert (alarm.subject, alarm.kind, alarm.tests, alarm.axis) == ("gyro1", "drift", ["cr2_rolling"], "gx")
    assert 1200 < alarm.onset < alarm.t
    assert alarm.size == pytest.approx(0.004 * (alarm.t - 1200), rel=0.4)
    assert monitor.entry("gyro1", "cr2")["exceedances"] == monitor.entry("aid", "nis")["exceedances"] == 0
    assert not Monitor(anchor_period=0).send(stream).raised


def test_an_exceeding_reference_is_not_restarted():
    monitor = Monitor(anchor_period=200).send(epochs(1500, drift=lambda t: 5.0 * (t > 500)))
    assert monitor.entry("gyro1", "cr2_rolling")["state"] == "exceeded"
    assert monitor.node.is_active("gyro1")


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


@pytest.mark.parametrize(("remaining", "active"), [(4.0, True), (0.0, False)])
def test_a_drift_alarm_outlives_a_reset_until_the_drift_is_gone(remaining, active):
    monitor = Monitor().send(epochs(1000, drift=lambda t: 4.0 * (t > 700)))
    assert monitor.node.is_active("gyro1")
    monitor.send(restarted(0, 1000, drift=lambda t: remaining))
    assert monitor.node.is_active("gyro1") == active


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
