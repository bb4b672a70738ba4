"""How high each statistic goes while all is well. A peak is a ratio to the statistic's exact threshold."""

from navwatch.compiled import Fixed, Struct, kernel

# What a statistic measures: innovations or their mean; a window's scatter; an estimate's drift; the fit of a step or a
# ramp; or the fit of added noise.
INNOVATION, WINDOW, DRIFT, SIGNATURE, NOISE = range(5)


class PeakTracker(Struct):
    """One statistic's healthy peak, and the factor on its threshold."""

    kind: Fixed[int]  # what the statistic measures
    window: Fixed[float]  # what goes into one value of it: samples for a source, seconds for a sensor
    given: Fixed[float]  # the factor from a calibration's `levels`, or 1
    scale: float  # the factor in force
    recent: float = 0.0  # the peak of this period
    older: float = 0.0  # that of the last period, which is not yet known to be healthy
    early_peak: float = 0.0  # the healthy peak of the subject's youth
    later_peak: float = 0.0  # the healthy peak since then
    peak: float = 0.0  # the one of those two that counts now


def tracker(kind: int, window: float, given: float) -> PeakTracker:
    return PeakTracker(kind=kind, window=window, given=given, scale=given)


@kernel
def scaled(tracker: PeakTracker, statistic: float, threshold: float) -> float:
    """Note a check against its exact threshold, and return the threshold in force."""
    if statistic > tracker.recent * threshold:
        tracker.recent = min(statistic / threshold, 1e100)
    return threshold * tracker.scale


@kernel
def update_peak(tracker: PeakTracker, young: bool, pace: float) -> None:
    """End a period that had no alarm. The last one's peak counts only if it has passed: a rise may be a drift.

    `pace` falls from 1 as a mature subject ages. A new peak then moves the healthy one only that share of the way, in
    logarithms, so noise that creeps up is not learnt. The peak of its youth, which may hide a glitch, fades by pace^2.
    """
    if tracker.recent < tracker.older:
        if young:
            tracker.early_peak = max(tracker.early_peak, tracker.older)
        elif tracker.older > tracker.later_peak:
            known = tracker.later_peak if tracker.later_peak else tracker.older
            tracker.later_peak = tracker.older**pace * known ** (1 - pace)
    tracker.peak = max(pace * pace * tracker.early_peak, tracker.later_peak)
    tracker.older, tracker.recent = tracker.recent, 0.0
