"""The smallest drift that a sensor's tests would see right now. Computed for status messages, not each epoch."""

import math

from navwatch.stats import cr2
from navwatch.stats.jit import Array, entry, kernel, matrix, vector
from navwatch.stats.linalg import cholesky, fill

from . import records as r
from .dynamics import reference
from .records import Record, Records

Z90 = 1.2815515655446004
"""The normal quantile for a detection probability of 90%."""


@kernel
def _drift(sensor: Record, K: float, direction: Array, mu: Array) -> float:
    """The drift along `direction` (canonical basis) that puts the estimate beyond a separating plane 90% of the time.

    The estimate takes up the fraction 1 - 1 / mu of a drift. The regions are disjoint whenever, for any one v,
    v . w > sqrt(K) (|v| + |sqrt(mu) v|), so the true probability is at least 90%.
    """
    signal, first, second = 0.0, 0.0, 0.0
    for i in range(len(mu)):
        if mu[i] > cr2.MU_FLOOR:
            v = direction[i] / mu[i]
            signal += v * direction[i] * (1 - 1 / mu[i])
            first += v * v
            second += v * v * mu[i]
    if not signal > 0:
        return math.inf
    margin = math.sqrt(K) * (math.sqrt(first) + math.sqrt(second)) + Z90 * math.sqrt(sensor.scale2 * (second - first))
    return margin / signal


@entry
def detectable_drift(subjects: Records, index: int, tests: Records, pool: Array, work: Array) -> float:
    """On the sensor's worst axis, by its best reference among the tests that alarm."""
    sensor = subjects[index]
    n = sensor.n
    P1, L1 = matrix(pool, sensor.P1, sensor.m, sensor.m), matrix(work, 0, n, n)
    axes, mu, best = matrix(work, 9, n, n), vector(work, 18, n), matrix(work, 21, 1, n)
    if not cholesky(P1, L1):
        return math.inf
    fill(best, math.inf)
    for which in range(r.HELD):
        test = tests[sensor.first_test + min(which, r.CR2_ROLLING)]
        if test.role != r.ALARM:
            continue
        P2 = reference(sensor, pool, which)[1]
        fill(axes, 0.0)
        for i in range(n):
            axes[i, i] = 1.0
        joint = n > 1 and not sensor.diagonal
        if joint:
            cr2.canonical(L1, P2, axes, mu, matrix(work, 24, n, n))
        for i in range(n):
            if joint:
                drift = _drift(sensor, sensor.K[which], axes[i], mu)
            else:
                axes[i, 0], mu[0] = 1 / math.sqrt(P1[i, i]), P2[i, i] / P1[i, i]
                drift = _drift(sensor, test.level * cr2.gain_ratio(mu[0]), vector(axes[i], 0, 1), vector(mu, 0, 1))
            best[0, i] = min(best[0, i], drift)
    worst = 0.0
    for i in range(n):
        worst = max(worst, best[0, i])
    return float(worst + sensor.resolution)
