"""How often a sliding window's chi-square statistic crosses its threshold, which is less often than it exceeds.

Each `..._crossing` is the probability that X(k - lag) <= c < X(k) for white innovations, where c is the threshold
that X exceeds with probability pfa. The lag must be shorter than the window.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy import special

from .store import stored_number

Crossing = Callable[[int, int, int, float], float]  # of channels, window, lag and pfa


@functools.cache
def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on (0, 1)."""
    x, weights = np.polynomial.legendre.leggauss(128)
    return (x + 1) / 2, weights / 2


def mean_crossing(channels: int, window: int, lag: int, pfa: float) -> float:
    """Crossing probability of the squared mean. Given X(k), the earlier one is a noncentral chi-square."""
    u, weights = _quadrature()
    c, x, rho2 = special.chdtri(channels, pfa), special.chdtri(channels, pfa * u), (1 - lag / window) ** 2
    return pfa * float(special.chndtr(c / (1 - rho2), channels, rho2 * x / (1 - rho2)) @ weights)


def sum_crossing(channels: int, window: int, lag: int, pfa: float) -> float:
    """Crossing probability of the sum of squares. The part that the two windows share leaves room a below c."""
    u, weights = _quadrature()
    c, own, half = special.chdtri(channels * window, pfa), channels * lag, channels * (window - lag) / 2
    most = min(c, special.chdtri(own, 1e-12 * pfa))
    a = most * np.sin(np.pi * u / 2) ** 2  # Both ends may be singular.
    density = np.exp(special.xlogy(half - 1, (c - a) / 2) - (c - a) / 2 - special.gammaln(half)) / 2
    integrand = density * special.chdtr(own, a) * special.chdtrc(own, a)
    return float(integrand * most * np.pi / 2 * np.sin(np.pi * u) @ weights)


@functools.lru_cache(maxsize=1024)
def pfa_for(crossing: Crossing, channels: int, window: int, lag: int, probability: float) -> float:
    """The pfa at which the statistic crosses with that probability. With no usable lag, the probability itself."""
    if not 0 < lag < window:
        return probability
    name = f"{crossing.__name__}-{channels}-{window}-{lag}"
    return stored_number(name, probability, lambda: _solve(crossing, channels, window, lag, probability))


def _solve(crossing: Crossing, channels: int, window: int, lag: int, probability: float) -> float:
    pfa = probability
    for _ in range(5):  # It rises to the root from below, so it is safe at any step.
        pfa = min(pfa * probability / crossing(channels, window, lag, pfa), 0.5)
    return pfa
