"""Whether a node's `t` is in seconds.

A filter may honestly be far slower than its model's rate, so long intervals alone prove nothing. They need a witness:
the size of t, arrival times, or estimates that move far less than they would in so long a time.
"""

import math

from navwatch.compiled import Fixed, Struct
from navwatch.compiled.jit import kernel

from .clock import NodeClock

NAMES = ("seconds", "milliseconds", "microseconds", "nanoseconds", "hours", "days")
PER_SECOND = (1.0, 1e3, 1e6, 1e9, 1 / 3600, 1 / 86400)
SECONDS, MILLISECONDS, MICROSECONDS, NANOSECONDS = range(4)

SUSPECT_PERIOD_FACTOR = 200.0
"""Intervals this many times the model's are suspect."""
MAX_UNIX_SECONDS = 1e11
"""As seconds, three thousand years. Unix time in milliseconds is more."""
CONFIRM_EPOCHS = 5
MIN_VOTES = 30
STILL_SHARE, VERY_STILL_SHARE = 0.1, 0.003
"""An axis votes for a wrong unit if its squared movement is below this share of what was due, which a healthy one's
is one time in 4 or in 23. The first serves where the intervals are just those of the declared rate in another unit."""


class Unit(Struct):
    declared: Fixed[bool]
    """The model gives its rate."""
    wrong: int = SECONDS
    """The unit that t has been found to be in."""
    pace: float = math.nan
    """From `ClockPace`."""
    run: int = 0
    votes: int = 0


@kernel
def _by_ratio(ratio: float) -> int:
    for unit in range(1, len(PER_SECOND)):
        if 0.9 < ratio / PER_SECOND[unit] < 1.12:
            return unit
    return SECONDS


@kernel
def by_size(t: float) -> int:
    """The unit in which t would be a Unix time."""
    return (
        SECONDS
        if t < MAX_UNIX_SECONDS
        else MILLISECONDS
        if t < 1e3 * MAX_UNIX_SECONDS
        else MICROSECONDS
        if t < 1e6 * MAX_UNIX_SECONDS
        else NANOSECONDS
    )


@kernel
def is_slow(clock: NodeClock) -> bool:
    return clock.period > SUSPECT_PERIOD_FACTOR * clock.least_period


@kernel
def vote(unit: Unit, clock: NodeClock, movement: float, due: float) -> None:
    """`due` is the variance of an axis's movement, if t is in seconds."""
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
        found = (
            MILLISECONDS
            if slowness < 1e3 * SUSPECT_PERIOD_FACTOR
            else MICROSECONDS
            if slowness < 1e6 * SUSPECT_PERIOD_FACTOR
            else NANOSECONDS
        )
    unit.run = unit.run + 1 if found else 0
    if unit.run >= CONFIRM_EPOCHS:
        unit.wrong = found


def describe(unit: int) -> str:
    return f"t: it seems to be in {NAMES[unit]}, and must be in seconds"
