import numpy as np
import pytest

from navwatch.stats import interval
from tests.shared_files import REFERENCE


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
