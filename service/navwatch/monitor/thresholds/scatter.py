"""The scatter and correlation of a series that a consistent filter would make white, with unit variance.

Whether the filter is consistent is judged by differences alone. An offset or a drift leaves those as they were, and
no fault makes them smaller, so only added noise could be taken for a filter's tuning.
"""

import math
from typing import Self

import numpy as np

from navwatch.compiled import Matrix, Struct, Vector
from navwatch.compiled.jit import Array, kernel
from navwatch.stats.linalg import copy, fill

COUNT, SQUARES, NEAR, FAR, BLOCKS, SLOW = range(6)
"""Rows of sums: of samples, their squares, and half their squared differences over one sample and over LAG; then of
blocks, and the variance factors of their sums."""
BLOCK_SECONDS, BLOCK_SAMPLES = 10.0, 10
FADING = 0.9
LAG = 4
SIGMAS = 3.7
"""How sure the evidence must be that a filter is not consistent."""
FROM_THE_START, MOST = 150, 12.0
"""Excess noise is the filter's own only if it shows within this many samples, and is at most this factor."""
MOST_CORRELATED = 0.99


class Scatter(Struct):
    """Sums move from `recent` to `older` to `past`, so that a fault has time to alarm before it would be learnt."""

    recent: Matrix
    older: Matrix
    past: Matrix
    latest: Matrix
    """The last LAG samples."""
    count: int = 0
    total: Vector
    filled: int = 0
    block: int = BLOCK_SAMPLES
    """The sum of the present block, the count at which that began, and the length of the last."""
    inconsistent: bool = False
    """The past is not that of a consistent filter."""

    @classmethod
    def planned(cls, width: int) -> Self:
        recent, older, past = np.zeros((3, 6, width))
        return cls(recent=recent, older=older, past=past, total=np.zeros(width), latest=np.full((LAG, width), math.nan))


@kernel
def note(scatter: Scatter, values: Array, absent: Array) -> None:
    sums, latest = scatter.recent, scatter.latest
    oldest, previous = latest[scatter.count % LAG], latest[(scatter.count + LAG - 1) % LAG]
    scatter.count += 1
    for i in range(len(values)):
        value = math.nan if absent[i] else values[i]
        near, far, oldest[i] = value - previous[i], value - oldest[i], value
        if math.isfinite(near):
            scatter.total[i] += value
            sums[COUNT, i] += 1
            sums[SQUARES, i] += value * value
            sums[NEAR, i] += 0.5 * near * near
            sums[FAR, i] += 0.5 * (far * far if math.isfinite(far) else near * near)


@kernel
def end_block(scatter: Scatter, interval: float) -> None:
    """If one is complete. In a fast filter, an error that lasts for seconds hides from the differences."""
    length = scatter.count - scatter.filled
    if length >= BLOCK_SAMPLES and length * interval >= BLOCK_SECONDS:
        scatter.block, scatter.filled = length, scatter.count
        for i in range(len(scatter.total)):
            scatter.recent[BLOCKS, i] += 1
            scatter.recent[SLOW, i] += scatter.total[i] ** 2 / length
            scatter.total[i] = 0.0


@kernel
def slow(scatter: Scatter, i: int) -> float:
    """The variance factor of a block's sum, less what chance could have added."""
    blocks = scatter.past[BLOCKS, i]
    return float(scatter.past[SLOW, i] / blocks / (1 + 2 / math.sqrt(blocks))) if blocks else 0.0


@kernel
def fade(scatter: Scatter) -> None:
    for row in range(len(scatter.past)):
        for i in range(scatter.past.shape[1]):
            scatter.past[row, i] *= FADING


@kernel
def age(scatter: Scatter) -> None:
    for row in range(len(scatter.past)):
        for i in range(scatter.past.shape[1]):
            scatter.past[row, i] += scatter.older[row, i]
    copy(scatter.recent, scatter.older)
    fill(scatter.recent, 0.0)


@kernel
def forget_latest(scatter: Scatter) -> None:
    fill(scatter.recent, 0.0)
    fill(scatter.older, 0.0)


@kernel
def _total(row: Array) -> float:
    total = 0.0
    for value in row:
        total += value
    return total


@kernel
def _departure(scatter: Scatter, row: int) -> tuple[float, float]:
    """A row's variance factor, and its distance from 1 in sigmas, after Wilson and Hilferty.

    Differences overlap, and so each is worth two thirds of a sample.
    """
    count = _total(scatter.past[COUNT])
    if count == 0:
        return 1.0, 0.0
    factor, spread = _total(scatter.past[row]) / count, math.sqrt(1 / (3 * count))
    return factor, (factor ** (1 / 3) - 1 + spread * spread) / spread


@kernel
def is_smooth(scatter: Scatter, tolerance: float) -> bool:
    """`tolerance` is the factor within which a variance counts as right."""
    for row in range(NEAR, FAR + 1):
        factor, sigmas = _departure(scatter, row)
        if 0 < factor < 1 / tolerance and sigmas < -SIGMAS:
            return True
    return False


@kernel
def is_noisy(scatter: Scatter, tolerance: float) -> bool:
    for row in range(NEAR, FAR + 1):
        factor, sigmas = _departure(scatter, row)
        if factor > tolerance and sigmas > SIGMAS:
            return True
    return False


@kernel
def judge(scatter: Scatter, tolerance: float, never_alarmed: bool) -> None:
    tuning = scatter.inconsistent or (never_alarmed and scatter.count <= FROM_THE_START)
    for i in range(scatter.past.shape[1]):
        tuning = tuning and mean(scatter, NEAR, i) < MOST
    scatter.inconsistent = is_smooth(scatter, tolerance) or (tuning and is_noisy(scatter, tolerance))


@kernel
def mean(scatter: Scatter, row: int, i: int) -> float:
    """It is 1 while nothing is known."""
    count, total = scatter.past[COUNT, i], scatter.past[row, i]
    return float(total / count) if total > 0 else 1.0


@kernel
def correlation(scatter: Scatter, i: int) -> float:
    """Between neighbouring samples."""
    return min(max(1 - mean(scatter, NEAR, i) / mean(scatter, SQUARES, i), 0.0), MOST_CORRELATED)


@kernel
def inflation(scatter: Scatter, i: int, window: float) -> float:
    """The most by which correlation multiplies a quadratic form of a window. Noise may hide a slow part at lag 1."""
    far = 1 - mean(scatter, FAR, i) / mean(scatter, SQUARES, i) - 2 / math.sqrt(scatter.past[COUNT, i] + 1)
    rho = min(max(correlation(scatter, i), max(far, 0.0) ** (1 / LAG)), MOST_CORRELATED)
    return float(1 + 2 * rho * (1 - rho ** ((window - 1) / 2)) / (1 - rho))


@kernel
def student_t_factor(scatter: Scatter, i: int) -> float:
    """By this factor a t distribution's tail is wider than the normal one, in variance, near six sigmas."""
    rho2 = correlation(scatter, i) ** 2
    return float(1 + 18 / max(scatter.past[COUNT, i] * (1 - rho2) / (1 + rho2), 6.0))
