import numpy as np
import pytest
from scipy import stats

from navwatch.stats import crossings, interval
from tests.streams import binomial_bounds


@pytest.mark.parametrize(("s", "window", "lag"), [(1, 2, 1), (1, 20, 3), (3, 100, 3), (9, 20, 5)])
def test_crossings_against_simulation(s, window, lag):
    trials, rng = 400_000, np.random.default_rng(s)
    sizes = np.array([lag, window - lag, lag])[:, None]
    first, shared, last = rng.standard_normal((3, trials, s)) * np.sqrt(sizes)[..., None]
    means = [((shared + part) ** 2).sum(axis=1) / window for part in (first, last)]
    first, shared, last = rng.chisquare(s * sizes, (3, trials))
    sums = [shared + first, shared + last]
    for crossing, dof, (before, after) in (
        (crossings.mean_crossing, s, means),
        (crossings.sum_crossing, s * window, sums),
    ):
        c = stats.chi2.isf(crossings.pfa_for(crossing, s, window, lag, 0.01), dof)
        low, high = binomial_bounds(trials, 0.01)
        assert low <= ((before <= c) & (c < after)).sum() <= high


@pytest.mark.parametrize("pfa", [1e-4, 1e-12, 1e-30])
def test_one_channels_mean_against_owens_t_far_into_the_tail(pfa):
    b = stats.norm.isf(pfa / 2)
    expected = interval.crossing_upper(b, [0.97]) - pfa
    assert crossings.mean_crossing(1, 100, 3, pfa) / expected == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("pfa", [1e-4, 1e-12, 1e-30])
def test_the_sum_against_its_closed_form_far_into_the_tail(pfa):
    """With two channels and a lag of one, what enters and what leaves are exponential."""
    c = stats.chi2.isf(pfa, 40)
    expected = stats.chi2.expect(lambda x: np.exp((x - c) / 2) * -np.expm1((x - c) / 2) / pfa, (38,), ub=c)
    assert crossings.sum_crossing(2, 20, 1, pfa) / pfa == pytest.approx(expected, rel=1e-4)


def test_with_no_usable_lag_nothing_is_gained():
    assert [crossings.pfa_for(crossings.mean_crossing, 1, 4, lag, 1e-6) for lag in (0, 4)] == [1e-6, 1e-6]
