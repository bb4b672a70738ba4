"""Thresholds for the chi-square, F, t, mean and whiteness tests on innovations.

Reference: J.-G. Wang, "Test statistics in Kalman filtering".
"""

import functools
import math

import numpy as np
from scipy import special

from navwatch.compiled import Array, kernel

from .tables import at_count, growing_table

OUTLIER_LEVEL = 1e-9  # innovations beyond this chi-square tail are shrunk to it before they enter a window or a sum


def chi2(dof: float, pfa: float) -> float:
    return float(special.chdtri(dof, pfa))


def low_variance(dof: int, pfa: float) -> float:
    """Threshold on the reciprocal of a variance factor."""
    return float(dof / (2 * special.gammaincinv(dof / 2, pfa)))


def fisher(numerator: float, denominator: Array, pfa: float) -> Array:
    """The upper quantile of F. It is found from the far tail of the beta law, so that 1 - pfa is never formed."""
    x = special.betainccinv(numerator / 2, denominator / 2, pfa)
    rest = special.betaincinv(denominator / 2, numerator / 2, pfa)
    return np.asarray(denominator / numerator * x / np.maximum(rest, 1e-200))


@functools.lru_cache(maxsize=1024)
def fisher_table(numerator: int, channels: int, pfa: float) -> Array:
    """F thresholds by the number of past epochs, each of which gives `channels` degrees of freedom."""
    return growing_table(lambda k: fisher(numerator, channels * k, pfa), chi2(numerator, pfa) / numerator)


@functools.lru_cache(maxsize=1024)
def chi2_table(channels: int, pfa: float) -> Array:
    """Chi-square thresholds by the number of epochs, in standard deviations above the mean."""
    return growing_table(
        lambda k: (special.chdtri(channels * k, pfa) - channels * k) / np.sqrt(2 * channels * k), -special.ndtri(pfa)
    )


@kernel
def chi2_at(table: Array, epochs: int, channels: int) -> float:
    """The chi-square threshold for that many epochs, from a `chi2_table`."""
    dof = epochs * channels
    return dof + math.sqrt(2 * dof) * at_count(table, epochs)


def whiteness(channels: int, window: int, pfa: float) -> float:
    """Threshold on |r|, the correlation within disjoint pairs of neighbouring epochs.

    The sum and the difference of a white pair are independent, so (1 + r) / 2 has a beta law whatever the scale.
    """
    half = channels * (window // 2) / 2
    return float(1 - 2 * special.betaincinv(half, half, pfa / 2))


def mean_allowance(correlation: float, window: int) -> float:
    """How much first-order correlation inflates the variance of a window's mean."""
    lags = np.arange(1, window)
    return float(1 + 2 * ((1 - lags / window) * correlation**lags).sum())


def scatter_allowance(correlation: float, window: float = math.inf) -> float:
    """The most by which first-order correlation can inflate any quadratic form of a window.

    That is the top eigenvalue of the correlation matrix, which its largest row sum bounds.
    """
    return 1 + 2 * correlation * (1 - math.pow(correlation, window / 2)) / (1 - correlation)
