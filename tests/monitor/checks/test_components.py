import numpy as np
import pytest
from filterpy.kalman import update

from tests import streams
from tests.streams import Monitor, epochs


def test_residual_tests_agree_with_the_filters_own_update():
    stream = epochs(30, matrices=True)
    monitor, epoch = Monitor().send(stream), stream[-1]
    prior, d, Q = np.array(epoch["P_prior"]), np.array(epoch["innovations"]["aid"]["d"]), streams.Q * np.eye(3)
    correction, P = update(np.zeros(3), prior, d, streams.R, streams.H)
    groups = {"measurement": (streams.H @ correction - d, streams.R, streams.R - streams.H @ P @ streams.H.T)}
    for name, part in (("process", Q), ("state", prior - Q)):
        G = part @ np.linalg.inv(prior)
        groups[name] = G @ correction, part, G @ (prior - P) @ G.T
    for name, (v, _, covariance) in groups.items():
        assert monitor.series("aid", f"{name}_normal")[-1] == pytest.approx(
            max(abs(v) / np.sqrt(covariance.diagonal()))
        )
    assert sum(v @ np.linalg.solve(D, v) for v, D, _ in groups.values()) == pytest.approx(
        monitor.series("aid", "nis")[-1]
    )


def test_a_residual_with_no_variance_is_untestable():
    monitor = Monitor().send([epoch | {"Q": [0, 0, 0]} for epoch in epochs(5, matrices=True)])
    assert monitor.entry("aid", "process_normal")["state"] == "unobservable"
