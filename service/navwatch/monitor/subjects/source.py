"""What is known of one aiding source: its innovation, whitened, and the recent ones before it."""

import math
from typing import Self

import numpy as np

from navwatch.compiled import Fixed, Indices, Matrix, Scratch, Struct, Time, Times, Vector, zeros
from navwatch.compiled.jit import Array, kernel
from navwatch.monitor.intake.absence import is_absent, note_absent, variance_of
from navwatch.monitor.intake.fields import Epoch, Field, gather, is_all_zero, keys
from navwatch.monitor.intake.freshness import FRESH, ZEROS, UpdateTiming, freshness
from navwatch.monitor.intake.rounding import digits
from navwatch.monitor.intake.validation import (
    INDEFINITE,
    SQUARE,
    VECTOR,
    Flaw,
    fits,
    has_shape,
    is_covariance,
    is_finite,
    refuse,
)
from navwatch.stats import innovation_laws as laws
from navwatch.stats.linalg import cholesky, copy_vector, dot, solve_lower
from navwatch_protocol.codec import SOURCE_FIELDS
from navwatch_protocol.model import Model

MAX_WHITENED = 1e140
"""Whitened innovations are cut off here, so that their squares stay finite."""
FINE_DIGIT_SCORE = 8
"""Innovations are fine once they have shown this much: one value of four digits, two of three, or eight of two."""


class InnovationRing(Struct):
    """The latest whitened innovations, one more than the longest window. Rows that were never written are zero."""

    size: Fixed[int]
    s: Fixed[int]
    t: Times = zeros("size")
    nis: Vector = zeros("size")
    z: Matrix = zeros("size", "s")
    """Outliers are shrunk: a lone one is counted by `nis`, and must not keep a window over its threshold as well."""
    q: Vector = zeros("size")
    """The squared length of each z."""
    missing: Indices = zeros("size")
    """How many channels each lacked. Their z is zero."""
    count: int = 0
    newest: int = 0

    def rows(self) -> Array:
        """Those that have been written, oldest first."""
        return np.arange(max(self.count - self.size, 0), self.count) % self.size


class SourceState(Struct):
    s: Fixed[int]
    """The number of channels."""
    window: Fixed[int]
    long_window: Fixed[int]
    scale2: Fixed[float]
    radius2: float
    radii2: Fixed[Vector]
    """The NIS to which outliers are shrunk, and the same for 1, 2... channels."""
    epoch: Fixed[Epoch]
    sent_d: Fixed[Field]
    sent_S: Fixed[Field]
    sent_R: Fixed[Field]
    sent_H: Fixed[Field]
    flaw: Flaw
    timing: UpdateTiming
    unused: bool = False

    t: Time = 0.0
    d: Vector = zeros("s")
    absent: Indices = zeros("s")
    """Which channels this innovation lacks. Their d and z are zero, and their rows of L those of the identity."""
    width: int = 0
    """How many it has."""
    absent_run: Indices = zeros("s")
    """For each channel, how many whitened innovations running have lacked it."""
    last_seen: Times
    """When each last came."""
    L: Matrix = zeros("s", "s")
    """The Cholesky factor of S."""
    z: Vector = zeros("s")
    """inverse(L) d, which is N(0, I) in a healthy filter."""
    nis: float = 0.0
    ring: InnovationRing
    window_q: float = 0.0
    past_q: float = 0.0
    """The sums of q over the window, and over all that has left it."""
    window_missing: int = 0
    past_missing: int = 0
    """The degrees of freedom that those two sums lack."""
    factor_before: float = 0.0
    """The variance factor of all the epochs before this one, or 0 while that is not known."""
    S: Scratch[Matrix] = zeros("s", "s")
    sent: Scratch[Vector] = zeros("s")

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
    """The factor on its variances that has been learnt or calibrated, as outliers are judged by it."""
    return float(source.radius2 / source.radii2[source.s - 1])


@kernel
def row(ring: InnovationRing, age: int) -> int:
    """Where the innovation lies that came `age` epochs before the newest."""
    return ring.newest - age if ring.newest >= age else ring.newest - age + ring.size


@kernel
def has_wrapped(ring: InnovationRing) -> bool:
    """Running sums collect rounding error, so they are summed afresh whenever this is so."""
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
    """Those of `past_q` and `window_q` together."""
    return source.ring.count * source.s - source.past_missing - source.window_missing


@kernel
def past_factor(source: SourceState, total: float, dof: int) -> float:
    """The variance factor of a sum of q, or 0 while that is too short or too still to divide by."""
    if dof < max(source.window * source.width, source.s) or total <= 1e-20 * source.radius2:
        return 0.0
    return total / dof


@kernel
def read_innovation(source: SourceState, t: float) -> bool:
    """True if the epoch has a new d, usable on some channel."""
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
    """Fine innovations do not repeat. Nor are they zero, except once at a time among values of two digits or fewer."""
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
    """If S is of no use on any channel, a whole d still serves the tests that need nothing else."""
    d, S, s = source.sent_d, source.sent_S, source.s
    has_S, width = S.present and fits(S, s, SQUARE), 0
    for i in range(s):
        source.absent[i] = is_absent(d.values[i], variance_of(S, i) if has_S else 1.0)
        width += not source.absent[i]
    if width == 0 and not is_finite(source.flaw, d, d.values, s):
        return False
    for i in range(s):
        if width == 0:
            source.absent[i] = False
        elif source.absent[i]:
            note_absent(source.flaw, d, S, i, d.values[i], variance_of(S, i) if has_S else 1.0)
        source.sent[i] = 0.0 if source.absent[i] else d.values[i]
    source.width = width if width else s
    return True


@kernel
def read_covariance(source: SourceState) -> bool:
    sent, flaw, s = source.sent_S, source.flaw, source.s
    if not has_shape(flaw, sent, s, SQUARE):
        return False
    gather(sent, source.epoch.every, source.S, s)
    for i in range(s):
        for j in range(s if source.absent[i] else 0):
            source.S[i, j] = source.S[j, i] = 1.0 if i == j else 0.0
    return is_covariance(flaw, sent, source.S, s, True)


@kernel
def whiten(source: SourceState) -> bool:
    """True if the epoch has a usable S too. The innovation is then whitened, and is the newest in the ring."""
    s, z = source.s, source.z
    if not read_covariance(source):
        return False
    if not cholesky(source.S, source.L):
        return refuse(source.flaw, INDEFINITE, source.sent_S, 0, 0.0)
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
    """Whether the newest innovation is an outlier that came from nowhere."""
    return bool(source.nis > source.radii2[source.width - 1]) and source.nis > 10 * source.ring.nis[row(source.ring, 1)]


@kernel
def _push(source: SourceState) -> None:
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
