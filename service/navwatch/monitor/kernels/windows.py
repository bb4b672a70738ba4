"""A source's ring of whitened innovations, the running sums over it, and the tests on those sums."""

import math

from navwatch.stats.jit import Array, kernel, matrix, vector
from navwatch.stats.linalg import dot, fill, largest_eigenvalue
from navwatch.stats.tables import EXACT, NODES, at_count

from . import records as r
from .records import Record, Records
from .verdicts import check, warm_up


@kernel
def ring_size(node: Record) -> int:
    return int(max(node.window, node.long_window) + 1)


@kernel
def _row(node: Record, source: Record, newest: int, age: int) -> int:
    """Where the row lies that was written `age` epochs before the one at position `newest`; zeros if none was."""
    position = newest - age if newest >= age else newest - age + ring_size(node)
    return int(source.ring + position * (r.RING_Z + source.n))


@kernel
def _add_to_window(source: Record, pool: Array, row: int, sign: float) -> None:
    s = source.n
    scatter = matrix(pool, source.scatter, s, s)
    source.window_q += sign * pool[row + r.RING_Q]
    for i in range(s):
        z = sign * pool[row + r.RING_Z + i]
        pool[source.sum + i] += z
        for j in range(i + 1):
            scatter[i, j] += z * pool[row + r.RING_Z + j]


@kernel
def _add_to_long_window(source: Record, pool: Array, row: int, parity: int, sign: float) -> None:
    source.long_q += sign * pool[row + r.RING_Q]
    source.lag[parity] += sign * pool[row + r.RING_LAG]
    for i in range(source.n):
        pool[source.long_sum + i] += sign * pool[row + r.RING_Z + i]


@kernel
def _rebuild(node: Record, source: Record, pool: Array, newest: int) -> None:
    """Running sums collect rounding error, so they are summed afresh each time the ring comes round."""
    s = source.n
    fill(matrix(pool, source.sum, 1, s), 0.0)
    fill(matrix(pool, source.long_sum, 1, s), 0.0)
    fill(matrix(pool, source.scatter, s, s), 0.0)
    source.window_q = source.long_q = source.lag[0] = source.lag[1] = 0.0
    for age in range(node.window):
        _add_to_window(source, pool, _row(node, source, newest, age), 1.0)
    for age in range(node.long_window):
        _add_to_long_window(source, pool, _row(node, source, newest, age), (source.count - age) & 1, 1.0)


@kernel
def push(node: Record, source: Record, pool: Array, z: Array, nis: float) -> None:
    newest = source.count % ring_size(node)
    source.count += 1
    row, previous = _row(node, source, newest, 0), _row(node, source, newest, 1)
    pool[row + r.RING_T], pool[row + r.RING_NIS], pool[row + r.RING_Q] = node.t, nis, dot(z, z)
    pool[row + r.RING_LAG] = dot(z, vector(pool, previous + r.RING_Z, source.n))
    for i in range(source.n):
        pool[row + r.RING_Z + i] = z[i]
    leaving = _row(node, source, newest, node.window)
    source.past_q += pool[leaving + r.RING_Q]
    if newest == 0:
        _rebuild(node, source, pool, newest)
        return
    _add_to_window(source, pool, row, 1.0)
    _add_to_window(source, pool, leaving, -1.0)
    _add_to_long_window(source, pool, row, source.count & 1, 1.0)
    _add_to_long_window(source, pool, _row(node, source, newest, node.long_window), source.count & 1, -1.0)


@kernel
def note_jump(node: Record, source: Record, pool: Array, factor: float) -> None:
    """Remember when the innovations last leapt from their usual size, `factor`, to a new level and stayed there.

    An outlier falls back at once, and the response to a drift goes on growing; neither is a jump.
    """
    newest = (source.count - 1) % ring_size(node)
    row = _row(node, source, newest, 1)
    nis = pool[row + r.RING_NIS]
    if not nis * source.scale2 > factor * source.radius2 > 0:
        return
    earlier, t = _row(node, source, newest, 2), pool[row + r.RING_T]
    leapt = nis > 10 * pool[earlier + r.RING_NIS] and t - pool[earlier + r.RING_T] <= 2.5 * (node.t - t)
    stayed = 0.25 * nis < pool[_row(node, source, newest, 0) + r.RING_NIS] < 2.25 * nis
    if leapt and stayed and not (source.jumped and t - source.jump_t < node.long_window * source.interval):
        source.jumped, source.jump_t = 1, t


@kernel
def tabulated(test: Record, const: Array, count: int) -> float:
    return at_count(vector(const, test.table, EXACT + NODES), count)


@kernel
def growing_chi2(test: Record, const: Array, count: int, channels: int) -> float:
    dof = count * channels
    return float(test.level * (dof + math.sqrt(2 * dof) * tabulated(test, const, count)))


@kernel
def past_factor(node: Record, source: Record, total: float, epochs: int) -> float:
    """The variance factor of a sum over past epochs, or 0 while that is too short or too still to divide by."""
    if epochs < node.window or total <= 1e-20 * source.radius2:
        return 0.0
    return float(total / (epochs * source.n))


@kernel
def _wishart(node: Record, source: Record, tests: Records, pool: Array, work: Array) -> None:
    s = source.n
    A, scatter = matrix(work, 0, s, s), matrix(pool, source.scatter, s, s)
    total = 0.0
    for i in range(s):
        mean = pool[source.sum + i] / node.window
        for j in range(i + 1):
            A[i, j] = scatter[i, j] - mean * pool[source.sum + j]
            total += A[i, j] if i == j else 2 * A[i, j]
    test = tests[source.first_test + r.WISHART_SUM]
    check(test, max(total, 0.0), test.level, -1, node.t)
    test = tests[source.first_test + r.WISHART_MAX]
    if test.role != r.OFF:
        check(test, largest_eigenvalue(A, vector(work, s * s, s)), test.level, -1, node.t)


@kernel
def test_windows(node: Record, source: Record, tests: Records, const: Array, pool: Array, work: Array) -> None:
    t, first, s = node.t, source.first_test, source.n
    if source.count >= node.window:
        _wishart(node, source, tests, pool, work)
        window_q = max(source.window_q, 0.0)
        test = tests[first + r.REGIONAL_CHI2]
        check(test, window_q, test.level, -1, t)
        test = tests[first + r.LOW_VARIANCE]
        check(test, node.window * s / window_q, test.level, -1, t)
    else:
        for slot in (r.WISHART_SUM, r.WISHART_MAX, r.REGIONAL_CHI2, r.LOW_VARIANCE):
            warm_up(tests[first + slot], t)

    mean, whiteness = tests[first + r.MEAN], tests[first + r.WHITENESS]
    if source.count >= node.long_window:
        total = vector(pool, source.long_sum, s)
        check(mean, dot(total, total) / node.long_window, mean.level, -1, t)
        still = source.long_q <= 1e-12 * source.radius2  # Innovations that stay at zero are not white.
        correlation = 1.0 if still else min(2 * abs(source.lag[source.count & 1]) / source.long_q, 1.0)
        check(whiteness, correlation, whiteness.level, -1, t)
    else:
        warm_up(mean, t)
        warm_up(whiteness, t)

    test = tests[first + r.REGIONAL_F]
    if test.role != r.OFF:
        past = source.count - node.window
        factor = past_factor(node, source, source.past_q, past)
        if factor > 0:
            statistic = max(source.window_q, 0.0) / (node.window * s * factor)
            check(test, statistic, test.level * tabulated(test, const, past), -1, t)
        else:
            warm_up(test, t)
    test = tests[first + r.GLOBAL_CHI2]
    if test.role != r.OFF:
        check(test, source.past_q + source.window_q, growing_chi2(test, const, source.count, s), -1, t)
