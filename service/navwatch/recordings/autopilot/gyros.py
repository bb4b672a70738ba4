"""Compares the raw gyros of one vehicle."""

from collections import deque
from collections.abc import Sequence
from statistics import median

DIFFERENCE_PERIOD = 1.0  # s; between the differences that a node reports
_MAX_GYROS = 8  # bounds the memory that a damaged log can take
_MAX_SAMPLES = 4096  # kept for each gyro

Vector = Sequence[float]


def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


class Gyros:
    """Keeps each gyro's residual: its rates, in rad/s, less those of one common gyro at the same moment.

    That takes out the vehicle's motion, which the gyros sample at different moments.
    """

    def __init__(self) -> None:
        self._residuals: dict[float, deque[tuple[float, Vector]]] = {}

    def add(self, gyro: float, t: float, residual: Vector) -> None:
        if gyro not in self._residuals and len(self._residuals) < _MAX_GYROS:
            self._residuals[gyro] = deque(maxlen=_MAX_SAMPLES)
        if (samples := self._residuals.get(gyro)) is not None and abs(sum(residual)) < 1e3:
            samples.append((t, residual))
            while abs(t - samples[0][0]) > 4 * DIFFERENCE_PERIOD:
                samples.popleft()

    def difference(self, own: float | None, since: float, t: float) -> list[float] | None:
        """Gyro `own`'s mean minus the median of the others' means, between those times but over two periods at most."""
        if len(self._residuals) < 2:
            return None
        since, means = max(since, t - 2 * DIFFERENCE_PERIOD), {}
        for gyro, samples in self._residuals.items():
            if recent := [residual for at, residual in samples if since < at <= t]:
                means[gyro] = [sum(axis) / len(recent) for axis in zip(*recent, strict=True)]
            elif samples and samples[-1][0] >= t - 2 * DIFFERENCE_PERIOD:
                return None  # Each gyro has its own offset, so one is left out only once it has ended.
        if own not in means or len(means) < 2:
            return None
        mine = means.pop(own)
        return list(minus(mine, [median(axis) for axis in zip(*means.values(), strict=True)]))
