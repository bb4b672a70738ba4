"""Compares the raw gyros in ArduPilot's telemetry. Each message is one instant's reading, in whole mrad/s."""

from collections import deque

import numpy as np

from navwatch.compiled import Array

from .frames import Frame

MESSAGES = ("RAW_IMU", "SCALED_IMU2", "SCALED_IMU3")  # by IMU
_MIN_DIFFERENCE_PERIOD = 0.9  # s
_MAX_SKEW = 0.05  # s; readings further apart than this differ by the vehicle's motion
_GYRO_TIMEOUT = 10.0  # s; a gyro that is silent for this long is no longer waited for
_PERIODS_KEPT = 20  # both the first and the latest
MOVED_RATE = 0.01  # rad/s; a gyro has plainly moved if by more than this, and by more than the sigmas below
_MOVED_SIGMAS = 5.0  # of one difference
_TIME_WRAP = 2**32 / 1e6  # s; of RAW_IMU.time_usec, in older firmware
_MIN_MISMATCH = 0.005  # rad/s; between a gyro and ATTITUDE's rates, to show that they are not its own


class RawGyros:
    def __init__(self) -> None:
        self._latest: dict[int, tuple[float, Array]] = {}  # by IMU, the time and rates of its last reading
        self._samples: dict[int, list[Array]] = {}  # rad/s; this period's readings, less the first gyro's
        self._heard: dict[int, float] = {}  # s; by IMU, when it was last compared
        self._t = -_MIN_DIFFERENCE_PERIOD
        self._rows: deque[dict[int, Array]] = deque(maxlen=_PERIODS_KEPT)  # rad/s; each period's means of those
        self._first: list[dict[int, Array]] = []  # the same, of the first periods
        self._flown: Array | None = None  # rad/s; the raw rates that the autopilot is flying by
        self._mismatch: dict[int, Array] = {}  # rad/s; each gyro's running mean less those

    def take(self, imu: int, frame: Frame) -> None:
        if not (frame.xacc or frame.yacc or frame.zacc):  # The message is sent for a compass alone, too.
            return
        t = frame.time_boot_ms / 1000 if imu else frame.time_usec / 1e6
        raw = np.array([frame.xgyro, frame.ygyro, frame.zgyro]) / 1000
        self._latest[imu] = t, raw
        if self._flown is not None:
            self._mismatch[imu] = 0.95 * self._mismatch.get(imu, np.zeros(3)) + 0.05 * (raw - self._flown)
        if 0 in self._latest:
            for other in [imu] if imu else self._latest.keys() - {0}:
                (t0, first), (t1, rates) = self._latest[0], self._latest[other]
                samples = self._samples.setdefault(other, [])
                if abs((t1 - t0 + _TIME_WRAP / 2) % _TIME_WRAP - _TIME_WRAP / 2) < _MAX_SKEW and len(samples) < 100:
                    samples.append(rates - first)

    def close_period(self, t: float) -> bool:
        """Ends the period if it is due, and says so. Each gyro has its own offset, so it waits for all of them."""
        fresh = {imu: samples for imu, samples in self._samples.items() if samples}
        self._heard = {imu: at for imu, at in self._heard.items() if t - at < _GYRO_TIMEOUT} | dict.fromkeys(fresh, t)
        if t - self._t < _MIN_DIFFERENCE_PERIOD or not fresh or fresh.keys() != self._heard.keys():
            return False
        self._rows.append({0: np.zeros(3)} | {imu: np.mean(samples, axis=0) for imu, samples in fresh.items()})
        self._first += [self._rows[-1]] if len(self._first) < _PERIODS_KEPT else []
        self._t, self._samples = t, {}
        return True

    def drop_period(self) -> None:
        self._samples = {}

    def gyros(self) -> list[int]:
        """The IMUs that are being compared."""
        return [0, *self._heard] if self._heard else []

    def difference(self, own: int) -> Array | None:
        """That gyro minus the median of the others, over the last period."""
        row = self._rows[-1]
        if own not in row:
            return None
        return np.asarray(row[own] - np.median([rates for imu, rates in row.items() if imu != own], axis=0))

    def offset(self, one: int, other: int, periods: int = _PERIODS_KEPT) -> Array | None:
        """One gyro minus another: the median over the latest periods."""
        found = _between(list(self._rows)[-periods:], one, other)
        return np.median(found, axis=0) if len(found) else None

    def has_moved(self, one: int, other: int, share: float = 1.0) -> bool:
        """Whether the two differ plainly, or by that share of it, from how they did at first."""
        first, recent = _between(self._first, one, other), _between(list(self._rows), one, other)
        if min(len(first), len(recent)) < 4:
            return False
        sigma = np.median(np.abs(np.diff(recent, axis=0)), axis=0) / 0.95
        moved = np.abs(np.median(recent[-3:], axis=0) - np.median(first, axis=0))
        return bool((moved > share * np.maximum(MOVED_RATE, _MOVED_SIGMAS * sigma)).any())

    def note_rates(self, rates: Array, bias: Array) -> None:
        """Adds the bias back to ATTITUDE's rates, which are those of the primary core's gyro less its bias."""
        self._flown = rates + bias if np.isfinite([rates, bias]).all() else None

    def contradict(self, primary: int) -> bool:
        """Whether the autopilot is plainly flying by another gyro than that."""
        sizes = {imu: float(np.linalg.norm(unlike)) for imu, unlike in self._mismatch.items()}
        return sizes.get(primary, 0.0) > max(_MIN_MISMATCH, 3 * min(sizes.values(), default=0.0))


def _between(rows: list[dict[int, Array]], one: int, other: int) -> Array:
    return np.array([row[one] - row[other] for row in rows if one in row and other in row])
