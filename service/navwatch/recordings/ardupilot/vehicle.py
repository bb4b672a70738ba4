"""What a DataFlash log says of the vehicle around its cores: parameters, arming, IMUs and other sensors."""

import math
from statistics import median

from navwatch.recordings.autopilot.gyros import Gyros, minus
from navwatch.recordings.autopilot.timeline import RecordStream, Row

MAX_INSTANCES = 8
"""Instances of one record."""
_RATES = ("GyrX", "GyrY", "GyrZ")
COLUMNS = {
    "IMU": ("I", *_RATES, "GH"),
    "MAG": ("I", "Health"),
    "GPS": ("I", "Status"),
    "BARO": ("I", "Health", "H"),
    "ARSP": ("I", "Health", "H"),
    "XKT": ("C", "EKFMin", "EKFMax"),
}
_MAX_IMU_SKEW = 0.005
"""The IMUs are logged in one go."""
_SENSOR_TIMEOUT = 1.5
"""Seconds without a usable record, after which a sensor has stopped."""
_TARGET_STEP, _STEP_TOLERANCE, _TIMING_RECORDS = 0.012, 1.1, 3


class Parameters(dict[str, float]):
    """The first value of each."""

    def positive(self, name: str, default: float) -> float:
        return value if 1e-9 < (value := self.get(name, default)) < 1e6 else default


class RecordStreams(dict[tuple[str, int], RecordStream]):
    """By the name of a record, and its instance or core."""

    def __missing__(self, key: tuple[str, int]) -> RecordStream:
        name = key[0]
        rank = 2 if name in ("XKF4", "XKV1") else 1 if name.startswith("XK") else 0
        return self.setdefault(key, RecordStream(rank, memory=64 if name in ("XKF1", "XKV1", "XKV2") else 0))


class VehicleState:
    def __init__(self) -> None:
        self.parameters, self.streams, self.gyros = Parameters(), RecordStreams(), Gyros()
        self.armed: bool | None = None
        self.armed_at = -math.inf
        """When that last changed."""
        self.flying: bool | None = None
        self._heard: dict[str, float] = {}
        self._steps: list[float] = []
        self._step = 0.0

    @property
    def is_armed(self) -> bool:
        """A log begins on arming, which it may not record, unless LOG_DISARMED is set."""
        return not self.parameters.get("LOG_DISARMED") if self.armed is None else self.armed

    def imu_of(self, core: int) -> int | None:
        """Cores take the IMUs of EK3_IMU_MASK in order."""
        imus = [i for i in range(MAX_INSTANCES) if int(self.parameters.get("EK3_IMU_MASK", 3)) >> i & 1]
        return imus[core] if core < len(imus) else None

    def take_imu(self, imu: int, t: float, row: Row) -> None:
        """Each is compared with the first that is sound."""
        if rates := _rates(row):
            for other in range(imu + 1):
                stream = self.streams["IMU", other]
                if t - stream.t < _MAX_IMU_SKEW and (reference := _rates(stream.now)):
                    return self.gyros.add(imu, t, minus(rates, reference))

    def hear(self, name: str, t: float, row: Row) -> None:
        if row.get("Status", 3) >= 3 and row.get("Health", row.get("H", 1)):
            self._heard[name] = t
        else:
            self._heard.setdefault(name, -math.inf)

    def delivers(self, name: str, t: float) -> bool | None:
        """Whether any sensor of a kind is giving usable data. None if they are not logged."""
        return t - self._heard[name] < _SENSOR_TIMEOUT if name in self._heard else None

    def take_timing(self, _: float, row: Row) -> None:
        step = (row.get("EKFMin", 0.0) + row.get("EKFMax", 0.0)) / 2
        if 0.001 < step < 0.1 and len(self._steps) < _TIMING_RECORDS:
            self._steps.append(step)
            seen = median(self._steps)
            if len(self._steps) == _TIMING_RECORDS and not seen / _STEP_TOLERANCE < self.step < seen * _STEP_TOLERANCE:
                self._step = seen

    @property
    def step(self) -> float:
        """The filter's. XKT comes only every five seconds, so at first it is the whole loops nearest to its target."""
        if not self._step:
            loop = 1 / min(max(self.parameters.positive("SCHED_LOOP_RATE", 400), 10), 4000)
            self._step = loop * max(round(_TARGET_STEP / loop), 1)
        return self._step


def _rates(row: Row) -> list[float] | None:
    rates = [row.get(axis, 0.0) for axis in _RATES]
    return rates if row.get("GH", 1) and any(rates) else None
