"""The variance and correlation of a series that a consistent filter would make white, with unit variance.

The series is summed in blocks of m = 1, 2, 4... samples, and each sum b is divided by sqrt(m). For each m,

    V(m) = mean of b^2                                       the variance factor
    A(m) = mean of (b - the block before)^2 / 2              m times the Allan variance

Both are 1 for a consistent filter. An offset or a slow drift raises V and leaves A alone, so consistency is judged
by A: a fault is then not taken for the filter's tuning. A(1) is the roughness, and long blocks show noise that wanders.
"""

import math
from typing import Self

import numpy as np

from navwatch.compiled import Array, Matrix, Struct, kernel
from navwatch.stats.linalg import copy, fill

from .parameters import Parameters

OCTAVES = 8  # of a source, from 1 sample to 128. A sensor has only the first, since its long blocks show its drifts
COUNT, VARIANCE, ALLAN, SUMS = range(4)  # an octave's rows: its blocks, the sums for V and for A; and how many rows


class Scatter(Struct):
    """Each matrix of sums has SUMS rows for each octave, and a column for each channel."""

    recent: Matrix  # the sums of this period
    older: Matrix  # those of the last period, in which a fault may have begun that has not alarmed yet
    past: Matrix  # those of all earlier periods, which are taken to be healthy
    last_block: Matrix  # by octave and channel; NaN if a sample was absent from it
    count: int = 0  # samples
    inconsistent: bool = False  # the past is not that of a consistent filter

    @classmethod
    def planned(cls, width: int, octaves: int) -> Self:
        recent, older, past = np.zeros((3, SUMS * octaves, width))
        return cls(recent=recent, older=older, past=past, last_block=np.full((octaves, width), math.nan))


@kernel
def add_sample(scatter: Scatter, values: Array, absent: Array) -> None:
    """Add a block of one sample. Every second block of an octave completes one of the next."""
    sums = scatter.recent
    scatter.count += 1
    for i in range(len(values)):
        block = math.nan if absent[i] else values[i]
        for octave in range(len(scatter.last_block)):
            before, scatter.last_block[octave, i] = scatter.last_block[octave, i], block
            if math.isfinite(block - before):
                sums[SUMS * octave + COUNT, i] += 1
                sums[SUMS * octave + VARIANCE, i] += block * block
                sums[SUMS * octave + ALLAN, i] += 0.5 * (block - before) ** 2
            if (scatter.count >> octave) & 1:
                break
            block = (block + before) / math.sqrt(2.0)


@kernel
def age(scatter: Scatter) -> None:
    """Move the sums on by one period."""
    for row in range(len(scatter.past)):
        for i in range(scatter.past.shape[1]):
            scatter.past[row, i] += scatter.older[row, i]
    copy(scatter.recent, scatter.older)
    fill(scatter.recent, 0.0)


@kernel
def mean(scatter: Scatter, row: int, octave: int, i: int) -> float:
    """V or A of one channel, or 1 while nothing is known."""
    total = scatter.past[SUMS * octave + row, i]
    return float(total / scatter.past[SUMS * octave + COUNT, i]) if total > 0 else 1.0


@kernel
def largest(sums: Array, row: int) -> float:
    """The largest V(1) or A(1) among the channels of a matrix of sums, or 0 while nothing is known."""
    found = 0.0
    for i in range(sums.shape[1]):
        if sums[COUNT, i]:
            found = max(found, sums[row, i] / sums[COUNT, i])
    return found


@kernel
def _pooled_allan(scatter: Scatter, octave: int) -> tuple[float, float]:
    """A over all channels, and its degrees of freedom. Differences overlap, so each is worth two thirds."""
    count, total = 0.0, 0.0
    for i in range(scatter.past.shape[1]):
        count += scatter.past[SUMS * octave + COUNT, i]
        total += scatter.past[SUMS * octave + ALLAN, i]
    return (total / count, 2 * count / 3) if total > 0 else (1.0, 1.0)


@kernel
def _sigmas(factor: float, dof: float) -> float:
    """How far a variance factor is from 1, by Wilson and Hilferty's cube root of a chi-square."""
    variance = 2 / (9 * dof)
    return float((factor ** (1 / 3) - 1 + variance) / math.sqrt(variance))


@kernel
def is_inconsistent(scatter: Scatter, tolerance: float, shortest: float, parameters: Parameters) -> bool:
    """Whether some A(m) is surely out by more than the tolerance.

    No fault lowers A, so that always counts. A fault can raise it, so that counts only for blocks of `shortest` samples
    or more, and only beyond the white noise of A(1) if that does not count itself.
    """
    white = max(_pooled_allan(scatter, 0)[0], 1.0) if shortest > 1 else 1.0
    for octave in range(len(scatter.last_block)):
        factor, dof = _pooled_allan(scatter, octave)
        if factor < 1 / tolerance and _sigmas(factor, dof) < -parameters.significance:
            return True
        excess = factor / white
        if 2**octave >= shortest and excess > tolerance and _sigmas(excess, dof) > parameters.significance:
            return True
    return False


@kernel
def long_run(scatter: Scatter, i: int, window: float, discount: float) -> float:
    """The variance factor of one channel's sum over a window of samples.

    Neighbouring blocks correlate by rho = 1 - A / V. As a first-order autoregression, their long sum has the factor
    V (1 + rho) / (1 - rho), and never more than that of a constant. The largest over the octaves is taken, since
    white noise hides a slow error from short blocks. Each is divided by 1 + discount / sqrt(blocks).
    """
    found = mean(scatter, VARIANCE, 0, i)
    for octave in range(len(scatter.last_block)):
        blocks, length = scatter.past[SUMS * octave + COUNT, i], 2**octave
        if not blocks or length > window:
            break
        V, A = mean(scatter, VARIANCE, octave, i), mean(scatter, ALLAN, octave, i)
        factor = V * min(max(2 * V / A - 1, 1.0), window / length)
        found = max(found, factor / (1 + discount / math.sqrt(blocks)))
    return found


@kernel
def student_t_factor(scatter: Scatter, i: int, parameters: Parameters) -> float:
    """By how much an estimated variance must be widened: t^2 / b^2, which is about 1 + b^2 / 2n at b sigmas.

    n is the number of independent samples. The factor is at most the margin.
    """
    rho = max(1 - mean(scatter, ALLAN, 0, i) / mean(scatter, VARIANCE, 0, i), 0.0)
    independent = max(scatter.past[COUNT, i] * (1 - rho * rho) / (1 + rho * rho), 1.0)
    return float(min(1 + parameters.tail_sigmas**2 / (2 * independent), parameters.margin))
