"""Each statistic and threshold against an answer derived another way."""

import itertools
import json

import numpy as np
import pytest
from scipy import optimize, stats

from navwatch.stats import cr2_law, innovation_laws, interval, printed, wishart
from tests.shared_files import ROOT
from tests.streams import Monitor, binomial_bounds

REFERENCE = json.loads((ROOT / "tests/fixtures/reference.json").read_text())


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


@pytest.mark.parametrize("case", REFERENCE["wishart"], ids=lambda case: f"{case['channels']}x{case['window']}")
def test_wishart_thresholds_match_the_reference(case):
    for function, key in ((wishart.max_threshold, "max_eigenvalue"), (wishart.sum_threshold, "sum")):
        for pfa, threshold in case[f"{key}_threshold_by_pfa"].items():
            assert function(case["channels"], case["window"], float(pfa)) == pytest.approx(threshold, rel=1e-6)


@pytest.mark.parametrize(("s", "window"), [(1, 2), (2, 20), (3, 3), (9, 5), (9, 20), (32, 40)])
def test_wishart_statistics_against_lapack(s, window):
    z = np.random.default_rng(s).standard_normal((150, s))
    z[100:] = z[100:, :1] / np.sqrt(s) * (np.arange(50) < 5)[:, None]  # Rank one, then nothing at all.
    monitor = Monitor({"sources": {"z": {"channels": list(map(str, range(s)))}}}, window=window)
    monitor.send([{"t": k, "innovations": {"z": {"d": row, "S": np.ones(s)}}} for k, row in enumerate(z)])
    scatters = [np.atleast_2d(np.cov(z[k - window : k].T)) * (window - 1) for k in range(window, 151)]
    assert monitor.series("z", "wishart_max") == pytest.approx(
        [np.linalg.eigvalsh(A)[-1] for A in scatters], 1e-9, 1e-11
    )
    assert monitor.series("z", "wishart_sum") == pytest.approx([A.sum() for A in scatters], 1e-9, 1e-11)


@pytest.mark.parametrize("pfa", [1e-2, 1e-12])
def test_thresholds_that_grow_with_the_past_give_their_pfa(pfa):
    roles = {"local_f": "advisory", "component_t": "advisory"}
    monitor = Monitor({"sources": {"z": {"channels": ["a", "b"], "tests": roles}}}, pfa=pfa, window=4)
    z = np.random.default_rng(0).standard_normal((3000, 2))
    monitor.send([{"t": k, "innovations": {"z": {"d": row, "S": [1, 1]}}} for k, row in enumerate(z)])
    laws = {
        "global_chi2": lambda x, k: stats.chi2.sf(x, 2 * (k + 1)),
        "local_f": lambda x, k: stats.f.sf(x, 2, 2 * k),
        "regional_f": lambda x, k: stats.f.sf(x, 8, 2 * (k + 1 - 4)),
        "component_t": lambda x, k: 2 * 2 * stats.t.sf(x, 2 * k),
    }
    for test, law in laws.items():
        levels = law(*(np.array(monitor.series("z", test, field)) for field in ("threshold", "t")))
        assert len(levels) > 2900
        assert levels / pfa == pytest.approx(1, rel=0.01), test


def test_allowances_bound_the_effect_of_correlation():
    C = 0.9 ** abs(np.subtract.outer(np.arange(20), np.arange(20)))
    assert innovation_laws.mean_allowance(0.9, 20) == pytest.approx(C.sum() / 20)
    assert 1 <= innovation_laws.scatter_allowance(0.9, 20) / np.linalg.eigvalsh(C)[-1] < 1.2


@pytest.mark.parametrize("case", REFERENCE["interval"], ids=lambda case: str(case["rho"]))
def test_interval_bounds_match_the_reference(case):
    rho = np.full(case["checks"] - 1, case["rho"])
    assert interval.crossing_upper(case["b"], rho) == pytest.approx(case["crossing_bound"], rel=1e-6)
    assert interval.kerr_upper(case["b"], np.ones(case["checks"])) == pytest.approx(case["union_bound"], rel=1e-6)


def test_interval_bounds_bracket_a_simulation():
    C, trials = 0.95 ** abs(np.subtract.outer(np.arange(40), np.arange(40))), 50_000
    x, d = np.random.default_rng(0).standard_normal((trials, 40)) @ np.linalg.cholesky(C).T, np.linspace(0, 1.5, 40)
    eta, shift = interval.kerr_terms(C, np.ones(40), d)
    assert eta == pytest.approx(1)
    pfa, pd = ((abs(x + mean) > 3).any(axis=1).mean() for mean in (0, d))
    crossing = interval.crossing_upper(3, interval.neighbour_correlation(C))
    assert interval.kerr_lower(3) < pfa < crossing < interval.kerr_upper(3, eta)
    assert interval.kerr_lower(3, d) < pd < interval.kerr_upper(3, eta, shift)


def test_kerrs_program_where_earlier_checks_do_help():
    C, s = np.array([[1, 0.9], [0.9, 1]]), np.array([0.5, 3.0])
    f = np.linspace(0, 5, 200_001)
    best = ((s[1] - f * s[0]) / np.sqrt(f * f - 1.8 * f + 1)).max()
    assert interval.kerr_terms(C, s, np.zeros(2))[0][1] == pytest.approx(best, rel=1e-6)
    assert best > 3.5


def test_printed_forms_fail_as_documented():
    assert cr2_law.false_alarm_probability(printed.squared_ratio_threshold(1e-3, 4), [4]) == pytest.approx(
        0.057, abs=5e-4
    )
    equal = np.array([4.0, 4.0])  # Here the multiplier really is fixed, and the series has one term.
    assert printed.series_threshold(1e-6, equal, 2 / 3) == pytest.approx(cr2_law.threshold(1e-6, equal))
    w, mu = cr2_law.canonical(*(REFERENCE["cr2"][2][key] for key in ("w", "P1", "P2")))
    assert printed.fixed_point(w, mu) == pytest.approx([REFERENCE["cr2"][2][k] for k in ("statistic", "multiplier")])
    w, mu = np.array([1e4, 1.0]), np.array([1e8, 1.5])
    assert printed.fixed_point(w, mu)[0] < cr2_law.statistic(w, mu)
