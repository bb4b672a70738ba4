"""Wang's tests on single components, of the innovation and of the three groups of residuals.

A bank takes a vector u whose components are each N(0, 1), or NaN where one has no variance and is untestable.
Each of its five tests records the component with the highest ratio.
"""

import math

from navwatch.stats.jit import Array, kernel, matrix, vector
from navwatch.stats.linalg import dot, multiply_transposed, solve_lower

from . import records as r
from .dynamics import process_noise
from .fields import gather, has_shape, is_covariance, is_finite
from .records import Record, Records
from .verdicts import check, warm_up
from .windows import growing_chi2, past_factor, tabulated

# A component's memory: its number of samples, the sums of their squares, and then the window of squares.
COUNT, WINDOW_SUM, TOTAL, SQUARES = range(4)


@kernel
def _remember(node: Record, memory: Array, square: float) -> None:
    position = int(memory[COUNT]) % node.window
    memory[COUNT] += 1
    memory[TOTAL] += square
    memory[WINDOW_SUM] += square - memory[SQUARES + position]
    memory[SQUARES + position] = square
    if position == 0:
        memory[WINDOW_SUM] = 0.0
        for k in range(node.window):
            memory[WINDOW_SUM] += memory[SQUARES + k]


@kernel
def _component_statistic(
    node: Record, source: Record, test: Record, kind: int, u: float, memory: Array, const: Array, before: float
) -> tuple[float, float]:
    """Statistic and threshold; the threshold is 0 while the test warms up."""
    if kind == r.BANK_NORMAL:
        return abs(u), test.level
    if kind == r.BANK_T:
        return (abs(u) / math.sqrt(before), math.sqrt(tabulated(test, const, source.count - 1))) if before else (0, 0)
    if kind == r.BANK_GLOBAL_CHI2:
        return memory[TOTAL], growing_chi2(test, const, int(memory[COUNT]), 1)
    if memory[COUNT] < node.window:
        return 0, 0
    if kind == r.BANK_REGIONAL_CHI2:
        return max(memory[WINDOW_SUM], 0.0), test.level
    past = source.count - node.window
    factor = past_factor(node, source, source.past_q, past)
    if factor == 0:
        return 0, 0
    return max(memory[WINDOW_SUM], 0.0) / (node.window * factor), test.level * tabulated(test, const, past)


@kernel
def test_bank(
    node: Record, source: Record, tests: Records, bank: int, u: Array, const: Array, pool: Array, before: float
) -> None:
    """`before` is the variance factor of all the source's earlier epochs."""
    size = SQUARES + node.window if source.bank_remembers[bank] else 0
    if size:
        for i in range(len(u)):
            if not math.isnan(u[i]):
                _remember(node, vector(pool, source.bank[bank] + i * size, size), min(u[i] * u[i], source.radius2))
    for kind in range(r.BANK_SIZE):
        test = tests[source.first_test + r.FIRST_BANK + bank * r.BANK_SIZE + kind]
        if test.role == r.OFF:
            continue
        worst, worst_statistic, worst_threshold, testable = -1, 0.0, 1.0, False
        for i in range(len(u)):
            if math.isnan(u[i]):
                continue
            testable = True
            memory = vector(pool, source.bank[bank] + i * size, size)
            statistic, threshold = _component_statistic(node, source, test, kind, u[i], memory, const, before)
            if threshold > 0 and statistic * worst_threshold >= worst_statistic * threshold:
                worst, worst_statistic, worst_threshold = i, statistic, threshold
        if worst >= 0:
            check(test, worst_statistic, worst_threshold, worst, node.t)
        else:
            warm_up(test, node.t)
            test.state = r.WARMING_UP if testable else r.UNOBSERVABLE


@kernel
def _residual_gain(
    node: Record, source: Record, bank: int, data: Array, fields: Records, const: Array, G: Array, work: Array
) -> int:
    """Fill the first rows of G, where the group's residual is v = G inverse(S) d. Returns how many; 0 if none."""
    n, s = node.states, source.n
    if bank == r.MEASUREMENT:  # G = -R. The tests are two-sided, so the sign is left out.
        which = source.field + r.F_R
        if fields[which].at < 0 or not has_shape(source, fields, which, s, -1):
            return 0
        gather(data, fields[which], const, G)
        return int(s) if is_covariance(source, which, G, s, False) else 0
    which = source.field + r.F_H
    if n == 0 or fields[which].at < 0 or fields[r.F_Q].at < 0 or (bank == r.STATE and fields[r.F_PRIOR].at < 0):
        return 0
    if not has_shape(source, fields, which, s, n):
        return 0
    if not is_finite(source, which, vector(data, fields[which].at, s * n)):
        return 0
    H, noise = matrix(data, fields[which].at, s, n), matrix(work, 0, n, n)
    rest = vector(work, n * n, len(work) - n * n)
    inputs = process_noise(node, source, data, fields, const, noise, rest)
    if inputs == 0 or not is_finite(source, r.F_B, vector(work, 0, n * n)):
        return 0
    if bank == r.PROCESS:  # G = Q B' H'
        BQ = matrix(rest, 0, n, inputs)
        for i in range(inputs):
            for j in range(s):
                G[i, j] = 0.0
                for k in range(n):
                    G[i, j] += BQ[k, i] * H[j, k]
        return inputs
    P = matrix(rest, 0, n, n)  # G = (P_prior - B Q B') H'
    if not has_shape(source, fields, r.F_PRIOR, n, -1):
        return 0
    gather(data, fields[r.F_PRIOR], const, P)
    if not is_covariance(source, r.F_PRIOR, P, n, False):
        return 0
    for i in range(n):
        for j in range(n):
            P[i, j] -= noise[i, j]
    multiply_transposed(P, H, G)
    return int(n)


@kernel
def standardise(
    node: Record, source: Record, bank: int, data: Array, fields: Records, const: Array, pool: Array, work: Array
) -> int:
    """Put a bank's u in `work`, after the whitened innovation that begins it. Returns its length, which may be 0."""
    s, width = source.n, source.width[bank]
    z, u, L = vector(work, 0, s), vector(work, s, width), matrix(pool, source.L, s, s)
    G = matrix(work, s + width, width, s)
    if bank == r.COMPONENT:
        for i in range(s):
            u[i] = dot(L[i], z) / math.sqrt(dot(L[i], L[i]))
        return int(s)
    used = s + width + width * s
    rows = _residual_gain(node, source, bank, data, fields, const, G, vector(work, used, len(work) - used))
    for i in range(rows):  # With g = inverse(L) G[i]', the residual is g . z and its variance g . g.
        solve_lower(L, G[i])
        variance = dot(G[i], G[i])
        u[i] = dot(G[i], z) / math.sqrt(variance) if 0 < variance < r.HUGE else math.nan
    return rows
