"""Kerr's two-confidence-region statistic, and the look-up of its threshold.

Reference: T. H. Kerr, "Real-time failure detection: a nonlinear optimization problem that yields a two-ellipsoid
overlap test" (1977). All work is done in the basis where P1 = I and P2 = diag(mu), which is free of units.
"""

import math

from navwatch.compiled import Array, entry, kernel

from .linalg import diagonalise
from .tables import cubic_weights, weighted_sum

MU_FLOOR = 1.02  # on P2 / P1. Without it, rounding alone would trip a filter that has learnt nothing
GRID_NODES = 21  # along each axis of a threshold table
GRID_KNEE = 0.3  # crowds the grid where two ratios are close, since K1 passes from one axis to the other there


@kernel
def canonical(W: Array, P2: Array, vectors: Array, mu: Array, C: Array) -> bool:
    """Find mu, floored, and carry each row of `vectors` into the canonical basis. False if all mu are at the floor.

    W is the inverse of the Cholesky factor of P1, and C is workspace of the same size.
    """
    n = len(W)
    for i in range(n):  # C = W P2 W', with mu holding row i of W P2.
        for j in range(i + 1):
            total = 0.0
            for k in range(i + 1):
                total += W[i, k] * P2[k, j]
            mu[j] = total
        for j in range(i + 1):
            total = 0.0
            for k in range(j + 1):
                total += mu[k] * W[j, k]
            C[i, j] = C[j, i] = total
    for v in range(len(vectors)):
        for i in range(n - 1, -1, -1):
            total = 0.0
            for k in range(i + 1):
                total += W[i, k] * vectors[v, k]
            vectors[v, i] = total
    diagonalise(C, vectors)
    observable = False
    for i in range(n):
        observable = observable or C[i, i] > MU_FLOOR
        mu[i] = max(C[i, i], MU_FLOOR)
    return observable


@kernel
def overlap(w: Array, mu: Array) -> float:
    """Kerr's statistic l(w) = max over 0 < lambda < 1 of lambda (1 - lambda) w' inverse((1 - lambda) P2 + lambda P1) w.

    Found by safeguarded Newton steps on s = lambda / (1 - lambda). Each axis alone gives sqrt(mu), so those bracket it.
    """
    low, high, s, total = math.inf, 0.0, 0.0, 0.0
    for i in range(len(mu)):
        root = math.sqrt(mu[i])
        low, high = min(low, root), max(high, root)
        weight = (w[i] / (mu[i] + root)) ** 2
        s += weight * root
        total += weight
    if total == 0:
        return 0.0
    s /= total
    for _ in range(60):
        g, slope = 0.0, 0.0
        for i in range(len(mu)):
            inverse = 1 / (mu[i] + s)
            weight = (w[i] * inverse) ** 2
            g += weight * (mu[i] - s * s)
            slope += weight * mu[i] * inverse
        step = g / (2 * (1 + s) * slope)
        if not abs(step) > 1e-3 * s:  # The root is then good to about 1e-6, and the maximum to the square of that.
            s += step
            break
        if g > 0:
            low = s
        else:
            high = s
        s = s + step if low < s + step < high else math.sqrt(low * high)
    total = 0.0
    for i in range(len(mu)):
        total += w[i] * w[i] / (mu[i] + s)
    return total * s / (1 + s)


@entry
def overlaps(w: Array, mu: Array, out: Array) -> None:
    """`overlap` for each row of w and mu."""
    for k in range(len(w)):
        out[k] = overlap(w[k], mu[k])


@kernel
def gain_ratio(mu: float) -> float:
    """r = (sqrt(P2) - sqrt(P1)) / (sqrt(P2) + sqrt(P1)). In one dimension K1 = b^2 r."""
    return 1 - 2 / (math.sqrt(mu) + 1)


@kernel
def _closeness(smaller: float, larger: float) -> float:
    gap = larger - smaller
    return gap * (1 + GRID_KNEE) / (gap + GRID_KNEE * larger)


@kernel
def look_up(b2: float, lower: Array, upper: Array, part: float, mu: Array) -> float:
    """The threshold K1 for two or three axes, by cubic interpolation in `cr2_law.threshold_tables`."""
    n = len(mu)
    r1, r2, r3 = gain_ratio(mu[0]), gain_ratio(mu[1]), gain_ratio(mu[2]) if n == 3 else 0.0
    r1, r2, r3 = max(r1, r2, r3), max(min(r1, r2), min(max(r1, r2), r3)), min(r1, r2, r3)
    i, a = cubic_weights(1 - math.sqrt(1 - r1), GRID_NODES)
    j, b = cubic_weights(_closeness(r2, r1), GRID_NODES)
    k, c = cubic_weights(_closeness(r3, r2), GRID_NODES) if n == 3 else (0, a)
    corner, below, above = (i * GRID_NODES + j) * (GRID_NODES if n == 3 else 1) + k, 0.0, 0.0
    for p in range(4):
        if n == 2:
            below += a[p] * weighted_sum(lower, corner + p * GRID_NODES, b)
            above += a[p] * weighted_sum(upper, corner + p * GRID_NODES, b)
        for q in range(4 if n == 3 else 0):
            below += a[p] * b[q] * weighted_sum(lower, corner + (p * GRID_NODES + q) * GRID_NODES, c)
            above += a[p] * b[q] * weighted_sum(upper, corner + (p * GRID_NODES + q) * GRID_NODES, c)
    return r1 * (b2 + below + part * (above - below))
