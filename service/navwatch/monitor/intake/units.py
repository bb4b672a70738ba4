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

SLOW = 200.0
"""Intervals this many times the model's are suspect."""
FAR = 1e11
"""As seconds, three thousand years. Unix time in milliseconds is more."""
RUN = 5
VOTES = 30
STILL, VERY_STILL = 0.1, 0.003
"""An axis votes for a wrong unit if its squared movement is below this share of what was due, which a healthy one's
is one time in 4 or in 23. The first serves where the intervals are just those of the declared rate in another unit."""


class Unit(Struct):
    declared: Fixed[bool]
    """The model gives its rate."""
    wrong: int = SECONDS
    """The unit that t has been found to be in."""
    pace: float = math.nan
    """From `Arrivals`."""
    run: int = 0
    votes: int = 0


@kernel
def _matching(ratio: float) -> int:
    for unit in range(1, len(PER_SECOND)):
        if 0.9 < ratio / PER_SECOND[unit] < 1.12:
            return unit
    return SECONDS


@kernel
def by_size(t: float) -> int:
    """The unit in which t would be a Unix time."""
    return SECONDS if t < FAR else MILLISECONDS if t < 1e3 * FAR else MICROSECONDS if t < 1e6 * FAR else NANOSECONDS


@kernel
def is_slow(clock: NodeClock) -> bool:
    return clock.period > SLOW * clock.least_period


@kernel
def vote(unit: Unit, clock: NodeClock, movement: float, due: float) -> None:
    """`due` is the variance of an axis's movement, if t is in seconds."""
    still = STILL if unit.declared and _matching(clock.period / clock.least_period) else VERY_STILL
    unit.votes = unit.votes + 1 if movement * movement < still * due else max(unit.votes - 1, 0)


@kernel
def judge_unit(unit: Unit, clock: NodeClock) -> None:
    slowness, found = clock.period / clock.least_period, by_size(clock.t)
    if not (found or is_slow(clock) or slowness < 1 / SLOW) or 0.8 < unit.pace < 1.25:
        unit.wrong, unit.run, unit.votes = SECONDS, 0, 0
        return
    by_rate = _matching(slowness) if unit.declared else SECONDS
    if not found and by_rate > MILLISECONDS:
        found = by_rate
    if not found and is_slow(clock):
        found = _matching(unit.pace)
    if not found and unit.votes >= VOTES:
        found = MILLISECONDS if slowness < 1e3 * SLOW else MICROSECONDS if slowness < 1e6 * SLOW else NANOSECONDS
    unit.run = unit.run + 1 if found else 0
    if unit.run >= RUN:
        unit.wrong = found


def describe(unit: int) -> str:
    return f"t: it seems to be in {NAMES[unit]}, and must be in seconds"
