"""EKF2's bias estimates, from any of its layouts, in rad/s and m/s^2."""

import math
from statistics import median
from typing import Any

from navwatch.recordings.autopilot import series
from navwatch.recordings.autopilot.timeline import Row

from .topics import ULogTopic, ULogTopics

_GYRO_VARIANCE_INDEX = {(24, 24): 10, (24, 23): 9, (25, 24): 9}  # by lengths of `states` and `covariances`
_BIAS_STATES = [f"states[{i}]" for i in range(10, 16)]  # the gyro's three, then the accelerometer's
_COVARIANCES = [f"covariances[{i}]" for i in range(25)]
_BIAS_RATE_FIELDS = ([f"gyro_bias[{i}]" for i in range(3)], [f"gyro_{axis}_bias" for axis in "xyz"])
TOPICS = ("estimator_states", "estimator_status")  # that may hold the states: the first from PX4 1.12
FIELDS = {name: {"n_states", *_BIAS_STATES, *_COVARIANCES[9:16]} for name in TOPICS} | {
    name: {*_BIAS_RATE_FIELDS[0], *_BIAS_RATE_FIELDS[1]} for name in ("estimator_sensor_bias", "sensor_bias")
}
_STEP_REVIEWS = (15, 60)  # counts of paired rows at which the filter step is measured again
_STEP_TOLERANCE = 1.1  # factor by which the step may be out. A new one costs the gyro its references


class Biases:
    """Gives one filter its bias estimates. Up to PX4 1.14 they are logged per filter step: bias = state / step."""

    def __init__(self, ekf: series.Filter, topics: ULogTopics) -> None:
        self._filter, self._topics = ekf, topics
        self._step = 0.0  # s; the filter step, or 1 where the bias is in rad/s already
        self._ratios: list[float] = []  # s; measurements of the step
        self._rows, self._t = 0, -math.inf
        self._last: Row | None = None  # the row that was last paired

    def take(self, topic: ULogTopic, t: float, row: Row) -> None:
        lengths = topic.length("states"), topic.length("covariances")
        first = _GYRO_VARIANCE_INDEX.get(lengths)
        # Other estimators share the topic. Through 1.8 EKF2 leaves n_states unset, and only its innovations tell.
        is_ekf2 = self._topics["ekf2_innovations"].now or row.get("n_states", 0) in (0, 23, 24, 25)
        if first is None or not is_ekf2 or _BIAS_STATES[0] not in row or _COVARIANCES[first] not in row:
            return
        x, P = [row[name] for name in _BIAS_STATES], [row[name] for name in _COVARIANCES[first : first + 6]]
        if not all(P[:3]):
            return
        if lengths == (24, 24):
            # A floor on the accelerometer's variance makes CR2 read tens of sigmas on healthy flights.
            x, P = x[:3], P[:3]
            if self._rows < _STEP_REVIEWS[-1]:
                self._find_step(t, x, P)
            self._filter.estimate(t, [value / self._step for value in x], [value / self._step**2 for value in P])
            return
        accelerometer = [variance if variance > 0 else 0.0 for variance in P[3:]]
        if "accel" not in self._filter.sensors:
            self._declare(self._nominal_step(), accelerometer=all(accelerometer))
        n = 3 * len(self._filter.sensors)
        self._filter.estimate(t, x[:n], (P[:3] + accelerometer)[:n])

    def _declare(self, dt: float, *, accelerometer: bool = False) -> None:
        """Declares the sensors as random walks, with q = (the bias noise parameter)^2 * dt."""
        sensors = {"gyro": series.gyro_sensor(self._setting("EKF2_GYR_B_NOISE", 1e-3) ** 2 * dt)}
        if accelerometer:
            more: dict[str, Any] = {"states": ["accel_x", "accel_y", "accel_z"], "unit": "m/s^2"}
            more["tests"] = {"cr2": "advisory", "cr2_rolling": "advisory"}
            sensors["accel"] = series.gyro_sensor(self._setting("EKF2_ACC_B_NOISE", 3e-3) ** 2 * dt, **more)
        self._filter.declare_sensors(sensors)

    def _setting(self, name: str, default: float) -> float:
        value = self._topics.parameters.get(name, default)
        return float(value) if 0 <= value < 1e6 else default

    def _nominal_step(self) -> float:
        """The filter step in seconds, from EKF2_PREDICT_US, or else from the firmware's age as its topics show it."""
        if target := self._setting("EKF2_PREDICT_US", 0):
            return max(target / 1e6, 1e-3)
        if not self._topics["ekf2_innovations"].now:
            return 0.010
        return 0.008 if "beta_test_ratio" in self._topics["estimator_status"].layout.fields else 0.012

    def _find_step(self, t: float, x: list[float], P: list[float]) -> None:
        """Measures the step as the median ratio of the state to the same bias in rad/s, if another topic has that."""
        topic = self._topics["estimator_sensor_bias"]
        within, self._t = min(abs(t - self._t), 2.0), t  # Or a bias that is settling would be paired too early.
        other = (topic if topic.now else self._topics["sensor_bias"]).nearest(t, within) or {}
        known, is_new, self._last = len(self._ratios), other is not self._last, other
        for fields in _BIAS_RATE_FIELDS if is_new else ():
            ratios = [own / other[field] for own, field in zip(x, fields, strict=True) if other.get(field)]
            self._ratios += [ratio for ratio in ratios if 0 < ratio < math.inf]
        self._rows += len(self._ratios) > known
        if self._step and not (len(self._ratios) > known and self._rows in _STEP_REVIEWS):
            return
        nominal = self._nominal_step()
        if not self._ratios:
            step = 1.0 if max(P) > 2e-5 else nominal  # No bias per step starts out that uncertain.
        elif (step := median(self._ratios)) > 0.1:
            step = 1.0
        elif not 0.002 < step < 0.025 or (not self._step and max(self._ratios) > _STEP_TOLERANCE * min(self._ratios)):
            step = nominal
        if not step / _STEP_TOLERANCE < self._step < step * _STEP_TOLERANCE:
            self._step = step
            self._declare(nominal if step == 1 else step)
