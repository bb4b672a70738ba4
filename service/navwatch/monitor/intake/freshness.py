"""When a subject last had usable data, how often that comes, and whether its values are new."""

import math

from navwatch.compiled import Array, Struct, Time, kernel

STALE_SECONDS = 10.0  # s; data is missing after this much silence
STALE_PERIODS = 10  # or after this many of its intervals, if that is longer

FRESH, HELD, ZEROS = range(3)  # values that are new, the same as the last, or all zero


class UpdateTiming(Struct):
    has_data: bool = False  # whether any has been usable
    t: Time = 0.0  # s; when the last usable data came
    interval: float = 0.0  # s; the usual time between usable data
    last_seen: Time = -math.inf  # s; the subject's own clock: the last epoch that carried it, usable or not
    lag: float = 0.0  # s; how far that was behind the node's clock
    digits_seen: int = 0  # the most that its values have shown. Coarse ones repeat, and come to zero, by chance
    latest: int = FRESH  # what `freshness` made of the last values


@kernel
def usual_interval(usual: float, latest: float) -> float:
    """Update the usual interval. A heuristic that follows the longer ones, but lets one gap at most double it."""
    return latest if usual == 0 else max(min(latest, 2 * usual), 0.9 * usual)


@kernel
def is_news(timing: UpdateTiming, t: float) -> bool:
    return t > timing.last_seen and (t > timing.t or not timing.has_data)


@kernel
def note_data(timing: UpdateTiming, t: float) -> float:
    """Note that there was usable data. Returns the live time since there last was, which leaves gaps out."""
    elapsed = t - timing.t if timing.has_data else 0.0
    live = min(elapsed, 2 * timing.interval)
    timing.interval = usual_interval(timing.interval, elapsed)
    timing.has_data, timing.t = True, t
    return live


@kernel
def freshness(values: Array, before: Array, absent: Array) -> int:
    same, zero = True, True
    for i in range(len(absent)):
        if not absent[i]:
            same, zero = same and values[i] == before[i], zero and values[i] == 0
    return ZEROS if zero else HELD if same else FRESH


def stale_after(interval: float) -> float:
    """Seconds of silence after which data that comes at this interval counts as missing."""
    return max(STALE_SECONDS, STALE_PERIODS * interval)
