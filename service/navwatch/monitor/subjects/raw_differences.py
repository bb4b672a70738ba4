"""A sensor's raw reading against an independent one's, over time. A real drift moves it; a dragged estimate cannot."""

import math
from typing import NamedTuple, Self

import numpy as np

from navwatch.compiled import Fixed, Indices, Matrix, Struct, Times, Vector, kernel, zeros
from navwatch.monitor.intake.fields import Field
from navwatch.monitor.intake.validation import VECTOR, Flaw, has_shape
from navwatch.stats.thinning import remove, thinnest

MAX_SPANS = 40  # the past is kept as sums over this many spans of time, which grow longer with age
NOISE_SAMPLES = 60  # the noise is that of about this many of the latest samples
MIN_SAMPLES = 3  # on each side of a change


class Differences(Struct):
    n: Fixed[int]  # the number of axes
    sent: Fixed[Field]  # the epoch's `difference`, in the sensor's unit
    order: Indices  # each span's row of `sums`, oldest first, and then the free rows
    starts: Times = zeros(MAX_SPANS)  # s; when each span began
    count: int = 0  # how many spans are in use
    sums: Matrix  # for each span: the sum on each axis, and then its number of samples
    samples: int = 0  # how many have ever come
    latest: Matrix = zeros(2, "n")  # the last two, the newer first
    variance: Vector = zeros("n")  # of one sample, from the differences of neighbours

    @classmethod
    def planned(cls, sent: Field, n: int) -> Self:
        return cls(n=n, sent=sent, order=np.arange(MAX_SPANS), sums=np.zeros((MAX_SPANS, n + 1)))


@kernel
def note_difference(past: Differences, flaw: Flaw, t: float) -> None:
    """Add the epoch's difference to the past, as the median of the last three, so that a jolt is left out."""
    n, values, span = past.n, past.sent.values, past.sums[past.order[past.count]]
    if not has_shape(flaw, past.sent, n, VECTOR):
        return
    for i in range(n):
        if not math.isfinite(values[i]):
            return
    for i in range(n):
        a, b, c = values[i], past.latest[0, i], past.latest[1, i]
        span[i], past.latest[0, i], past.latest[1, i] = max(min(a, b), min(max(a, b), c)), a, b
        if past.samples:
            past.variance[i] += (0.5 * (a - b) ** 2 - past.variance[i]) / min(past.samples, NOISE_SAMPLES)
    past.samples += 1
    if past.samples < 3:
        return
    span[n], past.starts[past.count] = 1.0, t
    past.count += 1
    if past.count == MAX_SPANS:
        k, _ = thinnest(past.starts, past.count, t)
        for i in range(n + 1):
            past.sums[past.order[k - 1], i] += past.sums[past.order[k], i]
        remove(past.order, k, past.count)
        remove(past.starts, k, past.count)
        past.count -= 1


class Change(NamedTuple):
    size: float  # in the sensor's unit
    sigma: float  # its standard error


def change(past: Differences, axis: int, before: float, after: float, t: float) -> Change | None:
    """The mean difference after time `after`, less that before `before`. None if either has too few samples."""
    starts, sums = past.starts[: past.count], past.sums[past.order[: past.count]]
    ends = np.append(starts[1:], t)
    earlier = (ends <= before) & (ends > before - 4 * (t - before))
    # If the log began after the reference, its first samples serve, until they have been merged with later ones.
    if sums[earlier, -1].sum() < MIN_SAMPLES and (sums[:MIN_SAMPLES, -1] == 1).all():
        earlier[:MIN_SAMPLES] = True
    old, new = sums[earlier].sum(axis=0), sums[(starts >= after) & ~earlier].sum(axis=0)
    if min(old[-1], new[-1]) < MIN_SAMPLES:
        return None
    sigma = math.sqrt(past.variance[axis] * (1 / old[-1] + 1 / new[-1]))
    return Change(float(new[axis] / new[-1] - old[axis] / old[-1]), sigma)
