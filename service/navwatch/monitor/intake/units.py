"""Heuristics for whether a node's `t` is in seconds.

A filter may honestly be far slower than its model's rate, so long intervals alone prove nothing. More is needed:
the size of t, arrival times, or estimates that move far less than they would in so long a time.
"""

import math

from navwatch.compiled import Fixed, Struct, kernel

from .clock import NodeClock

NAMES = ("seconds", "milliseconds", "microseconds", "nanoseconds", "hours", "days")
PER_SECOND = (1.0, 1e3, 1e6, 1e9, 1 / 3600, 1 / 86400)  # how many of each unit make a second
SECONDS, MILLISECONDS, MICROSECONDS, NANOSECONDS = range(4)

SUSPECT_PERIOD_FACTOR = 200.0  # intervals this many times the model's are suspect
MAX_UNIX_SECONDS = 1e11  # three thousand years. Unix time in milliseconds is more
CONFIRM_EPOCHS = 5  # consecutive epochs that must show a wrong unit
MIN_VOTES = 30  # for the stillness of the estimates to show one
STILL_SHARE = 0.1  # of the variance due. A healthy axis's squared movement is below it one time in 4
VERY_STILL_SHARE = 0.003  # the same, one time in 23


class Unit(Struct):
    declared: Fixed[bool]  # whether the model gives its rate
    wrong: int = SECONDS  # the unit that t has been found to be in
    pace: float = math.nan  # node time per second of wall time, from `ClockPace`
    run: int = 0  # consecutive epochs that have shown a wrong unit
    votes: int = 0  # for a wrong unit, less those against


@kernel
def _by_ratio(ratio: float) -> int:
    """The unit of which about `ratio` make a second, or else SECONDS."""
    for unit in range(1, len(PER_SECOND)):
        if 0.9 < ratio / PER_SECOND[unit] < 1.12:
            return unit
    return SECONDS


@kernel
def by_size(t: float) -> int:
    """The unit in which t would be a Unix time."""
    if t < MAX_UNIX_SECONDS:
        return SECONDS
    return MILLISECONDS if t < 1e3 * MAX_UNIX_SECONDS else MICROSECONDS if t < 1e6 * MAX_UNIX_SECONDS else NANOSECONDS


@kernel
def is_slow(clock: NodeClock) -> bool:
    return clock.period > SUSPECT_PERIOD_FACTOR * clock.least_period


@kernel
def vote(unit: Unit, clock: NodeClock, movement: float, due: float) -> None:
    """Count an axis's vote for a wrong unit if it moved far less than `due`, its variance if t is in seconds.

    Less stillness is needed where the intervals are just those of the declared rate in another unit.
    """
    still = STILL_SHARE if unit.declared and _by_ratio(clock.period / clock.least_period) else VERY_STILL_SHARE
    unit.votes = unit.votes + 1 if movement * movement < still * due else max(unit.votes - 1, 0)


@kernel
def judge_unit(unit: Unit, clock: NodeClock) -> None:
    slowness, found = clock.period / clock.least_period, by_size(clock.t)
    if not (found or is_slow(clock) or slowness < 1 / SUSPECT_PERIOD_FACTOR) or 0.8 < unit.pace < 1.25:
        unit.wrong, unit.run, unit.votes = SECONDS, 0, 0
        return
    by_rate = _by_ratio(slowness) if unit.declared else SECONDS
    if not found and by_rate > MILLISECONDS:
        found = by_rate
    if not found and is_slow(clock):
        found = _by_ratio(unit.pace)
    if not found and unit.votes >= MIN_VOTES:
        limit = SUSPECT_PERIOD_FACTOR
        found = MILLISECONDS if slowness < 1e3 * limit else MICROSECONDS if slowness < 1e6 * limit else NANOSECONDS
    unit.run = unit.run + 1 if found else 0
    if unit.run >= CONFIRM_EPOCHS:
        unit.wrong = found


def describe(unit: int) -> str:
    return f"t: it seems to be in {NAMES[unit]}, and must be in seconds"
