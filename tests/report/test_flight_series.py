import numpy as np
import pytest

from navwatch.report.flight.series import MAX_ROWS, TOTAL_ROWS, RowBudget, Series


def filled(t, values=None, budget=None):
    series = Series(budget or RowBudget())
    for row in zip(t, np.zeros(len(t)) if values is None else values, strict=True):
        series.add(*row)
    return series


def test_thinning_keeps_real_samples_and_every_peak_in_bounded_room():
    rng = np.random.default_rng(1)
    values, peaks = rng.standard_normal(60_000), np.arange(500, 60_000, 1500) + rng.integers(400, size=40)
    values[peaks] = rng.choice([-1, 1], 40) * rng.uniform(8, 20, 40)
    series = filled(np.arange(60_000.0), values)
    for most in (MAX_ROWS, 400):
        (rows,) = series.stretches(most)
        kept = rows[:, 0].astype(int)
        assert most / 4 < len(rows) <= most
        assert {0, *peaks, 59_999} <= set(kept)
        assert (rows[:, 1] == values[kept]).all()
        assert 0 < np.diff(kept).min() <= np.diff(kept).max() < 12 * 60_000 / most
    assert len(series) <= MAX_ROWS


@pytest.mark.parametrize(
    ("t", "spans"),
    [
        ([*range(9000), *range(9010, 20_000)], [(0, 8999), (9010, 19_999)]),
        ([0, 50, 51, 52, 53, 54, 55, 56, 99], [(0, 0), (50, 56), (99, 99)]),
        ([*range(30), *range(30, 630, 20)], [(0, 610)]),
        ([t + pair for t in range(0, 100, 5) for pair in (0, 0.5)], [(0, 95.5)]),
        ([*range(20), *range(5, 15)], [(0, 19), (5, 14)]),
        ([7], [(7, 7)]),
    ],
    ids=["thinned", "lone samples", "a slower rate", "pairs", "a step back", "one"],
)
def test_gaps(t, spans):
    assert filled(t).spans() == spans


def test_of_too_many_gaps_the_longest_stay():
    t = np.arange(30_000.0)
    t += 20 * (t // 20) + 1000 * (t >= 12_000)
    series = filled(t)
    assert sum(map(len, series.stretches())) <= MAX_ROWS
    assert t[11_999] in [end for _, end in series.spans()]


def test_many_series_share_the_room():
    budget = RowBudget()
    *_, last = (Series(budget) for _ in range(4999))
    assert len(filled(np.arange(3000.0), budget=budget)) <= 2 * TOTAL_ROWS / 5000
    assert last.stretches() == []


@pytest.mark.parametrize("at", [2 * MAX_ROWS + 5, 30_000])
def test_all_is_kept_around_the_first_focus(at):
    series = Series(RowBudget())
    for t in range(40_000):
        series.add(t, np.sin(t))
        if t in (at, 35_000):
            series.focus()
    (rows,) = series.stretches()
    assert (set(range(at - 200, at + 200)) <= set(rows[:, 0]), len(rows) <= MAX_ROWS) == (True, True)
