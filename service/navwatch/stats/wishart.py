"""Exact thresholds for the two tests on the scatter matrix A of a window of whitened innovations.

The tests are from C. Hajiyev, "Testing the covariance matrix of the innovation sequence in application to
aircraft sensor fault detection". With the window's mean removed, A is Wishart with window - 1 degrees of freedom.
The law of its largest root is M. Chiani's (Journal of Multivariate Analysis 129, 2014).
"""

import functools
import math
from collections.abc import Callable
from typing import Any

from scipy import special

from .store import stored_number


def sum_threshold(channels: int, window: int, pfa: float) -> float:
    return channels * float(special.chdtri(window - 1, pfa))


def sum_level(channels: int, window: int, threshold: float) -> float:
    """The probability that the sum of A's elements exceeds a threshold."""
    return float(special.chdtrc(window - 1, threshold / channels))


def max_level(channels: int, window: int, threshold: float) -> float:
    """The probability that A's largest eigenvalue exceeds a threshold."""
    return _largest_root_tail(channels, window - 1)(threshold)


@functools.lru_cache(maxsize=1024)
def max_threshold(channels: int, window: int, pfa: float) -> float:
    if min(channels, window - 1) == 1:
        return float(special.chdtri(max(channels, window - 1), pfa))
    return stored_number(f"wishart-{channels}-{window}", pfa, lambda: _solve(channels, window, pfa))


def _solve(channels: int, window: int, pfa: float) -> float:
    dof = window - 1
    # One fixed direction of the longer side gives a chi-square variable that the root can only exceed.
    x0 = float(special.chdtri(max(channels, dof), pfa))
    tail = _largest_root_tail(channels, dof)

    def error(x: float) -> float:
        return math.log(max(tail(x), 1e-300) / pfa)

    # Secant steps from above, where the logarithm of the tail is nearly straight.
    x1 = x0 + (math.sqrt(channels) + math.sqrt(dof)) ** 2 - max(channels, dof)
    x0 = 1.01 * x1
    e0, e1 = error(x0), error(x1)
    for _ in range(50):
        if abs(e1) < 1e-9:
            return x1
        x0, x1, e0 = x1, max(x1 - e1 * (x1 - x0) / (e1 - e0), x1 / 2), e1
        e1 = error(x1)
    raise ArithmeticError(f"no Wishart threshold found for {channels} channels, window {window}, pfa {pfa}")


def _largest_root_tail(channels: int, dof: int) -> Callable[[float], float]:
    import mpmath  # A start that finds its thresholds on disk does without it.

    p = min(channels, dof)
    mp = mpmath.mp.clone()  # The shared context is not safe between threads.
    # The Pfaffian cancels about log10(dof) digits for each of its rows.
    mp.dps = 70 + int(p * (1 + math.log10(max(channels, dof))))
    alpha = mp.mpf(abs(channels - dof) - 1) / 2
    gamma: list[Any] = [mp.gamma(alpha + i) if i else None for i in range(p + 1)]

    def regularised(first: Any, count: int, x: Any) -> list[Any]:
        """P(first + i, x) for i = 1..count, at index i. The recurrence runs downwards, where it only adds."""
        if x is None:
            return [mp.one] * (count + 1)
        a = first + count
        values = [mp.gammainc(a, 0, x, regularized=True)]
        term = mp.exp(a * mp.log(x) - x - mp.loggamma(a + 1))
        for i in range(count, 0, -1):
            term *= (first + i) / x
            values.append(values[-1] + term)
        return values[::-1]

    weight: list[Any] = [mp.gamma(2 * alpha + i) / mp.power(2, 2 * alpha + i) if i > 1 else None for i in range(2 * p)]

    def pfaffian(x: Any) -> Any:
        r = regularised(alpha, p, None if x is None else x / 2)
        q = regularised(2 * alpha, 2 * p - 1, x)
        size = p + p % 2
        a = [[mp.zero] * size for _ in range(size)]
        for i in range(1, p + 1):
            b = r[i] ** 2 / 2
            for j in range(i, p):
                b -= weight[i + j] * q[i + j] / (gamma[i] * gamma[j + 1])
                a[i - 1][j] = r[i] * r[j + 1] - 2 * b
            if p % 2:
                a[i - 1][p] = r[i]
        return _pfaffian(a)

    whole = pfaffian(None)
    return lambda x: float(1 - pfaffian(mp.mpf(x)) / whole)


def _pfaffian(a: list[list[Any]]) -> Any:
    """The Pfaffian of the skew-symmetric matrix with this upper triangle, by eliminating two rows at a time."""
    product = 1
    for k in range(0, len(a), 2):
        pivot = a[k][k + 1]
        product *= pivot
        for i in range(k + 2, len(a)):
            first, second = a[k][i] / pivot, a[k + 1][i] / pivot
            for j in range(i + 1, len(a)):
                a[i][j] += second * a[k][j] - first * a[k + 1][j]
    return product
