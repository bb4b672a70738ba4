"""Where a threshold is learnt: `retune` sets the factor on each of a subject's exact thresholds.

While the filter seems consistent, every factor is 1, or a calibration's. Once it does not, each is the largest of

    `_by_scatter`   for a source's tests, what normal noise with its measured variance and correlation would need
    `_by_peak`      a margin over the highest that the statistic has been with no alarm
    `youth_factor`  an allowance for what a young subject has not shown yet

`_learnt_scale` bounds it. It narrows little, since noise that is within the filter's own sigma is no fault. A model
that says `conservative` lets it go halfway in logarithms. These are heuristics, with no rate of false alarms.
"""

import math
from typing import Self

import numpy as np

from navwatch.compiled import Fixed, Indices, Link, Scratch, Struct, Vector, kernel
from navwatch.monitor.subjects.sensor import SensorState, is_restarting
from navwatch.monitor.subjects.source import SourceState
from navwatch.stats.linalg import fill

from . import scatter as sums
from .parameters import Parameters
from .peaks import DRIFT, INNOVATION, SIGNATURE, WINDOW, PeakTracker, update_peak
from .scatter import ALLAN, COUNT, VARIANCE, Scatter, add_sample, largest, long_run

LEAST_REMOVED = 100 * float(np.finfo(np.float32).eps)  # the least share of P that an update can be told to have removed


class Learner(Struct):
    """What has been learnt of one subject, or of all of a node's signatures."""

    learns: Fixed[bool]  # False where the user has said what the thresholds are
    calibrated: Fixed[bool] = False  # its settings have `levels`, from a calibration
    tolerance: Fixed[float]  # the factor within which its variance counts as right
    trackers: list[PeakTracker]  # one for each threshold
    scatter: Scatter  # of a source's whitened innovations, or of a sensor's moves
    samples: int = 0
    seconds: float = 0.0  # s; the time that they span
    experience: float = 0.0  # samples, counted no faster than `fastest_rate` and not at rest
    due: int = 0  # the number of samples at which this period ends
    alarm_in_period: bool = False  # the node has had an alarm in this period
    active: bool = False  # its thresholds are the learnt ones
    outlier_scale: float = 1.0  # the factor on the NIS to which outliers are shrunk
    moves: Scratch[Vector]  # a sensor's latest, in sigmas
    unusable: Scratch[Indices]  # which of those cannot be judged

    @classmethod
    def planned(cls, trackers: list[PeakTracker], scatter: Scatter, tolerance: float, *, learns: bool) -> Self:
        moves, unusable = np.zeros((2, scatter.past.shape[1]))
        return cls(
            learns=learns, tolerance=tolerance, trackers=trackers, scatter=scatter, moves=moves, unusable=unusable
        )


class FilterConsistency(Struct):
    """What is known of a node's filter as a whole."""

    parameters: Fixed[Parameters]
    sources: Link[list[Learner]]  # those of its sources, in the model's order
    calibrating: Fixed[bool]  # the run is known to be healthy, and is only being measured
    conservative: Fixed[bool]  # the model says so: its sources' thresholds may narrow, and none is widened
    inconsistent: bool = False  # some source is not as the filter states, which disturbs all of its other outputs
    max_variance_factor: float = 0.0  # the largest among its sources' channels
    max_roughness: float = 0.0  # likewise
    alarmed: bool = False  # some subject is in alarm
    ever_alarmed: bool = False  # some subject has been
    at_rest: bool = False  # the vehicle is parked, which is no experience
    changed: bool = True  # the thresholds are out of date


@kernel
def learn_from_source(learner: Learner, consistency: FilterConsistency, source: SourceState) -> None:
    add_sample(learner.scatter, source.ring.z[source.ring.newest], source.absent)
    count_sample(learner, consistency, source.timing.interval)


@kernel
def learn_from_sensor(learner: Learner, consistency: FilterConsistency, sensor: SensorState) -> None:
    """Add the estimate's latest move. In a consistent filter, its variance is what the update took off P."""
    usable = False
    for i in range(sensor.n):
        removed = sensor.predicted[i] - sensor.P1[i, i]
        rounded = sensor.resolution > 0 or sensor.rounding_share[i] > 0 or sensor.x[i] == sensor.previous_x[i]
        slight = not removed > LEAST_REMOVED * sensor.P1[i, i]
        learner.unusable[i] = rounded or slight or is_restarting(sensor, i)
        if not learner.unusable[i]:
            learner.moves[i], usable = sensor.moved[i] / math.sqrt(removed), True
    if usable:
        add_sample(learner.scatter, learner.moves, learner.unusable)
    count_sample(learner, consistency, sensor.timing.interval)


@kernel
def count_sample(learner: Learner, consistency: FilterConsistency, interval: float) -> None:
    """Count a sample that has been checked, and end the period if it is due."""
    parameters = consistency.parameters
    learner.samples, learner.seconds = learner.samples + 1, learner.seconds + interval
    learner.experience += 0.0 if consistency.at_rest else min(parameters.fastest_rate * interval, 1.0)
    learner.alarm_in_period |= consistency.alarmed
    if learner.samples >= max(learner.due, parameters.shortest_period):
        learner.due = learner.samples + max(parameters.shortest_period, int(parameters.period_share * learner.samples))
        _end_period(learner, consistency)
        learner.alarm_in_period, consistency.changed = False, True


@kernel
def _pace(learner: Learner, parameters: Parameters) -> float:
    """How readily a subject still learns: 1 until maturity, and then in inverse proportion to its experience."""
    return parameters.maturity / max(learner.experience, parameters.maturity)


@kernel
def _end_period(learner: Learner, consistency: FilterConsistency) -> None:
    """Take the period before this one as healthy, or in youth this one too, and judge the filter again."""
    parameters, scatter = consistency.parameters, learner.scatter
    young = learner.experience <= parameters.youth
    if learner.alarm_in_period:
        fill(scatter.recent, 0.0)
        fill(scatter.older, 0.0)
    sums.age(scatter)
    # Waiting a period would let a young, inconsistent filter alarm first. A sudden rise waits, as it may be a fault.
    sudden = 0 < parameters.margin * largest(scatter.past, ALLAN) < largest(scatter.older, ALLAN)
    if young and (consistency.inconsistent or not sudden):
        sums.age(scatter)
    # Excess noise is the filter's own only if it is not gross, and shows in its first `youth` blocks with no alarm.
    shortest_block = 1.0 if scatter.inconsistent else learner.experience / parameters.youth
    gross = largest(scatter.past, ALLAN) >= parameters.gross_factor
    if gross or (consistency.ever_alarmed and not scatter.inconsistent):
        shortest_block = math.inf
    scatter.inconsistent = sums.is_inconsistent(scatter, learner.tolerance, shortest_block, parameters)
    for tracker in learner.trackers:
        if consistency.calibrating:
            tracker.peak = max(tracker.peak, tracker.recent)
        elif learner.alarm_in_period:
            tracker.recent = tracker.older = 0.0
        else:
            update_peak(tracker, young, _pace(learner, parameters))


@kernel
def pool_sources(consistency: FilterConsistency) -> None:
    """Judge the whole filter by those of its sources that learn."""
    consistency.changed = consistency.inconsistent = False
    variance, roughness = 0.0, 0.0
    for learner in consistency.sources:
        if learner.learns:
            consistency.inconsistent |= learner.scatter.inconsistent
            variance = max(variance, largest(learner.scatter.past, VARIANCE))
            roughness = max(roughness, largest(learner.scatter.past, ALLAN))
    consistency.max_variance_factor, consistency.max_roughness = variance, roughness


@kernel
def _by_scatter(tracker: PeakTracker, scatter: Scatter, parameters: Parameters) -> float:
    """The worst channel's variance factor over the statistic's window, widened as Student's t is."""
    factor = 0.0
    for i in range(scatter.past.shape[1]):
        if scatter.past[COUNT, i]:
            variance = long_run(scatter, i, tracker.window, 0.0)
            factor = max(factor, variance * sums.student_t_factor(scatter, i, parameters))
    return factor if factor else 1.0


@kernel
def _by_peak(tracker: PeakTracker, learner: Learner, consistency: FilterConsistency, unit: float) -> float:
    """The margin times the healthy peak, or 0 while there is none. `unit` is the statistic's healthy mean.

    An axis that has been calm may be the next to move, so a sensor's rungs and axes share their peaks, and so do a
    node's signatures. Peaks under `unit` are no more than chance gives a consistent filter, so there the margin
    shrinks with the peak, until it leaves the exact threshold as it is.
    """
    parameters, highest = consistency.parameters, tracker.peak
    margin = parameters.margin * (1.0 if consistency.calibrating else parameters.service_margin)
    if tracker.kind in (DRIFT, SIGNATURE):
        for other in learner.trackers:
            highest = max(highest, other.peak if other.kind == tracker.kind else 0.0)
    if not highest:
        return 0.0
    if tracker.kind == DRIFT:
        margin *= 1 + parameters.short_rung * learner.seconds / (max(learner.samples, 1) * tracker.window)
    own = parameters.own_weight if tracker.peak else 0.0
    margin = min(margin, max(margin * highest / unit, unit / highest))
    return float(margin * tracker.peak**own * highest ** (1 - own))


@kernel
def healthy_factor(tracker: PeakTracker, learner: Learner, consistency: FilterConsistency, unit: float) -> float:
    """The factor on a threshold that the subject's past calls for. It may be under 1."""
    by_peak = _by_peak(tracker, learner, consistency, unit)
    if tracker.kind in (INNOVATION, WINDOW):
        # In service the scatter gives way to the peaks with age, or an offset that creeps up would be learnt from it.
        pace = 1.0 if consistency.calibrating else _pace(learner, consistency.parameters)
        return max(by_peak, pace * _by_scatter(tracker, learner.scatter, consistency.parameters))
    if tracker.kind == DRIFT:
        return by_peak if tracker.peak else max(by_peak, 1.0)  # A rung that was idle has shown nothing.
    return max(by_peak, unit)


@kernel
def youth_factor(learner: Learner, consistency: FilterConsistency) -> float:
    """The node's largest variance factor times (youth / experience)^2. Square and product stop at `gross_factor`."""
    parameters = consistency.parameters
    variance = max(consistency.max_variance_factor, largest(learner.scatter.past, VARIANCE))
    youth = min((parameters.youth / max(learner.experience, 1.0)) ** 2, parameters.gross_factor)
    return float(min(variance * youth, parameters.gross_factor))


@kernel
def narrowed(factor: float, experience: float, parameters: Parameters) -> float:
    """A factor under 1, as far as experience supports it: not at all in youth, and in full at maturity."""
    depth = (experience - parameters.youth) / (parameters.maturity - parameters.youth)
    return factor if factor >= 1 else float(factor ** min(max(depth, 0.0), 1.0))


@kernel
def _learnt_scale(tracker: PeakTracker, learner: Learner, consistency: FilterConsistency, unit: float) -> float:
    """The factor on one threshold in service: what the past calls for, within bounds."""
    parameters = consistency.parameters
    factor = max(healthy_factor(tracker, learner, consistency, unit), unit * youth_factor(learner, consistency))
    least = 1.0
    if tracker.kind in (INNOVATION, WINDOW):
        least = math.sqrt(factor) if consistency.conservative else parameters.narrowest
    roughness = max(consistency.max_roughness, largest(learner.scatter.past, ALLAN))
    most = unit if consistency.conservative else max(parameters.widest * roughness, 1.0)
    return min(max(narrowed(factor, learner.experience, parameters), least), most)


@kernel
def retune(learner: Learner, consistency: FilterConsistency, unit: float) -> None:
    """Set the factor on each of a subject's thresholds. `unit` is 1, except for signatures: their healthy mean."""
    learner.active = learner.learns and (consistency.inconsistent or learner.scatter.inconsistent)
    learnt, outlier_scale = learner.active and not consistency.calibrating, math.inf
    for tracker in learner.trackers:
        tracker.scale = _learnt_scale(tracker, learner, consistency, unit) if learnt else tracker.given
        if tracker.kind == WINDOW:  # One outlier must not hold a window over its threshold.
            outlier_scale = min(outlier_scale, tracker.scale)
    learner.outlier_scale = outlier_scale if outlier_scale < math.inf else 1.0


@kernel
def channel_variance(learner: Learner, i: int, parameters: Parameters) -> float:
    """The variance factor of a long sum of one channel, by which its innovations are weighted in the signatures."""
    return long_run(learner.scatter, i, learner.samples, parameters.block_discount)


def excess_noise(learner: Learner, consistency: FilterConsistency) -> float | None:
    """How many times its stated sigma a source's learnt thresholds take as normal, if the user should hear of it."""
    factor = largest(learner.scatter.past, VARIANCE) if learner.active and not consistency.conservative else 0.0
    return math.sqrt(factor) if factor > consistency.parameters.reported_factor else None
