"""How high one statistic goes while all is well, and the factor on its threshold that follows."""

import math
from typing import NamedTuple

from navwatch.compiled import Fixed, Struct
from navwatch.compiled.jit import kernel


class MarginPolicy(NamedTuple):
    """How a kind of statistic is kept clear of its healthy peak. Peaks are ratios to the exact threshold."""

    margin: float
    knee: float
    """A consistent filter's peak may reach this, so the margin only begins here. It is whole at a peak of 1."""
    lagging: float = 1.5
    """A further factor while it is learnt in service, where the latest peaks do not count yet."""
    own: float = 1.0
    """The weight of a gauge's own peak against the highest of its kin, since an axis that was calm may be next."""
    exposure: float = 0.0
    """The share of a window's inflation by correlation that reaches its tail. 0 if no such law is known."""
    brief: float = 0.0
    """The margin is double for a rung of this many samples, since the shorter an average, the heavier its tails."""
    clipped: bool = False
    """Outliers must be shrunk for it, or one alone would hold it over its threshold for a whole window."""


SAMPLE = MarginPolicy(4.0, 0.6, exposure=1.0)
SCATTER = MarginPolicy(4.0, 0.6, exposure=0.45, clipped=True)
OFFSET = MarginPolicy(4.0, 0.6, exposure=1.0)
DRIFT = MarginPolicy(3.6, 0.5, lagging=1.8, own=0.7, brief=16.0)
SIGNATURE = MarginPolicy(2.5, 0.5, lagging=1.3, own=0.3)
NOISE = MarginPolicy(4.0, 0.5)


class PeakTracker(Struct):
    margin: Fixed[float]
    knee: Fixed[float]
    lagging: Fixed[float]
    own: Fixed[float]
    exposure: Fixed[float]
    brief: Fixed[float]
    clipped: Fixed[bool]
    window: Fixed[float]
    """What goes into one value of the statistic: samples for a source, seconds for a sensor."""
    given: Fixed[float]
    """By a calibration."""
    scale: float
    recent: float = 0.0
    older: float = 0.0
    peak: float = 0.0
    """The highest ratios of this period, of those that are not yet known to be healthy, and of all before."""
    first: float = 0.0
    later: float = 0.0
    """That last, from the node's youth and from after it."""


def tracker(policy: MarginPolicy, window: float, given: float) -> PeakTracker:
    return PeakTracker(**policy._asdict(), window=window, given=given, scale=given)


@kernel
def scaled(tracker: PeakTracker, statistic: float, threshold: float) -> float:
    """Note a check, and return its threshold as learnt."""
    if statistic > tracker.recent * threshold:
        tracker.recent = min(statistic / threshold, 1e100)
    return threshold * tracker.scale


@kernel
def settle(tracker: PeakTracker, pace: float, young: bool, fading: float) -> None:
    """End a period. A statistic that is still rising may be a drift, so a peak counts only once it has passed."""
    if tracker.recent < tracker.older:
        if young:
            tracker.first = max(tracker.first, tracker.older)
        elif tracker.older > tracker.later:
            tracker.later = tracker.older**pace * tracker.later ** (1 - pace) if tracker.later else tracker.older
    tracker.peak, tracker.older, tracker.recent = max(fading * tracker.first, tracker.later), tracker.recent, 0.0


@kernel
def margin(tracker: PeakTracker, peak: float, interval: float, in_service: bool) -> float:
    """The factor between a healthy peak and its threshold. One that the exact threshold clears well is left at that."""
    whole = tracker.margin * (tracker.lagging if in_service else 1.0)
    whole *= 1 + tracker.brief * interval / tracker.window if tracker.brief else 1.0
    rising = whole * min(peak, 1.0) ** (math.log(whole) / -math.log(tracker.knee))
    return float(min(whole, max(rising / min(peak, 1.0), 1 / peak)))
