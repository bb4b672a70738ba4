"""Compares each of PX4's gyros with the selected one, which alone is logged at full rate. Rates are in rad/s."""

import bisect
import cmath
import itertools
import math
from collections import deque
from collections.abc import Collection
from statistics import median

from navwatch.recordings.autopilot.gyros import Gyros, Vector, minus
from navwatch.recordings.autopilot.timeline import Row

from .records import Take, TopicLayout
from .topics import ULogTopics, device, whole

_ANGLE, _MEAN, _RATE = ([f"{name}[{i}]" for i in range(3)] for name in ("delta_angle", "mean_gyro", "gyro_rad"))
NEEDED = {  # by topic, the fields without which it is of no use
    "vehicle_imu": {"gyro_device_id", "delta_angle_dt", *_ANGLE},
    "vehicle_imu_status": {"gyro_device_id", *_MEAN},
}
FIELDS = {name: {"timestamp_sample", *fields} for name, fields in NEEDED.items()}
FIELDS["estimator_selector_status"] = {"gyro_device_id"}

_STATUS_WINDOW = 0.1  # s; over which vehicle_imu_status takes its mean
_MAX_INTERPOLATION_GAP = 0.03  # s; between samples of sensor_combined
_KEPT_SAMPLES = 2048  # of sensor_combined: two seconds at its fastest
_MEANS_PER_REVIEW = 10  # after so many, a gyro's means are weighed against its samples again
_MEANS_KEPT = 60  # over which they are weighed
_ZERO = (0.0, 0.0, 0.0)


def _centre(values: Collection[Vector]) -> list[float]:
    return [median(axis) for axis in zip(*values, strict=True)]


def _scatter(values: Collection[Vector]) -> list[float]:
    """The median absolute deviation on each axis."""
    axes = zip(zip(*values, strict=True), _centre(values), strict=True)
    return [median([abs(value - centre) for value in axis]) for axis, centre in axes]


class _Gyro:
    """Chooses between one gyro's samples (vehicle_imu) and its means (vehicle_imu_status), by a heuristic.

    A sample spans some 5 ms, so vibration hardly averages out. The means are quieter, if they can be used.
    """

    def __init__(self, offset: Vector) -> None:
        self.samples: deque[Vector] = deque(maxlen=2 * _MEANS_KEPT)  # residuals against the selected gyro
        self.uses_means = False
        self.correction: Vector | None = None  # the calibration offset that its means still hold
        self._offset, self._count = offset, 0
        self._means: deque[Vector] = deque(maxlen=_MEANS_KEPT)
        self._residuals: deque[Vector] = deque(maxlen=_MEANS_KEPT)

    def add_mean(self, mean: Vector, residual: Vector) -> None:
        self._means.append(mean)
        self._residuals.append(residual)
        self._count += 1
        if self._count % _MEANS_PER_REVIEW or not self.samples:
            return
        # Some builds leave the mean on the sensor's own axes, so it must be seen to follow the motion.
        scatter = _scatter(self._residuals)
        follows = all(left < 0.7 * moved for left, moved in zip(scatter, _scatter(self._means), strict=True))
        margin = 1.0 if self.uses_means else 2**0.5
        self.uses_means = (follows or self.uses_means) and margin * sum(scatter) < sum(_scatter(self.samples))
        if self.uses_means and self.correction is None:
            # Some builds calibrate the mean and others do not. The samples, which always are, tell which.
            apart = minus(_centre(self._residuals), _centre(self.samples))
            self.correction = self._offset if math.dist(apart, self._offset) < math.hypot(*apart) else _ZERO


class GyroComparison:
    def __init__(self, vehicle: ULogTopics) -> None:
        self._vehicle = vehicle
        self.gyros = Gyros()
        self.count = 0  # of the IMUs that are logged; with one there is nothing to compare
        self._t: list[float] = []  # s; the middle of each of the selected gyro's samples
        self._rates: list[Vector] = []
        self._known: dict[int, _Gyro] = {}  # by device id

    def combined_reader(self, layout: TopicLayout) -> Take | None:
        """Makes the reader of sensor_combined. That topic is most of a log, so it bypasses the timeline."""
        names, fields = layout.select({"timestamp", "gyro_integral_dt", *_RATE})
        if sorted(names) != sorted(["timestamp", "gyro_integral_dt", *_RATE]):
            return None
        stamp, span, first = (names.index(name) for name in ("timestamp", "gyro_integral_dt", _RATE[0]))
        unpack, times, rates = fields.unpack_from, self._t, self._rates

        def take(data: bytes, at: int) -> None:
            if self.count > 1:
                values = unpack(data, at)
                times.append((values[stamp] - values[span] / 2) / 1e6)
                rates.append(values[first : first + 3])
                if len(times) > 2 * _KEPT_SAMPLES:
                    del times[:_KEPT_SAMPLES], rates[:_KEPT_SAMPLES]

        return take

    def take_sample(self, t: float, row: Row) -> None:
        if self.count < 2 or not (dt := row["delta_angle_dt"] / 1e6) > 0:
            return
        number, t = whole(row["gyro_device_id"]), row.get("timestamp_sample", t * 1e6) / 1e6 - dt / 2
        if (selected := self._selected_at(t)) and (gyro := self._gyro(number)):
            residual = minus([row[name] / dt for name in _ANGLE], selected)
            if number == self._selected():
                self.gyros.add(number, t, _ZERO)
            elif math.isfinite(sum(residual)):
                gyro.samples.append(residual)
                if not gyro.uses_means:
                    self.gyros.add(number, t, residual)

    def take_mean(self, t: float, row: Row) -> None:
        number, mean = whole(row["gyro_device_id"]), [row[name] for name in _MEAN]
        if number == self._selected() or not (gyro := self._known.get(number)):
            return
        selected = self._selected_mean(t - _STATUS_WINDOW, t)
        if selected and math.isfinite(sum(residual := minus(mean, selected))):
            if gyro.uses_means:
                self.gyros.add(number, t, minus(residual, gyro.correction or _ZERO))
            gyro.add_mean(mean, residual)

    def _gyro(self, number: int) -> _Gyro | None:
        if number not in self._known and len(self._known) < 8:
            self._known[number] = _Gyro(self._offset(number))
        return self._known.get(number)

    def _selected(self) -> int:
        for name in ("estimator_selector_status", "sensor_selection"):
            if "gyro_device_id" in (row := self._vehicle[name].now):
                return whole(row["gyro_device_id"])
        return device(self._vehicle, "gyro")

    def _offset(self, number: int) -> Vector:
        """A gyro's calibration offset, on the body's axes. Zero unless the board is only yawed."""
        get = self._vehicle.parameters.get
        for i in range(4):
            if get(f"CAL_GYRO{i}_ID") == number:
                rotation = get(f"CAL_GYRO{i}_ROT", -1)
                rotation = get("SENS_BOARD_ROT", 0) if rotation < 0 else rotation
                x, y, z = (get(f"CAL_GYRO{i}_{axis}OFF", 0.0) for axis in "XYZ")
                if 0 <= rotation < 8:  # In steps of 45 degrees.
                    turned = complex(x, y) * cmath.exp(0.25j * math.pi * rotation)
                    return turned.real, turned.imag, z
        return _ZERO

    def _selected_at(self, t: float) -> Vector | None:
        """The selected gyro's rates at a time, by linear interpolation. None in a gap."""
        times, k = self._t, bisect.bisect_left(self._t, t)
        if not (0 < k < len(times) and 0 < times[k] - times[k - 1] < _MAX_INTERPOLATION_GAP):
            return None
        share = (t - times[k - 1]) / (times[k] - times[k - 1])
        return [a + share * (b - a) for a, b in zip(self._rates[k - 1], self._rates[k], strict=True)]

    def _selected_mean(self, start: float, end: float) -> Vector | None:
        """The selected gyro's mean rates between two times, by the trapezium rule. None across a gap."""
        inside = slice(bisect.bisect_left(self._t, start), bisect.bisect_left(self._t, end))
        first, last = self._selected_at(start), self._selected_at(end)
        steps = [b - a for a, b in itertools.pairwise([start, *self._t[inside], end])]
        if not (first and last and max(steps) < _MAX_INTERPOLATION_GAP and start < end):
            return None
        weights = [(a + b) / 2 / (end - start) for a, b in itertools.pairwise([0.0, *steps, 0.0])]
        axes = zip(first, *self._rates[inside], last, strict=True)
        return [sum(weight * rate for weight, rate in zip(weights, axis, strict=True)) for axis in axes]
