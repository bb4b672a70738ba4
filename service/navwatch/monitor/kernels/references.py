"""When a sensor's references start, roll over, and restart because the filter did."""

import math

from navwatch.stats.jit import Array, kernel, matrix, vector
from navwatch.stats.linalg import copy

from . import records as r
from .dynamics import reference
from .records import Record

GROWTH = 1.1
"""P1 must pass its ceiling by this factor to count as a reset."""


@kernel
def anchor_axis(sensor: Record, pool: Array, which: int, i: int) -> None:
    """Setting the mean to the estimate and P2 to P1 keeps their difference exactly N(0, P2 - P1)."""
    mean, P2 = reference(sensor, pool, which)
    P1 = matrix(pool, sensor.P1, sensor.m, sensor.m)
    mean[i] = pool[sensor.x + i]
    for j in range(sensor.m):
        P2[i, j] = P2[j, i] = P1[i, j]


@kernel
def anchor(sensor: Record, pool: Array, which: int, t: float) -> None:
    for i in range(sensor.m):
        anchor_axis(sensor, pool, which, i)
    sensor.anchor_t[which] = sensor.calm_t[which] = t
    sensor.ratios[which] = 0.0


@kernel
def anchor_all(sensor: Record, pool: Array, first: int, t: float) -> None:
    """Anchor the references from `first` on. The rolling ones fall due half a period apart."""
    for which in range(first, r.HELD):
        anchor(sensor, pool, which, t)
        sensor.due[which] = t + 0.5 * which * sensor.period
    sensor.t = t


@kernel
def strongest(sensor: Record) -> int:
    """The reference from which the estimate is furthest."""
    best = r.FIXED
    for which in range(1, r.HELD):
        if sensor.ratios[which] > sensor.ratios[best]:
            best = which
    return best


@kernel
def follow_reset(sensor: Record, pool: Array, t: float) -> bool:
    """Re-anchor if the filter said that it was reset, or if P1 grew faster than the process noise allows."""
    m = sensor.m
    P1, ceiling = matrix(pool, sensor.P1, m, m), vector(pool, sensor.ceiling, m)
    grown = 0
    for i in range(sensor.n):
        grown += P1[i, i] > GROWTH * ceiling[i] * ceiling[i]
    if not (grown or sensor.restart):
        return False
    if sensor.active and not sensor.held:
        # The reset filter will learn the faulty drift afresh and call it normal. Keep what normal was.
        mean, P2 = reference(sensor, pool, strongest(sensor))
        held_mean, held_P2 = reference(sensor, pool, r.HELD)
        copy(matrix(mean, 0, 1, m), matrix(held_mean, 0, 1, m))
        copy(P2, held_P2)
        sensor.held = r.REMEMBERED
    if sensor.restart or grown == sensor.n or sensor.dynamics >= r.LINEAR:
        anchor_all(sensor, pool, r.FIXED, t)
    else:  # The axes are independent, so the others keep their evidence.
        for i in range(sensor.n):
            if P1[i, i] > GROWTH * ceiling[i] * ceiling[i]:
                for which in range(r.HELD):
                    anchor_axis(sensor, pool, which, i)
    return True


@kernel
def back_to_normal(sensor: Record, pool: Array, limit: float) -> bool:
    """Whether a reset filter has converged again, and onto the drift that was normal before the alarm."""
    if sensor.held != r.REMEMBERED:
        return False
    mean, P2 = reference(sensor, pool, r.HELD)
    P1 = matrix(pool, sensor.P1, sensor.m, sensor.m)
    for i in range(sensor.n):
        w = pool[sensor.x + i] - mean[i]
        if not (P1[i, i] <= 2 * P2[i, i] and w * w <= limit * (P1[i, i] + P2[i, i])):
            return False
    return True


@kernel
def roll(node: Record, sensor: Record, pool: Array, t: float) -> None:
    """Restart each rolling reference that is one period old, unless it holds evidence of a fault."""
    for which in range(1, r.HELD):
        if t >= sensor.due[which] and sensor.ratios[which] <= (node.clear_ratio if sensor.active else 1.0):
            anchor(sensor, pool, which, t)
            sensor.due[which] = t + sensor.period - (t - sensor.due[which]) % sensor.period


@kernel
def remember_sigmas(sensor: Record, pool: Array) -> None:
    for i in range(sensor.m):
        pool[sensor.ceiling + i] = math.sqrt(pool[sensor.P1 + i * sensor.m + i])
