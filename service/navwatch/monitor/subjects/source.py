"""What is known of one aiding source: its innovation, whitened, and the recent ones before it."""

import math
from typing import Self

import numpy as np

from navwatch.compiled import Array, Fixed, Indices, Matrix, Scratch, Struct, Time, Times, Vector, kernel, zeros
from navwatch.monitor.intake import validation
from navwatch.monitor.intake.fields import Epoch, Field, gather, is_all_zero, keys
from navwatch.monitor.intake.freshness import FRESH, ZEROS, UpdateTiming, freshness
from navwatch.monitor.intake.rounding import digits
from navwatch.monitor.intake.validation import SQUARE, VECTOR, Flaw, fits, has_shape, is_absent, variance_of
from navwatch.stats import innovation_laws as laws
from navwatch.stats.linalg import cholesky, copy_vector, dot, solve_lower
from navwatch_protocol.codec import SOURCE_FIELDS
from navwatch_protocol.model import Model

MAX_WHITENED = 1e140  # sigmas; whitened innovations are cut off here, so that their squares stay finite
FINE_DIGIT_SCORE = 8  # the sum of (digits - 1)² that shows fine values: one of four digits, two of three, eight of two


class InnovationRing(Struct):
    """The latest whitened innovations, in a ring buffer. Rows that were never written are zero."""

    size: Fixed[int]  # rows: one more than the longest window
    s: Fixed[int]  # channels
    t: Times = zeros("size")  # s; when each came
    nis: Vector = zeros("size")  # before an outlier was shrunk
    z: Matrix = zeros("size", "s")  # with outliers shrunk, so that a lone one cannot keep a window over its threshold
    q: Vector = zeros("size")  # the squared length of each z
    missing: Indices = zeros("size")  # how many channels each lacked; their z is zero
    count: int = 0  # how many have ever been written
    newest: int = 0  # the row of the latest

    def rows(self) -> Array:
        """The rows that have been written, oldest first."""
        return np.arange(max(self.count - self.size, 0), self.count) % self.size


class SourceState(Struct):
    s: Fixed[int]  # the number of channels
    window: Fixed[int]  # epochs; M, for the tests of scatter
    long_window: Fixed[int]  # epochs; N, for the tests of the mean and of whiteness
    scale2: Fixed[float]  # the factor on S that the model gives: `sigma_scale` squared
    radius2: float  # the outlier radius: the NIS to which outliers are shrunk, as learnt or calibrated
    radii2: Fixed[Vector]  # the exact outlier radius for 1, 2... channels
    epoch: Fixed[Epoch]  # the one that is being run
    sent_d: Fixed[Field]  # its innovation for this source
    sent_S: Fixed[Field]  # its innovation covariance
    sent_R: Fixed[Field]  # its measurement noise covariance
    sent_H: Fixed[Field]  # its measurement matrix
    flaw: Flaw  # what is wrong with those fields, if anything
    timing: UpdateTiming  # of its usable innovations
    unused: bool = False  # the filter is not using the source, which it shows by an S of zero

    t: Time = 0.0  # s; when the latest innovation came
    d: Vector = zeros("s")  # that innovation, in the source's unit
    absent: Indices = zeros("s")  # which channels it lacks; their d and z are 0, and their rows of L the identity's
    width: int = 0  # how many channels it has
    absent_run: Indices = zeros("s")  # how many whitened innovations running have lacked each channel
    last_seen: Times  # s; when each channel last came
    L: Matrix = zeros("s", "s")  # the Cholesky factor of S
    z: Vector = zeros("s")  # inverse(L) d, which is N(0, I) in a healthy filter
    nis: float = 0.0  # z'z
    ring: InnovationRing  # the latest z
    window_q: float = 0.0  # the sum of q over the window
    past_q: float = 0.0  # the sum of q over all that has left the window
    window_missing: int = 0  # the degrees of freedom that `window_q` lacks, for absent channels
    past_missing: int = 0  # the same for `past_q`
    factor_before: float = 0.0  # the variance factor of all earlier epochs, or 0 while that is not known
    S: Scratch[Matrix] = zeros("s", "s")  # the epoch's, as a full matrix
    sent: Scratch[Vector] = zeros("s")  # the epoch's d, before it is known to be fresh

    @classmethod
    def planned(cls, model: Model, name: str, epoch: Epoch, window: int, long_window: int) -> Self:
        s, scale2 = len(model.sources[name].channels), model.sources[name].sigma_scale ** 2
        first = keys(model).index((name, "d"))
        d, S, R, H = epoch.fields[first : first + len(SOURCE_FIELDS)]
        radii2 = scale2 * np.array([laws.chi2(width, laws.OUTLIER_LEVEL) for width in range(1, s + 1)])
        return cls(
            s=s,
            window=window,
            long_window=long_window,
            scale2=scale2,
            radius2=radii2[-1],
            radii2=radii2,
            epoch=epoch,
            sent_d=d,
            sent_S=S,
            sent_R=R,
            sent_H=H,
            flaw=Flaw(),
            timing=UpdateTiming(),
            width=s,
            last_seen=np.full(s, -math.inf),
            ring=InnovationRing(size=max(window, long_window) + 1, s=s),
        )


@kernel
def learnt_scale(source: SourceState) -> float:
    """The learnt or calibrated factor on the source's variances, by which outliers are judged."""
    return float(source.radius2 / source.radii2[source.s - 1])


@kernel
def row(ring: InnovationRing, age: int) -> int:
    """The row of the innovation that came `age` epochs before the newest."""
    return ring.newest - age if ring.newest >= age else ring.newest - age + ring.size


@kernel
def has_wrapped(ring: InnovationRing) -> bool:
    """Whether the ring is back at its first row. Running sums are then made afresh, to shed their rounding error."""
    return ring.newest == 0


@kernel
def width_over(source: SourceState, window: int) -> int:
    """How many channels a window has. Thresholds for so many are exact, or cautious if some came only at times."""
    width = source.s
    for absent_run in source.absent_run:
        width -= absent_run >= min(window, source.ring.count)
    return width


@kernel
def past_dof(source: SourceState) -> int:
    """The degrees of freedom of `past_q`."""
    return max(source.ring.count - source.window, 0) * source.s - source.past_missing


@kernel
def whole_dof(source: SourceState) -> int:
    """The degrees of freedom of `past_q` and `window_q` together."""
    return source.ring.count * source.s - source.past_missing - source.window_missing


@kernel
def past_factor(source: SourceState, total: float, dof: int) -> float:
    """The variance factor of a sum of q, or 0 while that is too short or too still to divide by."""
    if dof < max(source.window * source.width, source.s) or total <= 1e-20 * source.radius2:
        return 0.0
    return total / dof


@kernel
def read_innovation(source: SourceState, t: float) -> bool:
    """Take in the epoch's d. Returns whether it is new, and usable on some channel."""
    sent, flaw, timing = source.sent_d, source.flaw, source.timing
    timing.latest = FRESH
    source.unused = source.sent_S.present and is_all_zero(source.sent_S)
    if source.unused:
        flaw.run = 0
        return False
    if not (has_shape(flaw, sent, source.s, VECTOR) and _pick_channels(source)):
        return False
    timing.latest = _freshness(source)
    if timing.latest != FRESH:
        return False
    copy_vector(source.sent, source.d)
    for i in range(source.s):
        if not source.absent[i]:
            source.last_seen[i] = t
    source.t = t
    return True


@kernel
def _freshness(source: SourceState) -> int:
    """Whether the epoch's d is FRESH, or else held or a placeholder. A heuristic.

    Fine innovations do not repeat. Nor are they zero, except once at a time among values of two digits or fewer.
    """
    timing, found = source.timing, freshness(source.sent, source.d, source.absent)
    if found == FRESH and timing.digits_seen < FINE_DIGIT_SCORE:
        for value in source.sent:
            timing.digits_seen += max(digits(value) - 1, 0) ** 2
    if found == ZEROS and timing.has_data:
        most = 0
        for value in source.d:
            most = max(most, digits(value))
        if 0 < most <= 2:
            return FRESH
    return found if timing.digits_seen >= FINE_DIGIT_SCORE or not timing.has_data else FRESH


@kernel
def _pick_channels(source: SourceState) -> bool:
    """Mark the absent channels; False if d is unusable. If S is useless on all, d still serves the `limit` test."""
    d, S, s = source.sent_d, source.sent_S, source.s
    has_S, width = S.present and fits(S, s, SQUARE), 0
    for i in range(s):
        source.absent[i] = is_absent(d.values[i], variance_of(S, i) if has_S else 1.0)
        width += not source.absent[i]
    if width == 0 and not validation.is_finite(source.flaw, d, d.values, s):
        return False
    for i in range(s):
        if width == 0:
            source.absent[i] = False
        elif source.absent[i]:
            validation.note_absent(source.flaw, d, S, i, d.values[i], variance_of(S, i) if has_S else 1.0)
        source.sent[i] = 0.0 if source.absent[i] else d.values[i]
    source.width = width if width else s
    return True


@kernel
def read_covariance(source: SourceState) -> bool:
    """Fill `S` from the epoch, with the identity for absent channels. Returns whether it is usable."""
    sent, flaw, s = source.sent_S, source.flaw, source.s
    if not has_shape(flaw, sent, s, SQUARE):
        return False
    gather(sent, source.epoch.every, source.S, s)
    for i in range(s):
        for j in range(s if source.absent[i] else 0):
            source.S[i, j] = source.S[j, i] = 1.0 if i == j else 0.0
    return validation.is_covariance(flaw, sent, source.S, s, True)


@kernel
def whiten(source: SourceState) -> bool:
    """Compute z = inverse(L) d and its NIS, and add them to the ring. False if the epoch has no usable S."""
    s, z = source.s, source.z
    if not read_covariance(source):
        return False
    if not cholesky(source.S, source.L):
        return validation.refuse(source.flaw, validation.INDEFINITE, source.sent_S, 0, 0.0)
    copy_vector(source.d, z)
    solve_lower(source.L, z)
    for i in range(s):
        if not abs(z[i]) < MAX_WHITENED:
            z[i] = -MAX_WHITENED if z[i] < 0 else MAX_WHITENED
    source.nis = dot(z, z)
    source.factor_before = past_factor(source, source.past_q + source.window_q, whole_dof(source))
    _push(source)
    return True


@kernel
def is_outlier(source: SourceState) -> bool:
    """Whether the newest innovation is beyond the outlier radius, and has ten times the NIS of the one before."""
    return bool(source.nis > source.radii2[source.width - 1]) and source.nis > 10 * source.ring.nis[row(source.ring, 1)]


@kernel
def _push(source: SourceState) -> None:
    """Add the newest z to the ring, shrunk to the outlier radius, and update the sums over the window and the past."""
    ring = source.ring
    ring.newest = newest = ring.count % ring.size
    ring.count += 1
    radius2 = source.radii2[source.width - 1] * learnt_scale(source)
    shrunk, factor = ring.z[newest], math.sqrt(radius2 / source.nis) if source.nis > radius2 else 1.0
    for i in range(source.s):
        shrunk[i] = factor * source.z[i]
        source.absent_run[i] = source.absent_run[i] + 1 if source.absent[i] else 0
    ring.missing[newest] = source.s - source.width
    source.past_missing += ring.missing[row(ring, source.window)]
    source.window_missing += ring.missing[newest] - ring.missing[row(ring, source.window)]
    ring.t[newest], ring.nis[newest], ring.q[newest] = source.t, source.nis, dot(shrunk, shrunk)
    leaving = ring.q[row(ring, source.window)]
    source.past_q += leaving
    source.window_q = source.window_q + ring.q[newest] - leaving
    if has_wrapped(ring):
        source.window_q = 0.0
        for age in range(source.window):
            source.window_q += ring.q[row(ring, age)]
