"""A node's past as segments, whose starts are the onsets that can be tried, and the one pass that fits them all.

Past epochs are not stored. Each becomes a segment, and old segments are merged with no loss but the onset between.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from navwatch.compiled import Array, Fixed, Indices, Matrix, Scratch, Struct, Times, entry, kernel
from navwatch.stats.linalg import copy
from navwatch.stats.thinning import remove, thinnest

from .segments import RAMP, STEP, Segment, clear_evidence, fold, merge

MAX_SEGMENTS = 128  # for one node
ONSET_AGE_RATIO = 1.1  # from one onset's age to the next; after 30,000 epochs the grid slowly coarsens
MAX_ONSET_AGE = 86400.0  # s
SHAPES = ("step", "ramp", "noise")  # of a fault, in the order of the columns of `Fits`
SAMPLES_PER_DIFFERENCE = 0.6  # what one difference of neighbouring samples is worth as an independent sample


class Fits(Struct):
    """The fit of each fault: a row for each onset, newest first, and a column for each shape and input."""

    count: int = 0  # how many rows are filled
    z2: Matrix  # twice the log likelihood ratio, times `History.unit`
    size: Matrix  # in the input's unit: a ramp's is its size now; for noise, the factor on its sigma
    sigma: Matrix  # the standard error of a step's or ramp's size


class History(Struct):
    segments: list[Segment]  # in no order
    order: Indices  # their places in that list, oldest first, and then the free ones
    starts: Times  # s; when each began, oldest first
    count: int = 0  # how many are in use
    first_channel: Fixed[Indices]  # where each source's channels begin among the inputs, and then where they end
    unit: float = 1.0  # the mean of z2 on a healthy node
    fits: Scratch[Fits]  # of the latest backward pass; Python gets its own from `fit_onsets`
    total: Scratch[Segment]  # from the onset that is being tried to the present
    work: Scratch[Segment]  # for `fold`

    @classmethod
    def planned(cls, n: int, first_channel: list[int], room: int) -> Self:
        inputs = first_channel[-1]
        z2, size, sigma = np.zeros((3, room, len(SHAPES) * inputs))
        return cls(
            segments=[Segment.blank(n, inputs) for _ in range(room)],
            order=np.arange(room),
            starts=np.zeros(room),
            first_channel=np.array(first_channel),
            fits=Fits(z2=z2, size=size, sigma=sigma),
            total=Segment.blank(n, inputs),
            work=Segment.blank(n, inputs),
        )


@kernel
def segment(history: History, k: int) -> Segment:
    """The kth oldest segment. Number `history.count` is the first free one."""
    found: Segment = history.segments[history.order[k]]
    return found


@kernel
def _drop(history: History, k: int) -> None:
    remove(history.order, k, history.count)
    remove(history.starts, k, history.count)
    history.count -= 1


@kernel
def append_segment(history: History, start: float, t: float) -> None:
    """Take on the first free segment, which has been filled, and thin the others."""
    history.starts[history.count] = start
    history.count += 1
    k, growth = thinnest(history.starts, history.count, t)
    if t - history.starts[0] > MAX_ONSET_AGE and history.count > 1:
        _drop(history, 0)
    elif growth <= ONSET_AGE_RATIO or history.count == len(history.order):
        merge(segment(history, k - 1), segment(history, k), history.work)
        _drop(history, k)


@kernel
def backward_pass(history: History, t: float, oldest: float) -> bool:
    """Fit every fault at each onset up to `oldest` seconds ago. False if the arithmetic has overflowed.

    With a and c the fault's entries of r and N from that onset on, its size is a / c ± 1 / √c, and z2 = a² / c.
    """
    total, fits = history.total, history.fits
    n, inputs = len(total.N), len(total.rough)
    clear_evidence(total)
    fits.count, check = 0, 0.0
    for k in range(history.count - 1, -1, -1):
        age, row = t - history.starts[k], fits.count
        if age > oldest:
            break
        fold(segment(history, k), total, total, history.work)
        for j in range(2 * inputs):
            a, c = total.r[n + j], total.own[STEP, j] if j < inputs else total.own[RAMP, j - inputs]
            now = 1.0 if j < inputs else age
            fits.z2[row, j], fits.size[row, j] = (a * a / c, now * a / c) if c > 0 else (0.0, 0.0)
            fits.sigma[row, j] = now * math.sqrt(history.unit / c) if c > 0 else math.inf
            check += fits.z2[row, j] + c
        _fit_noise(history, row)
        fits.count += 1
    return math.isfinite(check)


@kernel
def _fit_noise(history: History, row: int) -> None:
    """Fit added noise to each source: z2 = sum of k (f - 1 - ln f), over channels of roughness f, k effective samples.

    This is a heuristic. Noise has no signature, but it is rough, where an inertial fault is smooth.
    """
    total, fits, bounds = history.total, history.fits, history.first_channel
    noise = 2 * len(total.rough)
    for source in range(len(bounds) - 1):
        z2, worst, most = 0.0, bounds[source], 1.0
        for i in range(bounds[source], bounds[source + 1]):
            factor = max(total.rough[i] / max(total.samples[i], 1.0), 1.0)
            z2 += SAMPLES_PER_DIFFERENCE * total.samples[i] * (factor - 1 - math.log(factor))
            fits.z2[row, noise + i] = 0.0
            if factor > most:
                worst, most = i, factor
        fits.z2[row, noise + worst], fits.size[row, noise + worst] = z2 * history.unit, math.sqrt(most)


@entry
def fit_all(history: History, t: float, z2: Array, size: Array) -> bool:
    """The backward pass over every onset, with its results copied out of scratch."""
    finite = backward_pass(history, t, math.inf)
    copy(history.fits.z2, z2)
    copy(history.fits.size, size)
    return finite


class OnsetFits(NamedTuple):
    """The caller's own copy of `Fits`, with a row for every onset."""

    z2: Array  # as `Fits.z2`
    size: Array  # as `Fits.size`


def fit_onsets(history: History, t: float) -> OnsetFits | None:
    """Fit every fault at every onset, as of time t. None if the arithmetic has overflowed."""
    z2, size = np.zeros((2, history.count, len(SHAPES) * history.first_channel[-1]))
    return OnsetFits(z2, size) if fit_all(history, t, z2, size) else None
