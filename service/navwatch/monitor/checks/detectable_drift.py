"""A sensor's references as a person sees them: one to show, and the smallest drift that they would catch."""

import math
from typing import Self

from navwatch.compiled import Array, Fixed, Link, Matrix, Scratch, Struct, Vector, kernel, zeros
from navwatch.monitor.subjects.dynamics import Reference
from navwatch.monitor.subjects.sensor import SensorState, has_overflowed
from navwatch.stats import cr2
from navwatch.stats.linalg import copy, copy_vector, identity

from .family import ALARM, HUGE, Test
from .regions import Comparison, is_joint

Z90 = 1.2815515655446004  # sigmas; the normal quantile for a detection probability of 90%
SHOWN_RATIO = 0.5  # above this ratio the furthest reference is shown; below it the sharpest rung, for a steady plot


class Detectability(Struct):
    """Worked out for each status, not each epoch."""

    n: Fixed[int]  # the number of axes
    references: Fixed[int]  # how many there is room for
    sensor: Link[SensorState]  # whose references they are
    shown: Reference  # the reference to plot
    merit: float = 0.0  # by which that was chosen
    K1: float = 0.0  # its threshold
    b2: Vector = zeros("n")  # sigmas squared; its threshold for each axis alone
    off_schedule: bool = False  # a pinned schedule does not apply now
    detectable: Vector = zeros("n")  # each axis's detectable drift, by its best reference in a test that alarms
    count: int = 0  # how many references have been assessed
    deviations: Matrix = zeros("references", "n")  # w / sqrt(P2 - P1) of each; NaN where nothing was learnt
    born: Vector = zeros("references")  # s; when each was born
    rungs: Vector = zeros("references")  # s; the age of each one's rung, or 0
    axes: Scratch[Matrix] = zeros("n", "n")  # each axis as a direction in the canonical basis

    @classmethod
    def planned(cls, sensor: SensorState, references: int) -> Self:
        return cls(n=sensor.n, references=references, sensor=sensor, shown=Reference.blank(sensor.n))


@kernel
def begin_assessment(detectability: Detectability) -> None:
    detectability.merit, detectability.count = -1.0, 0
    for i in range(detectability.n):
        detectability.detectable[i] = math.inf


@kernel
def _smallest_drift(sensor: SensorState, K1: float, direction: Array, mu: Array, axes: int) -> float:
    """The drift along `direction` (canonical basis) that puts the estimate beyond a separating plane 90% of the time.

    The estimate takes up the fraction 1 - 1 / mu of a drift. The regions are disjoint whenever, for any one v,
    v . w > sqrt(K1) (|v| + |sqrt(mu) v|), so the true probability is at least 90%.
    """
    signal, first, second = 0.0, 0.0, 0.0
    for i in range(axes):
        if mu[i] > cr2.MU_FLOOR:
            v = direction[i] / mu[i]
            signal += v * direction[i] * (1 - 1 / mu[i])
            first += v * v
            second += v * v * mu[i]
    if not signal > 0:
        return math.inf
    margin = math.sqrt(K1) * (math.sqrt(first) + math.sqrt(second)) + Z90 * math.sqrt(sensor.scale2 * (second - first))
    return margin / signal + sensor.resolution


@kernel
def _sharpness(sensor: SensorState, reference: Reference, rung: float) -> float:
    """How well a reference shows a drift, from 0 to 1. It is 1 if the filter doubles what it knew in a rung's time."""
    learnt = 0.0
    for i in range(sensor.n):
        learnt += max(reference.P2[i, i] / sensor.P1[i, i] - 1, 1e-6) / sensor.n
    learnt *= rung / (sensor.t - reference.born) if rung else 0.0
    return 4 * learnt / (1 + learnt) ** 2 if learnt < HUGE else 0.0


@kernel
def assess_reference(
    detectability: Detectability, test: Test, reference: Reference, comparison: Comparison, rung: float
) -> None:
    """Add a reference to the assessment. `rung` is its rung's age, or 0 if it is never renewed."""
    sensor, level, axes, P2 = detectability.sensor, comparison.level, detectability.axes, reference.P2
    if has_overflowed(sensor, reference):
        return
    merit = comparison.ratio if comparison.ratio > SHOWN_RATIO else SHOWN_RATIO * _sharpness(sensor, reference, rung)
    if merit > detectability.merit:
        copy_vector(reference.mean, detectability.shown.mean)
        copy(P2, detectability.shown.P2)
        detectability.merit, detectability.K1 = merit, comparison.K1
        for i in range(sensor.n):
            detectability.b2[i] = level.b2 * comparison.trackers[i].scale
    identity(axes)
    if is_joint(sensor):
        cr2.canonical(sensor.W, P2, axes, level.mu, level.C)
    for i in range(sensor.n):
        P1, w = sensor.P1[i, i], sensor.x[i] - reference.mean[i]
        learnt = P2[i, i] > cr2.MU_FLOOR * P1
        detectability.deviations[detectability.count, i] = w / math.sqrt(P2[i, i] - P1) if learnt else math.nan
        if is_joint(sensor):
            drift = _smallest_drift(sensor, comparison.K1, axes[i], level.mu, sensor.n)
        else:
            axes[i, 0], level.mu[0] = 1 / math.sqrt(P1), P2[i, i] / P1
            K1 = level.b2 * comparison.trackers[i].scale * cr2.gain_ratio(level.mu[0])
            drift = _smallest_drift(sensor, K1, axes[i], level.mu, 1)
        if test.role == ALARM:
            detectability.detectable[i] = min(detectability.detectable[i], drift)
    detectability.born[detectability.count], detectability.rungs[detectability.count] = reference.born, rung
    detectability.count += 1
