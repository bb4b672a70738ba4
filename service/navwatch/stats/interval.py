"""Bounds on the probability that a scalar CR2 test trips at least once in an interval.

Reference: T. H. Kerr, "False alarm and correct detection probabilities over a time interval for restricted
classes of failure detection algorithms" (1982). C is the covariance of the estimate between checks, the level at
check k is b s[k], and d is the estimate's mean under a failure.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, optimize, special

from navwatch.compiled import Array


def outside(b: ArrayLike, shift: ArrayLike = 0.0) -> Array:
    """The probability that N(shift, 1) leaves (-b, b)."""
    return np.asarray(special.ndtr(np.subtract(shift, b)) + special.ndtr(-np.add(shift, b)))


def kerr_weights(C: Array, s: Array, j: int) -> Array:
    """Kerr's g for check j, scaled to unit variance: the solution of his quadratic program (45) to (47)."""
    sign = np.append(-np.ones(j), 1.0)
    f = np.append(np.zeros(j), 1.0)
    # The last check alone is optimal unless a gradient says otherwise, which it never does for CFAR levels.
    if (s[:j] * (1 + 1e-9) < C[:j, j] * s[j] / C[j, j]).any():
        L = linalg.cholesky(C[: j + 1, : j + 1] * np.outer(sign, sign), lower=True)
        f = optimize.nnls(L.T, linalg.solve_triangular(L, sign * s[: j + 1], lower=True))[0]
    g, used = sign * f, f.nonzero()[0]
    return np.asarray(g / np.sqrt(g[used] @ C[np.ix_(used, used)] @ g[used]))


def kerr_terms(C: Array, s: Array, d: Array) -> tuple[Array, Array]:
    """Each check's eta for b = 1, and its shift under the failure. As in (59), the first check's eta is 1."""
    weights = [kerr_weights(C, s, j) for j in range(len(C))]
    eta = np.array([1.0] + [g @ s[: len(g)] for g in weights[1:]])
    return eta, np.array([g @ d[: len(g)] for g in weights])


def kerr_upper(b: float, eta: Array, shift: ArrayLike = 0.0) -> float:
    """Kerr's upper bound (53), or with shifts (54): the sum of `outside` over the checks. Not capped at 1."""
    return float(outside(b * eta, shift).sum())


def kerr_lower(b: float, snr: ArrayLike = 0.0) -> float:
    """Kerr's lower bound: the probability of the likeliest single check."""
    return float(outside(b, snr).max())


def crossing_upper(b: float, rho: ArrayLike) -> float:
    """An upper bound: the first check's Pfa, plus each later check's chance of passing from inside to outside.

    erfc(b / sqrt 2) + sum of 4 T(b, sqrt((1 - rho) / (1 + rho))), with Owen's T and neighbours' correlation rho.
    """
    r = np.clip(np.abs(rho), 0.0, 1.0)
    return float(outside(b) + 4 * special.owens_t(b, np.sqrt((1 - r) / (1 + r))).sum())


def neighbour_correlation(C: Array) -> Array:
    sigma = np.sqrt(np.diag(C))
    return np.asarray(np.diag(C, 1) / sigma[1:] / sigma[:-1])


def solve_b(bound: Callable[[float], float], probability: float) -> float:
    return float(optimize.brentq(lambda b: bound(b) - probability, 0.0, 40.0, xtol=1e-12))
