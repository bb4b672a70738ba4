"""One epoch of one sensor: read the estimate, bring the references up to date, and run CR2 against each."""

import math

from navwatch.stats import cr2
from navwatch.stats.jit import Array, kernel, matrix, vector
from navwatch.stats.linalg import cholesky, copy

from . import records as r
from . import references
from .dynamics import load_prior, propagate, propagate_reported, reference
from .fields import gather, has_shape, is_covariance, is_finite, refuse
from .records import Record, Records
from .verdicts import check, judge

OWN_WORK = 48
"""The start of `work` holds the factor of P1 and the 3 by 3 scratch of CR2."""
CALM = 0.1
"""A ratio below this (about two sigma) is taken as no sign of a fault, in estimating its onset."""
SCHEDULE_TOLERANCE = 0.1


@kernel
def _read_estimate(node: Record, sensor: Record, data: Array, fields: Records, pool: Array, work: Array) -> bool:
    n, m = sensor.n, sensor.m
    if not (has_shape(sensor, fields, r.F_X, node.states, 0) and has_shape(sensor, fields, r.F_P, node.states, -1)):
        return False
    order = vector(pool, sensor.order, m)
    x, P1 = matrix(work, OWN_WORK, 1, m), matrix(work, OWN_WORK + m, m, m)
    for i in range(m):
        x[0, i] = data[fields[r.F_X].at + int(order[i])]
    gather(data, fields[r.F_P], order, P1)
    if not (is_covariance(sensor, r.F_P, P1, n, True) and is_finite(sensor, r.F_X, vector(work, OWN_WORK, n))):
        return False
    if not cholesky(P1, matrix(work, 0, n, n)):
        return refuse(sensor, r.INDEFINITE, r.F_P, 0, 0.0)
    copy(x, matrix(pool, sensor.x, 1, m))
    copy(P1, matrix(pool, sensor.P1, m, m))
    sensor.diagonal = fields[r.F_P].columns == 0
    return True


@kernel
def _references_are_finite(sensor: Record, pool: Array) -> bool:
    for which in range(r.HELD):
        mean, P2 = reference(sensor, pool, which)
        for i in range(sensor.n):
            if not math.isfinite(mean[i] + P2[i, i]):
                return False
    return True


@kernel
def _compare(
    sensor: Record, test: Record, which: int, const: Array, pool: Array, work: Array
) -> tuple[float, float, bool]:
    """The statistic and threshold against one reference, and whether the filter has learnt anything since it."""
    n = sensor.n
    mean, P2 = reference(sensor, pool, which)
    w, mu = vector(work, 9, n), vector(work, 12, n)
    for i in range(n):
        difference = pool[sensor.x + i] - mean[i]
        w[i] = math.copysign(max(abs(difference) - sensor.resolution, 0.0), difference)
    if n > 1 and not sensor.diagonal:
        observable = cr2.canonical(matrix(work, 0, n, n), P2, matrix(work, 9, 1, n), mu, matrix(work, 15, n, n))
        table = vector(const, test.table, len(const) - test.table)
        return cr2.overlap(w, mu), sensor.scale2 * cr2.look_up(table, mu), observable
    statistic, K, observable = 0.0, 1.0, False
    for i in range(n):  # The correlations are unknown, so each axis is tested alone, with a share of Pfa.
        P1 = pool[sensor.P1 + i * sensor.m + i]
        observable = observable or P2[i, i] > cr2.MU_FLOOR * P1
        root = math.sqrt(max(P2[i, i] / P1, cr2.MU_FLOOR))
        axis_statistic, axis_K = (w[i] / (1 + root)) ** 2 / P1, test.level * (1 - 2 / (root + 1))
        if not axis_statistic * K < statistic * axis_K:
            statistic, K = axis_statistic, axis_K
    return statistic, K, observable


@kernel
def _scheduled(sensor: Record, pool: Array, t: float, exact: float) -> float:
    """K1 from the pinned schedule, whose rows are [t, K1, variances of P1], or `exact` if P1 has departed from it."""
    rows = matrix(pool, sensor.schedule, sensor.schedule_rows, 2 + sensor.n)
    sensor.off_schedule = 1
    low, high = 0, len(rows) - 1
    from_prior = sensor.anchor_t[r.FIXED] == sensor.prior_t
    if not (from_prior and rows[low, 0] <= t <= rows[high, 0]) or (sensor.diagonal and sensor.n > 1):
        return exact
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if rows[middle, 0] <= t else (low, middle)
    part = (t - rows[low, 0]) / (rows[high, 0] - rows[low, 0])
    for i in range(sensor.n):
        assumed = rows[low, 2 + i] + part * (rows[high, 2 + i] - rows[low, 2 + i])
        if abs(pool[sensor.P1 + i * sensor.m + i] - assumed) > SCHEDULE_TOLERANCE * assumed:
            return exact
    sensor.off_schedule = 0
    return float(sensor.scale2 * (rows[low, 1] + part * (rows[high, 1] - rows[low, 1])))


@kernel
def _test(
    sensor: Record, test: Record, first: int, last: int, const: Array, pool: Array, work: Array, t: float
) -> None:
    """Check against the references first..last, and record the strongest."""
    worst, worst_statistic, any_observable = first, 0.0, False
    for which in range(first, last + 1):
        statistic, K, observable = _compare(sensor, test, which, const, pool, work)
        if which == r.FIXED and sensor.schedule_rows:
            K = _scheduled(sensor, pool, t, K)
        ratio = statistic / K
        sensor.K[which], sensor.ratios[which] = K, ratio if ratio < r.HUGE else r.HUGE
        if ratio < CALM:
            sensor.calm_t[which] = t
        if sensor.ratios[which] >= sensor.ratios[worst]:
            worst, worst_statistic = which, statistic
        any_observable = any_observable or observable
    check(test, worst_statistic, sensor.K[worst], worst, t)
    if not any_observable and test.state == r.OK:
        test.state = r.UNOBSERVABLE


@kernel
def step_sensor(
    node: Record,
    sensor: Record,
    tests: Records,
    data: Array,
    fields: Records,
    const: Array,
    pool: Array,
    work: Array,
    unbroken: bool,
) -> bool:
    """Returns whether the filter was seen to reset."""
    t, rest = node.t, vector(work, OWN_WORK, len(work) - OWN_WORK)
    reported = sensor.dynamics == r.REPORTED
    sent = fields[r.F_X].at >= 0 or fields[r.F_P].at >= 0
    usable = sent and _read_estimate(node, sensor, data, fields, pool, work)
    starting = usable and not sensor.started
    if starting:
        references.anchor_all(sensor, pool, r.FIXED, t)
        references.remember_sigmas(sensor, pool)
        sensor.started = 1
        # One reported step cannot carry a prior over an unknown number of them.
        reachable = not reported or (fields[r.F_PHI].at >= 0 and (sensor.step > 0 or t - sensor.prior_t <= 10))
        if sensor.prior_n and sensor.prior_t <= t and reachable and not sensor.restart:
            load_prior(sensor, pool)
            sensor.anchor_t[r.FIXED] = sensor.calm_t[r.FIXED] = sensor.prior_t
    if sensor.started and t > sensor.t:
        if not reported:
            if usable:
                propagate(sensor, pool, rest, t)
        elif fields[r.F_PHI].at >= 0 or (usable and not sensor.restart):
            moved = propagate_reported(node, sensor, data, fields, const, pool, rest, unbroken and not starting)
            usable = usable and moved
    if not usable:
        return False
    if starting:
        references.anchor_all(sensor, pool, 1, t)
    reset = references.follow_reset(sensor, pool, t) and not sensor.restart
    references.remember_sigmas(sensor, pool)
    sensor.restart = 0
    if not _references_are_finite(sensor, pool):
        references.anchor_all(sensor, pool, r.FIXED, t)
        return refuse(sensor, r.OVERFLOW, r.F_P, 0, 0.0)
    fixed, rolling = tests[sensor.first_test + r.CR2], tests[sensor.first_test + r.CR2_ROLLING]
    if fixed.role != r.OFF:
        _test(sensor, fixed, r.FIXED, r.FIXED, const, pool, work, t)
    if rolling.role != r.OFF:
        _test(sensor, rolling, 1, 2, const, pool, work, t)
    if sensor.held == r.UNCONFIRMED and sensor.ratios[references.strongest(sensor)] > node.clear_ratio:
        sensor.held = 0
    may_clear = not sensor.held or references.back_to_normal(
        sensor, pool, node.clear_ratio * max(fixed.level, rolling.level)
    )
    judge(node, sensor, tests, t, may_clear)
    if rolling.role != r.OFF:
        references.roll(node, sensor, pool, t)
    sensor.bad_run = 0
    return reset
