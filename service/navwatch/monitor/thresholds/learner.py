"""One subject's learning: when its past is reviewed, and the thresholds that its evidence supports.

Evidence is counted in samples, but no faster than RATE a second: a fast filter sees no more of a flight for it.
"""

import math

from navwatch.compiled import Fixed, Struct
from navwatch.compiled.jit import kernel

from . import scatter as sums
from .peaks import PeakTracker, margin, settle
from .scatter import Scatter

RATE = 2.5
PERIOD = 10
"""The fewest samples between reviews. Later they are an eighth of the past apart."""
YOUTH, WIDEST = 200.0, 12.0
"""Below that evidence nothing is narrowed, and thresholds are widened by up to this: manoeuvres may be yet to come."""
MATURE = 750.0
DEEPEST, LONG = 0.75, 3000.0
"""Unless calibrated, a threshold narrows only halfway, in logarithms, from the filter's claim to what was seen; and
this far once the evidence is that long."""
EXPLICABLE = 1000.0
"""Nothing is widened by more than this times the noise. What noise cannot explain is a fault from the start."""
FINEST = 1e-4
UNSTEADY = 2.5
OUTGROWN = 600.0
"""Beyond this evidence what was learnt in youth fades, since a fault could pass then unnoticed."""
SETTLED = 1000.0
"""Beyond this evidence peaks count for ever less, so that noise which creeps up cannot be learnt without bound."""


class FilterConsistency(Struct):
    """What is known of a node's filter as a whole."""

    calibrating: Fixed[bool]
    """The run is known to be healthy, and is only being measured."""
    conservative: Fixed[bool]
    """The model says so, and no threshold is widened."""
    inconsistent: bool = False
    """Some source's innovations are not those of a consistent filter."""
    max_variance_factor: float = 0.0
    noise: float = 0.0
    """The highest of the sources' variance factors, and of those that their differences give."""
    highest: float = 0.0
    """The highest of the sensors' peaks."""
    alarmed: bool = False
    ever_alarmed: bool = False
    at_rest: bool = False
    changed: bool = True
    """The thresholds are out of date."""


class Learner(Struct):
    learns: Fixed[bool]
    """False where the user has said what the thresholds are."""
    calibrated: Fixed[bool] = False
    tolerance: Fixed[float]
    trackers: list[PeakTracker]
    scatter: Scatter
    samples: int = 0
    due: int = PERIOD
    seconds: float = 0.0
    evidence: float = 0.0
    alarm_in_period: bool = False
    """An alarm has stood since the last review."""
    active: bool = False
    """Its thresholds are the learnt ones."""
    spread: float = 1.0
    """The factor on the size to which outliers are shrunk."""


@kernel
def count(learner: Learner, consistency: FilterConsistency, interval: float) -> None:
    """After each sample has been noted and checked."""
    learner.samples, learner.seconds = learner.samples + 1, learner.seconds + interval
    learner.evidence += 0.0 if consistency.at_rest else min(RATE * interval, 1.0)
    learner.alarm_in_period |= consistency.alarmed
    sums.end_block(learner.scatter, interval)
    if learner.samples >= learner.due:
        learner.due = learner.samples + max(PERIOD, learner.samples // 8)
        _review(learner, consistency)


@kernel
def _review(learner: Learner, consistency: FilterConsistency) -> None:
    if learner.alarm_in_period:
        sums.forget_latest(learner.scatter)
    elif learner.evidence > OUTGROWN and not consistency.calibrating:
        sums.fade(learner.scatter)
    # The windowed tests are about to begin, so the first samples cannot wait.
    for _ in range(2 if learner.samples <= 2 * PERIOD else 1):
        sums.age(learner.scatter)
    sums.judge(learner.scatter, learner.tolerance, not consistency.ever_alarmed)
    for tracker in learner.trackers:
        if consistency.calibrating:
            tracker.peak = max(tracker.peak, tracker.recent)
        elif learner.alarm_in_period:
            tracker.recent = tracker.older = 0.0
        else:
            evidence = max(learner.evidence, 1.0)
            settle(tracker, min(SETTLED / evidence, 1.0), evidence < YOUTH, min((OUTGROWN / evidence) ** 2, 1.0))
    learner.alarm_in_period, consistency.changed = False, True


@kernel
def narrowed(factor: float, evidence: float, in_service: bool) -> float:
    """A factor on a threshold, as far as the evidence supports it. Any evidence may widen."""
    deepest = 0.5 + (DEEPEST - 0.5) * min(evidence / LONG, 1.0) ** 2 if in_service else 1.0
    depth = min(max(evidence - YOUTH, 0.0) / (MATURE - YOUTH), deepest)
    return factor if factor >= 1 else float(max(factor, FINEST) ** depth)


@kernel
def max_variance_factor(scatter: Scatter, row: int) -> float:
    """The largest of its channels' means of a row, or 0 while nothing is known."""
    largest = 0.0
    for i in range(scatter.past.shape[1]):
        if scatter.past[sums.COUNT, i]:
            largest = max(largest, scatter.past[row, i] / scatter.past[sums.COUNT, i])
    return largest


@kernel
def highest_peak(learner: Learner) -> float:
    highest = 0.0
    for tracker in learner.trackers:
        highest = max(highest, tracker.peak)
    return highest


@kernel
def _by_law(tracker: PeakTracker, scatter: Scatter) -> float:
    """The factor that normal noise of the learnt scatter and correlation needs."""
    largest = 0.0
    for i in range(scatter.past.shape[1]):
        if scatter.past[sums.COUNT, i]:
            inflated = max(tracker.exposure * sums.inflation(scatter, i, tracker.window), 1.0)
            factor = sums.mean(scatter, sums.SQUARES, i) * inflated
            if tracker.window > 1:
                factor = max(
                    factor, tracker.exposure * sums.slow(scatter, i) * min(tracker.window / scatter.block, 1.0)
                )
            largest = max(largest, factor * sums.student_t_factor(scatter, i))
    return largest if largest else 1.0


@kernel
def _wanted(
    learner: Learner, tracker: PeakTracker, consistency: FilterConsistency, unit: float, in_service: bool
) -> float:
    """The factor that a gauge's past calls for. `unit`, if not 0, is the least, and what peaks are measured against."""
    highest = max(highest_peak(learner), 0.0 if unit else consistency.highest) if tracker.own < 1 else tracker.peak
    least = _by_law(tracker, learner.scatter) if tracker.exposure else unit
    if not highest:
        return least if least else 1.0
    own = (
        tracker.own * learner.seconds / (learner.seconds + tracker.window) if tracker.peak and learner.seconds else 0.0
    )
    interval = learner.seconds / max(learner.samples, 1)
    peak = tracker.peak**own * highest ** (1 - own)
    return max(least, peak * margin(tracker, highest / (unit if unit else 1.0), interval, in_service))


@kernel
def supported(
    learner: Learner, tracker: PeakTracker, consistency: FilterConsistency, unit: float, in_service: bool
) -> float:
    """The factor on a gauge's threshold. The louder a young filter's innovations, the wider it is."""
    loud, youth = (
        max(consistency.max_variance_factor, max_variance_factor(learner.scatter, sums.SQUARES)),
        (YOUTH / max(learner.evidence, 1.0)) ** 2,
    )
    early = max(unit, 1.0) * min(loud * min(youth, WIDEST), WIDEST)
    wanted = _wanted(learner, tracker, consistency, unit, in_service)
    if not (tracker.exposure or unit):  # A rung that was idle, or is still young, has shown nothing by being calm.
        seen = tracker.peak > 0 and (tracker.window == math.inf or learner.seconds > 2 * tracker.window)
        small = 0 < max_variance_factor(learner.scatter, sums.SQUARES) < 1 / learner.tolerance
        wanted = wanted if seen and (small or not in_service) else max(wanted, 1.0)
    return max(narrowed(wanted, learner.evidence, in_service), early)


@kernel
def retune(learner: Learner, consistency: FilterConsistency, unit: float) -> None:
    learner.active = learner.learns and (consistency.inconsistent or learner.scatter.inconsistent)
    spread, noise = math.inf, max(consistency.noise, max_variance_factor(learner.scatter, sums.FAR))
    widest = 1.0 if consistency.conservative else max(EXPLICABLE * noise, 1.0)
    for tracker in learner.trackers:
        tracker.scale = tracker.given
        if learner.active and not consistency.calibrating:
            tracker.scale = supported(learner, tracker, consistency, unit, True)
            tracker.scale = min(tracker.scale, widest)
        spread = min(spread, tracker.scale) if tracker.clipped else spread
    learner.spread = spread if spread < math.inf else 1.0


@kernel
def long_run(learner: Learner, i: int, in_service: bool) -> float:
    """The variance factor of a long sum of one channel."""
    rho = sums.correlation(learner.scatter, i)
    factor = max(sums.mean(learner.scatter, sums.SQUARES, i) * (1 + rho) / (1 - rho), sums.slow(learner.scatter, i))
    return narrowed(factor, learner.evidence, in_service) if math.isfinite(factor) else 1.0


@kernel
def roughness(learner: Learner, i: int, in_service: bool) -> float:
    """The most that is healthy, since a real source's noise comes and goes."""
    return narrowed(UNSTEADY * sums.mean(learner.scatter, sums.NEAR, i), learner.evidence, in_service)
