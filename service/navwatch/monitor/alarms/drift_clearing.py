"""What keeps a drift alarm standing until the drift is gone.

The tests alone would let it go: P2 grows until any drift looks normal, and a reset filter learns the drift afresh.
So the reference that raised the alarm is kept as the sensor's normal, and the estimate must come back to it.
"""

import math

from navwatch.compiled import Struct, Vector
from navwatch.compiled.jit import kernel
from navwatch.monitor.subjects.dynamics import carry
from navwatch.monitor.subjects.sensor import SensorState, has_overflowed
from navwatch.stats.linalg import clear

FREE, RESET, FORGOTTEN, UNCONFIRMED, KEPT = range(5)
NOTES = {
    RESET: "the filter was reset during the alarm, which holds until the drift is gone or a rearm",
    FORGOTTEN: "its references were lost during the alarm, so only a rearm clears it",
    UNCONFIRMED: "its checkpoint predates the alarm, which holds until the drift shows again or a rearm",
}

LEFT = 1 / 3
NEAR = 3.0
"""The estimate is back when what is left of its furthest movement is no more than that share of it, or that many of
the filter's own sigmas, or one sigma of a healthy sensor's wander."""
LAGS = 1.5


class DriftClearing(Struct):
    kind: int = FREE
    furthest: Vector
    """The estimate's furthest movement from normal."""
    swept: Vector
    """The integral of its movement over time, since the alarm."""
    settled: Vector
    """Each axis's variance before any reset."""


@kernel
def has_reference(hold: DriftClearing) -> bool:
    return hold.kind == KEPT or hold.kind == RESET


@kernel
def keep_reference(hold: DriftClearing, sensor: SensorState) -> None:
    """The families have just offered their references."""
    hold.kind = KEPT
    clear(hold.furthest)
    clear(hold.swept)
    _note_furthest(hold, sensor)


@kernel
def carry_reference(hold: DriftClearing, sensor: SensorState, was_reset: bool) -> None:
    if has_reference(hold):
        carry(sensor.dynamics, sensor.normal.reference)
        if has_overflowed(sensor, sensor.normal.reference):
            hold.kind = FORGOTTEN
        elif was_reset:
            hold.kind = RESET
    for i in range(sensor.n):
        span = min(sensor.t - sensor.pulse.t, 2 * sensor.pulse.interval)
        hold.swept[i] = (
            hold.swept[i] + span * (sensor.x[i] - sensor.normal.reference.mean[i]) if hold.kind == KEPT else 0.0
        )
    sensor.normal.comparable = hold.kind == KEPT
    sensor.normal.away &= has_reference(hold)


@kernel
def is_back(hold: DriftClearing, sensor: SensorState, clear_ratio: float) -> bool:
    if not has_reference(hold):
        return hold.kind == FREE
    if hold.kind == KEPT:
        _note_furthest(hold, sensor)
    normal, furthest = sensor.normal.reference, hold.furthest
    left, whole, variance = 0.0, 0.0, 0.0
    for i in range(sensor.n):  # Along the furthest movement, with each axis in the filter's own sigmas.
        w, P1, P2 = sensor.x[i] - normal.mean[i], sensor.P1[i, i], normal.P2[i, i]
        scale = sensor.normal.scales[i]
        # A reset filter's error is independent of the old one's. It must have converged again, and on every axis.
        spread = scale * (P2 + P1 if hold.kind == RESET else max(P2 - P1, 0.0))
        if hold.kind == RESET and not (2 * hold.settled[i] >= P1 and w * w <= clear_ratio * sensor.normal.b2 * spread):
            return False
        left += (w - math.copysign(sensor.resolution, furthest[i])) * furthest[i] / P1
        whole += furthest[i] ** 2 / P1
        variance += sensor.scale2 * spread * (furthest[i] / P1) ** 2
    return left <= max(LEFT * whole, NEAR * math.sqrt(sensor.scale2 * whole), math.sqrt(variance))


@kernel
def _note_furthest(hold: DriftClearing, sensor: SensorState) -> None:
    mean, gain = sensor.normal.reference.mean, 0.0
    for i in range(sensor.n):
        gain += ((sensor.x[i] - mean[i]) ** 2 - hold.furthest[i] ** 2) / sensor.P1[i, i]
        hold.settled[i] = sensor.P1[i, i]
    for i in range(sensor.n if gain > 0 else 0):
        hold.furthest[i] = sensor.x[i] - mean[i]


@kernel
def settling_time(hold: DriftClearing, sensor: SensorState) -> float:
    """How long the estimate must stay back, since it overshoots.

    The filter's lag in following a drift is the time in which it learns as much as P1. The wait is LAGS of those,
    or the age of the normal if that is less.
    """
    normal, learnt = sensor.normal.reference, 1.0
    for i in range(sensor.n):
        learnt = max(learnt, (normal.P2[i, i] / sensor.P1[i, i] - 1) / LAGS)
    return (sensor.t - normal.born) / learnt if hold.kind == KEPT else 0.0
