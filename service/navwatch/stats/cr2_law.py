"""The exact distribution of the CR2 statistic in one to three dimensions: thresholds, Pfa and Pd.

The statistic is homogeneous of degree two. So along a unit direction u of the whitened difference, the test
trips beyond the radius sqrt(K / g(u)), where g(u) = l(sqrt(mu - 1) u), and each probability is a mean over u.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from navwatch.compiled import Array, entry

from . import cr2
from .linalg import cholesky, invert_lower
from .store import stored

SHEET_SPACING = 0.08  # between the sheets of the threshold table, in log b


def sigmas(pfa: float) -> float:
    """b, such that a normal variable leaves (-b, b) with probability pfa."""
    return float(-special.ndtri(pfa / 2))


@entry
def _canonical(P1: Array, P2: Array, vectors: Array, mu: Array, L1: Array, C: Array) -> bool:
    if not cholesky(P1, L1):
        return False
    invert_lower(L1)
    cr2.canonical(L1, P2, vectors, mu, C)
    return True


def canonical(w: ArrayLike, P1: ArrayLike, P2: ArrayLike) -> tuple[Array, Array]:
    """w in the basis where P1 = I and P2 = diag(mu), and mu."""
    vectors = np.array(w, dtype=float, ndmin=2)
    n = vectors.shape[1]
    mu = np.empty(n)
    first, second = (np.array(P, dtype=float, order="C").reshape(n, n) for P in (P1, P2))
    if not _canonical(first, second, vectors, mu, np.empty((n, n)), np.empty((n, n))):
        raise ValueError("P1 is not positive definite")
    return vectors[0], mu


def statistic(w: ArrayLike, mu: ArrayLike) -> Array:
    """l(w) in the canonical basis. The last axis of each argument is the state; the others broadcast."""
    shape = np.broadcast_shapes(np.shape(w), np.shape(mu))
    first, second = (np.array(np.broadcast_to(a, shape), dtype=float, order="C") for a in (w, mu))
    out = np.empty(shape[:-1])
    cr2.overlaps(first.reshape(-1, shape[-1]), second.reshape(-1, shape[-1]), out.reshape(-1))
    return out


@functools.cache
def _directions(n: int, nodes: int, whole: bool = False) -> tuple[Array, Array]:
    """Directions and weights that average over the unit sphere, or over one orthant. The pole is the first axis."""
    if n == 1:
        return np.array([[1.0], [-1.0]]), np.array([0.5, 0.5])
    count = nodes // 2 if n == 3 and not whole else nodes
    phi = (np.arange(count) + 0.5) / count * (2 * np.pi if whole else np.pi / 2)
    if n == 2:
        return np.column_stack([np.cos(phi), np.sin(phi)]), np.full(count, 1 / count)
    x, weights = np.polynomial.legendre.leggauss(nodes)
    theta = (x + 1) / 2 * (np.pi if whole else np.pi / 2)
    ring = np.sin(theta)
    u = [np.repeat(np.cos(theta), count), np.outer(ring, np.cos(phi)).ravel(), np.outer(ring, np.sin(phi)).ravel()]
    weights = np.repeat(weights * ring, count)
    return np.column_stack(u), weights / weights.sum()


def _along_directions(mu: Array, u: Array) -> Array:
    """g(u) for each direction."""
    return statistic(np.sqrt(mu - 1)[..., None, :] * u, mu[..., None, :])


def _orthant(mu: ArrayLike, nodes: int) -> tuple[int, Array, Array]:
    ratios = -np.sort(-np.array(mu, dtype=float, ndmin=1))
    u, weights = _directions(ratios.shape[-1], nodes)
    return ratios.shape[-1], _along_directions(ratios, u), weights


def _tail(n: int, x: Array) -> tuple[Array, Array]:
    """The chi-square tail and density with n <= 3 degrees of freedom."""
    exponential = np.exp(-x / 2)
    if n == 2:
        return exponential, exponential / 2
    root, density = np.sqrt(x), exponential / math.sqrt(2 * math.pi)
    tail = special.erfc(root / math.sqrt(2))
    return (tail, density / root) if n == 1 else (tail + 2 * root * density, root * density)


def false_alarm_probability(K: float, mu: ArrayLike) -> float:
    """Pfa = the mean over the unit sphere of P(chi-square(n) > K / g(u))."""
    n, g, weights = _orthant(mu, 128)
    return float(_tail(n, K / g)[0] @ weights)


def threshold(pfa: float, mu: ArrayLike, nodes: int = 96) -> Array:
    """The exact K1 for each set of ratios along the last axis of mu."""
    n, g, weights = _orthant(mu, nodes)
    K: Array = g.max(axis=-1) * sigmas(pfa) ** 2  # The strongest direction alone gives a lower bound.
    for _ in range(50):
        tail, density = _tail(n, K[..., None] / g)
        p = tail @ weights
        step = np.log(p / pfa) * p / ((density / g) @ weights)
        K = K + step
        if (np.abs(step) < 1e-7 * K).all():
            break
    return K


class Tables(NamedTuple):
    """The arguments of `cr2.look_up` for one Pfa."""

    b2: float  # b squared, for the Pfa
    lower: Array  # the sheet just below that b
    upper: Array  # the sheet just above it
    part: float  # how far b is from the one to the other, 0 to 1


def threshold_tables(n: int, pfa: float) -> Tables:
    """K1 over every mu, for two or three axes. The sheets lie on one grid in log b, which all models share."""
    b = sigmas(pfa)
    below, part = divmod(math.log(b) / SHEET_SPACING, 1)
    return Tables(b * b, _sheet(n, int(below)), _sheet(n, int(below) + 1), part)


@functools.cache
def _sheet(n: int, number: int) -> Array:
    return stored(f"cr2-{n}-{number}.table", lambda: _work_out_sheet(n, math.exp(number * SHEET_SPACING)))


def _work_out_sheet(n: int, b: float) -> Array:
    """K1 / r1 - b^2, which is 0 on one axis and changes slowly with b. The grid is r1, r2 / r1 and r3 / r2, warped."""
    x, pfa = np.linspace(0, 1, cr2.GRID_NODES), 2 * special.ndtr(-b)
    largest = np.clip(1 - (1 - x) ** 2, 1e-6, 1 - 1e-9)
    fraction = np.maximum(1 - cr2.GRID_KNEE * x / (1 + cr2.GRID_KNEE - x), 1e-4)
    r = np.cumprod(np.stack(np.meshgrid(largest, *[fraction] * (n - 1), indexing="ij"), axis=-1), axis=-1)
    mu = np.maximum(((1 + r) / (1 - r)) ** 2, 1 + 1e-13)
    K = np.stack([threshold(pfa, plane, 32 if n == 2 else 18) for plane in mu])
    return np.ravel(K / r[..., 0] - b * b)


def snr(d: ArrayLike, mu: ArrayLike) -> float:
    """sqrt(d' inverse(P2 - P1) d), with d in the canonical basis."""
    return float(np.linalg.norm(np.asarray(d) / np.sqrt(np.asarray(mu) - 1)))


def detection_probability(K: float, d: ArrayLike, mu: ArrayLike) -> float:
    """The probability that the statistic exceeds K when the estimate's mean has moved by d (canonical basis)."""
    ratios = np.array(mu, dtype=float, ndmin=1)
    mean = np.asarray(d) / np.sqrt(ratios - 1)
    n = len(ratios)
    u, weights = _directions(n, 4096 if n == 2 else 96, whole=True)
    if mean.any():  # Point the pole at the mean, where the integrand peaks.
        u = u @ np.linalg.qr(np.column_stack([mean, np.eye(n)]))[0].T
    radius = np.sqrt(K / _along_directions(ratios, u))
    along = u @ mean
    across = np.exp(-(mean @ mean - along**2) / 2) * weights

    def beyond(start: Array) -> Array:
        """The integral of rho^(n-1) times the normal density along each ray, scaled by the sphere's area."""
        gap = start - along
        tail, density = special.ndtr(-gap), np.exp(-(gap**2) / 2) / math.sqrt(2 * math.pi)
        moments = (tail, density + along * tail, (start + along) * density + (1 + along**2) * tail)
        return np.asarray(moments[n - 1] * (2, math.sqrt(2 * math.pi), 2)[n - 1])

    outside = beyond(radius)
    inside = float((beyond(np.zeros_like(radius)) - outside) @ across)
    return 1 - max(inside, 0.0) if inside < 0.5 else float(outside @ across)
