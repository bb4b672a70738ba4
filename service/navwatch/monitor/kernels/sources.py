"""One epoch of one aiding source: read and whiten its innovation, and run every test on it."""

import math

from navwatch.stats.jit import Array, kernel, matrix, vector
from navwatch.stats.linalg import cholesky, copy, dot, solve_lower

from . import records as r
from .components import standardise, test_bank
from .fields import gather, has_shape, is_covariance, is_finite, refuse
from .records import Record, Records
from .verdicts import check, judge, warm_up
from .windows import note_jump, past_factor, push, tabulated, test_windows

FAR = 1e140
"""Whitened innovations are cut off here, so that their squares stay finite."""


@kernel
def _is_unused(data: Array, S: Record) -> bool:
    if S.at < 0 or S.rows <= 0:
        return False
    for i in range(S.rows * max(S.columns, 1)):  # noqa: SIM110 - kernels cannot use generators
        if data[S.at + i] != 0:
            return False
    return True


@kernel
def _whiten(source: Record, data: Array, fields: Records, const: Array, pool: Array, work: Array) -> bool:
    """Leave z = inverse(L) d at the start of `work`, and L, the Cholesky factor of S, in the pool."""
    s, which = source.n, source.field + r.F_S
    z, S, L = vector(work, 0, s), matrix(work, s, s, s), matrix(work, s + s * s, s, s)
    if not has_shape(source, fields, which, s, -1):
        return False
    gather(data, fields[which], const, S)
    if not is_covariance(source, which, S, s, True):
        return False
    if not cholesky(S, L):
        return refuse(source, r.INDEFINITE, which, 0, 0.0)
    copy(L, matrix(pool, source.L, s, s))
    for i in range(s):
        z[i] = pool[source.d + i]
    solve_lower(L, z)
    for i in range(s):
        if not abs(z[i]) < FAR:
            z[i] = -FAR if z[i] < 0 else FAR
    return True


@kernel
def _test_whitened(
    node: Record, source: Record, tests: Records, data: Array, fields: Records, const: Array, pool: Array, work: Array
) -> None:
    s, t, first = source.n, node.t, source.first_test
    z, shrunk = vector(work, 0, s), vector(work, s, s)
    nis = dot(z, z)
    check(tests[first + r.NIS], nis, tests[first + r.NIS].level, -1, t)
    before = past_factor(node, source, source.past_q + source.window_q, source.count)
    test = tests[first + r.LOCAL_F]
    if test.role != r.OFF:
        if before > 0:
            check(test, nis / (s * before), tabulated(test, const, source.count), -1, t)
        else:
            warm_up(test, t)
    # A lone outlier has now been counted. Shrunk, it cannot keep a window over its threshold as well.
    factor = math.sqrt(source.radius2 / nis) if nis > source.radius2 else 1.0
    for i in range(s):
        shrunk[i] = factor * z[i]
    push(node, source, pool, shrunk, nis)
    note_jump(node, source, pool, before)
    test_windows(node, source, tests, const, pool, vector(work, s, len(work) - s))
    matrices = fields[source.field + r.F_R].at >= 0 or fields[source.field + r.F_H].at >= 0
    for bank in range(r.BANKS if matrices else 1):
        if source.width[bank]:
            count = standardise(node, source, bank, data, fields, const, pool, work)
            if count:
                test_bank(node, source, tests, bank, vector(work, s, count), const, pool, before)


@kernel
def step_source(
    node: Record, source: Record, tests: Records, data: Array, fields: Records, const: Array, pool: Array, work: Array
) -> None:
    s, which, S = source.n, source.field + r.F_D, fields[source.field + r.F_S]
    if fields[which].at < 0 and S.at < 0:
        return
    source.unused = _is_unused(data, S)
    if source.unused:
        source.unused_t, source.bad_run = node.t, 0
        return
    if not (has_shape(source, fields, which, s, 0) and is_finite(source, which, vector(data, fields[which].at, s))):
        return
    largest = 0
    for i in range(s):
        pool[source.d + i] = data[fields[which].at + i]
        if abs(pool[source.d + i]) > abs(pool[source.d + largest]):
            largest = i
    limit = tests[source.first_test + r.LIMIT]
    check(limit, abs(pool[source.d + largest]), limit.level, largest, node.t)
    if source.whitens and _whiten(source, data, fields, const, pool, work):
        _test_whitened(node, source, tests, data, fields, const, pool, work)
    elif limit.role == r.OFF:
        return
    judge(node, source, tests, node.t, True)
    if source.fault == r.SOUND:
        source.bad_run = 0
