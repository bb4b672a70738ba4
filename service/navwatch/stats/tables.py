"""Interpolation in precomputed threshold tables."""

import math
from collections.abc import Callable

import numpy as np

from navwatch.compiled import Array, kernel

MAX_EXACT_COUNT = 32  # a growing table is exact up to this count, and interpolates in 1 / sqrt(count) beyond
INTERPOLATION_NODES = 49  # in that part


@kernel
def cubic_weights(x: float, nodes: int) -> tuple[int, tuple[float, float, float, float]]:
    """The first of four nodes around x on an even grid over [0, 1], and their Lagrange weights."""
    position = x * (nodes - 1)
    first = min(int(position) - 1, nodes - 4) if 1 < position < nodes else 0
    u = position - first
    a, b, c = u - 1, u - 2, u - 3
    return first, (a * b * c * (-1 / 6), u * b * c * 0.5, u * a * c * -0.5, u * a * b * (1 / 6))


@kernel
def weighted_sum(table: Array, first: int, weights: tuple[float, float, float, float]) -> float:
    at = max(first, 0)  # The compiler can then leave out its care for negative indices.
    a, b, c, d = weights
    return float(a * table[at] + b * table[at + 1] + (c * table[at + 2] + d * table[at + 3]))


def growing_table(function: Callable[[Array], Array], limit: float) -> Array:
    """Tabulate a function of a count of past epochs, which tends to `limit` as the count grows."""
    x = np.linspace(0, 1, INTERPOLATION_NODES)[1:]
    return np.concatenate([function(np.arange(1.0, MAX_EXACT_COUNT + 1)), [limit], function(MAX_EXACT_COUNT / x**2)])


@kernel
def at_count(table: Array, count: float) -> float:
    if count <= MAX_EXACT_COUNT:
        return float(table[int(count) - 1])
    first, weights = cubic_weights(math.sqrt(MAX_EXACT_COUNT / count), INTERPOLATION_NODES)
    return weighted_sum(table, MAX_EXACT_COUNT + first, weights)
