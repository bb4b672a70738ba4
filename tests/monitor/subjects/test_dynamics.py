import numpy as np
import pytest
from scipy import integrate, linalg

from tests.streams import Monitor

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
