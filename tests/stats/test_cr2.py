import itertools

import numpy as np
import pytest
from scipy import optimize, stats

from navwatch.stats import cr2_law
from tests.shared_files import REFERENCE
from tests.streams import Monitor, binomial_bounds


def monitored_cr2(w, P1, P2, pfa, diagonal=False):
    """The statistic and threshold as the live monitor finds them."""
    states = ["x", "y", "z"][: len(w)]
    sensor = {"states": states, "dynamics": {"type": "random_walk", "q": 0}, "prior": {"P": P2}}
    monitor = Monitor({"states": states, "sensors": {"g": sensor}}, pfa=pfa, anchor_period=0)
    (check,) = monitor.send({"t": 1, "x": w, "P": np.diag(P1) if diagonal else P1}).checks
    return check["statistic"], check["threshold"]


@pytest.mark.parametrize("case", REFERENCE["cr2"], ids=lambda case: str(case["w"]))
def test_cr2_matches_the_reference(case):
    w, mu = cr2_law.canonical(case["w"], case["P1"], case["P2"])
    for pfa, K in case["threshold_by_pfa"].items():
        assert cr2_law.threshold(float(pfa), mu) == pytest.approx(K, rel=1e-6)
        statistic, threshold = monitored_cr2(case["w"], case["P1"], case["P2"], float(pfa))
        assert statistic == pytest.approx(case["statistic"], rel=1e-6)
        assert cr2_law.false_alarm_probability(threshold, mu) / float(pfa) == pytest.approx(1, rel=0.01)
    if "pd_for_mean_w_at_pfa_0.01" in case:
        pd = cr2_law.detection_probability(case["threshold_by_pfa"]["0.01"], w, mu)
        assert pd == pytest.approx(case["pd_for_mean_w_at_pfa_0.01"], rel=1e-6)


@pytest.mark.parametrize(("n", "pfa"), list(itertools.product([1, 2, 3], [1e-2, 1e-4, 1e-6, 1e-9, 1e-12])))
def test_looked_up_thresholds_give_the_pfa_within_one_percent(n, pfa):
    rng = np.random.default_rng(n)
    spread = 1.02 + 10 ** rng.uniform(-3, 8, (40, n))
    close = 1.02 + 10 ** rng.uniform(-2, 3, (40, 1)) * rng.uniform(0.6, 1, (40, n))
    for mu in [*spread, *close, *itertools.product([1.02, 1e8], repeat=n)]:
        _, K = monitored_cr2(np.zeros(n), np.eye(n), np.diag(mu), pfa)
        assert cr2_law.false_alarm_probability(K, mu) / pfa == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("n", [2, 3])
def test_the_statistic_is_the_maximum_over_the_multiplier(n):
    rng = np.random.default_rng(n)
    for _ in range(50):
        A, B = rng.standard_normal((2, n, n))
        P1 = 1e-18 * (A @ A.T + 0.1 * np.eye(n))
        P2 = 1.1 * P1 + 1e-18 * (B * 10 ** rng.uniform(-2, 8, n)) @ B.T
        w = 1e-9 * rng.standard_normal(n) * 10 ** rng.uniform(-1, 4, n)

        def negative(logit, w=w, P1=P1, P2=P2):
            a, b = 1 / (1 + np.exp(-logit)), 1 / (1 + np.exp(logit))
            return -a * b * w @ np.linalg.solve(b * P2 + a * P1, w)

        best = optimize.minimize_scalar(negative, bounds=(-1, 15), options={"xatol": 1e-9})
        assert monitored_cr2(w, P1, P2, 1e-6)[0] == pytest.approx(-best.fun, rel=1e-6)


def test_variances_alone_are_tested_by_axis_with_a_share_of_pfa():
    statistic, K = monitored_cr2([0.1, 6.0], np.eye(2), np.diag([4.0, 9.0]), 1e-4, diagonal=True)
    assert statistic == pytest.approx(36 / (1 + 3) ** 2)
    assert pytest.approx(stats.chi2.isf(1e-4 / 2, 1) * (3 - 1) / (3 + 1)) == K


@pytest.mark.parametrize("mu", [[4.0], [1.2, 100.0], [1.5, 6.0, 40.0]])
def test_pfa_and_pd_against_simulation(mu):
    mu, trials = np.array(mu), 200_000
    noise, d = np.random.default_rng(1).standard_normal((trials, len(mu))) * np.sqrt(mu - 1), 2 * np.sqrt(mu - 1)
    K = float(cr2_law.threshold(0.01, mu))
    for mean, p in ((0, 0.01), (d, cr2_law.detection_probability(K, d, mu))):
        low, high = binomial_bounds(trials, p)
        assert low <= (cr2_law.statistic(noise + mean, mu) > K).sum() <= high
