"""What keeps a drift alarm standing until the drift is gone. The rules are heuristics.

The tests alone would let it go: P2 grows until any drift looks normal, and a reset filter absorbs the drift afresh. So
the reference that raised the alarm is held. The estimate must come back to it (`has_returned`) and stay there
(`settling_time`) before the latch may clear.
"""

import math

from navwatch.compiled import Struct, Vector, kernel
from navwatch.monitor.subjects.dynamics import propagate
from navwatch.monitor.subjects.sensor import SensorState, has_overflowed
from navwatch.stats.linalg import clear

# What has become of the held reference: FREE with no alarm, KEPT in a usual one, and the others as in NOTES.
FREE, RESET, FORGOTTEN, UNCONFIRMED, KEPT = range(5)
NOTES = {
    RESET: "the filter was reset during the alarm, which holds until the drift is gone or a rearm",
    FORGOTTEN: "its references were lost during the alarm, so only a rearm clears it",
    UNCONFIRMED: "its checkpoint predates the alarm, which holds until the drift shows again or a rearm",
}

RETURN_SHARE = 1 / 3  # the estimate is back when no more than this share of its furthest movement is left
RETURN_SIGMAS = 3.0  # or when no more than this many of the filter's own sigmas are left
SETTLING_LAGS = 1.5  # it must then stay back for this many of the filter's lags


class DriftClearing(Struct):
    kind: int = FREE  # what has become of the held reference
    furthest: Vector  # the estimate's furthest movement from that reference, in the sensor's unit
    swept: Vector  # that unit times s; the integral of its movement since the alarm
    settled: Vector  # each axis's variance before any reset


@kernel
def has_reference(clearing: DriftClearing) -> bool:
    return clearing.kind == KEPT or clearing.kind == RESET


@kernel
def keep_reference(clearing: DriftClearing, sensor: SensorState) -> None:
    """Start to hold the reference that the tests have just offered."""
    clearing.kind = KEPT
    clear(clearing.furthest)
    clear(clearing.swept)
    _note_furthest(clearing, sensor)


@kernel
def propagate_held(clearing: DriftClearing, sensor: SensorState, was_reset: bool) -> None:
    """Bring the held reference to the new estimate's time, and note a reset or an overflow."""
    if has_reference(clearing):
        propagate(sensor.dynamics, sensor.held.reference)
        if has_overflowed(sensor, sensor.held.reference):
            clearing.kind = FORGOTTEN
        elif was_reset:
            clearing.kind = RESET
    span = min(sensor.t - sensor.timing.t, 2 * sensor.timing.interval)
    for i in range(sensor.n):
        movement = sensor.x[i] - sensor.held.reference.mean[i]
        clearing.swept[i] = clearing.swept[i] + span * movement if clearing.kind == KEPT else 0.0
    sensor.held.comparable = clearing.kind == KEPT
    sensor.held.away &= has_reference(clearing)


@kernel
def has_returned(clearing: DriftClearing, sensor: SensorState, clear_ratio: float) -> bool:
    """Whether the estimate is back at the held reference, so that the alarm may clear.

    It is when its movement along the furthest one is at most RETURN_SHARE of that, or RETURN_SIGMAS of the filter's
    sigmas, or one sigma of a healthy sensor's wander. An alarm whose reference is not known cannot clear.
    """
    if not has_reference(clearing):
        return clearing.kind == FREE
    if clearing.kind == KEPT:
        _note_furthest(clearing, sensor)
    held, furthest = sensor.held.reference, clearing.furthest
    left, whole, variance = 0.0, 0.0, 0.0
    for i in range(sensor.n):  # Along the furthest movement, with each axis in the filter's own sigmas.
        w, P1, P2 = sensor.x[i] - held.mean[i], sensor.P1[i, i], held.P2[i, i]
        # A reset filter's error is independent of the old one's. It must have converged again, and on every axis.
        spread = sensor.held.scales[i] * (P2 + P1 if clearing.kind == RESET else max(P2 - P1, 0.0))
        converged = 2 * clearing.settled[i] >= P1 and w * w <= clear_ratio * sensor.held.b2 * spread
        if clearing.kind == RESET and not converged:
            return False
        left += (w - math.copysign(sensor.resolution, furthest[i])) * furthest[i] / P1
        whole += furthest[i] ** 2 / P1
        variance += sensor.scale2 * spread * (furthest[i] / P1) ** 2
    return left <= max(RETURN_SHARE * whole, RETURN_SIGMAS * math.sqrt(sensor.scale2 * whole), math.sqrt(variance))


@kernel
def _note_furthest(clearing: DriftClearing, sensor: SensorState) -> None:
    """Keep the present movement if it is the furthest yet, in the filter's own sigmas."""
    mean, further = sensor.held.reference.mean, 0.0
    for i in range(sensor.n):
        further += ((sensor.x[i] - mean[i]) ** 2 - clearing.furthest[i] ** 2) / sensor.P1[i, i]
        clearing.settled[i] = sensor.P1[i, i]
    for i in range(sensor.n if further > 0 else 0):
        clearing.furthest[i] = sensor.x[i] - mean[i]


@kernel
def settling_time(clearing: DriftClearing, sensor: SensorState) -> float:
    """How many seconds the estimate must stay back, since it overshoots.

    The filter's lag in following a drift is the time in which P2 - P1 grows by P1. The wait is SETTLING_LAGS of those,
    or the age of the held reference if that is less.
    """
    held, waits = sensor.held.reference, 1.0
    for i in range(sensor.n):
        waits = max(waits, (held.P2[i, i] / sensor.P1[i, i] - 1) / SETTLING_LAGS)
    return (sensor.t - held.born) / waits if clearing.kind == KEPT else 0.0
