"""The papers' formulas as they are printed, for comparison only. The monitor uses none of this."""

import math

import numpy as np
from scipy import optimize, special

from navwatch.compiled import Array

from .cr2_law import sigmas

KERR_C = np.array([[2.0, 1, 1], [1, 3, 2], [1, 2, 4]])  # the covariance in the example of Kerr (1982), (67)
KERR_S = np.array([1.0, 3, 4])  # its levels. They are not the root of C's diagonal, so it cannot be simulated


def fixed_point(w: Array, mu: Array, steps: int = 30) -> tuple[float, float]:
    """The statistic and its multiplier by Kerr (1977), (34), from 0.75. Canonical basis."""
    multiplier = 0.75
    for _ in range(steps):
        A = (1 - multiplier) * mu + multiplier
        multiplier = 1 / (1 + float(((w / A) ** 2).sum() / (w * w / A).sum()))
    return multiplier * (1 - multiplier) * float((w * w / ((1 - multiplier) * mu + multiplier)).sum()), multiplier


def squared_ratio_threshold(pfa: float, mu: float) -> float:
    """Kerr (1982), (16): K1 = b^2 r^2, where it should be b^2 r."""
    return (sigmas(pfa) * (math.sqrt(mu) - 1) / (math.sqrt(mu) + 1)) ** 2


def series_threshold(pfa: float, mu: Array, multiplier: float, terms: int | None = 6) -> float:
    """The 2-D threshold from Kerr's weighted chi-square, which holds the multiplier fixed.

    Six terms give his quintic, (30) and (51). With None it is his integral (26) uncut.
    """
    a1, a2 = np.sort(multiplier * (1 - multiplier) * (mu - 1) / ((1 - multiplier) * mu + multiplier))
    b, C = (a2 - a1) / (2 * a1 * a2), (a2 + a1) / (2 * a1 * a2)
    sine = np.sin((np.arange(8192) + 0.5) * 2 * np.pi / 8192)
    weight = 1 / (C + b * sine)
    weight /= weight.sum()

    def level(K: float) -> float:
        if terms is None:
            return float(np.exp(-(C + b * sine) * K / 2) @ weight)
        series = sum((-b * K / 2 * sine) ** i / math.factorial(i) for i in range(terms))
        return float(math.exp(-K * C / 2) * (series * weight).sum())

    return float(optimize.brentq(lambda K: level(K) - pfa, 0.0, 4 * a2 * (10 - math.log(pfa))))


def hajiyev_max_threshold(window: int, alpha: float) -> float:
    """Hajiyev's threshold (15), which takes the largest eigenvalue for a chi-square variable."""
    return float(special.chdtri(window, alpha))


def hajiyev_sum_threshold(channels: int, window: int, alpha: float) -> float:
    """Hajiyev's threshold (10), with as many degrees of freedom as samples, although the mean was removed."""
    return channels * float(special.chdtri(window, alpha))


def swapped_f_level(numerator: float, denominator: float, alpha: float) -> float:
    """The true level of Wang's (80), which turns a ratio below 1 over and tests that at alpha too."""
    below_one = float(special.fdtr(numerator, denominator, 1.0))
    return min(alpha, 1 - below_one) + min(alpha, below_one)
