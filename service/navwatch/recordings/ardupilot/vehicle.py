"""What a DataFlash log says of the vehicle around its cores: parameters, arming, IMUs and other sensors."""

import math
from statistics import median

from navwatch.recordings.autopilot.gyros import Gyros, minus
from navwatch.recordings.autopilot.timeline import RecordStream, Row

MAX_INSTANCES = 8  # of one record: cores, or sensors of a kind
_RATES = ("GyrX", "GyrY", "GyrZ")  # rad/s; of IMU
COLUMNS = {  # that are read here, by record
    "IMU": ("I", *_RATES, "GH"),
    "MAG": ("I", "Health"),
    "GPS": ("I", "Status"),
    "BARO": ("I", "Health", "H"),
    "ARSP": ("I", "Health", "H"),
    "XKT": ("C", "EKFMin", "EKFMax"),
}
_MAX_IMU_SKEW = 0.005  # s; the IMUs are logged in one go
_SENSOR_TIMEOUT = 1.5  # s; with no usable record for this long, a sensor has stopped
_TARGET_STEP = 0.012  # s; the filter step that EKF3 aims for
_STEP_TOLERANCE = 1.1  # factor by which the assumed step may differ from XKT's
_TIMING_RECORDS = 3  # of XKT, whose median is the measured step


class Parameters(dict[str, float]):
    """The first logged value of each parameter."""

    def positive(self, name: str, default: float) -> float:
        return value if 1e-9 < (value := self.get(name, default)) < 1e6 else default


class RecordStreams(dict[tuple[str, int], RecordStream]):
    """By the name of a record, and its instance or core. XKF4 and XKV1 are handled after what they look up."""

    def __missing__(self, key: tuple[str, int]) -> RecordStream:
        name = key[0]
        rank = 2 if name in ("XKF4", "XKV1") else 1 if name.startswith("XK") else 0
        return self.setdefault(key, RecordStream(rank, memory=64 if name in ("XKF1", "XKV1", "XKV2") else 0))


class VehicleState:
    def __init__(self) -> None:
        self.parameters, self.streams, self.gyros = Parameters(), RecordStreams(), Gyros()
        self.armed: bool | None = None  # None until the log says
        self.armed_at = -math.inf  # s; when that last changed
        self.flying: bool | None = None
        self._heard: dict[str, float] = {}  # s; by record, when one last had usable data
        self._steps: list[float] = []
        self._step = 0.0

    @property
    def is_armed(self) -> bool:
        """Whether it is armed. A log begins on arming, which it may not record, unless LOG_DISARMED is set."""
        return not self.parameters.get("LOG_DISARMED") if self.armed is None else self.armed

    def imu_of(self, core: int) -> int | None:
        """The index of a core's IMU. Cores take those of EK3_IMU_MASK in order."""
        imus = [i for i in range(MAX_INSTANCES) if int(self.parameters.get("EK3_IMU_MASK", 3)) >> i & 1]
        return imus[core] if core < len(imus) else None

    def take_imu(self, imu: int, t: float, row: Row) -> None:
        """Notes an IMU's rates less those of the first IMU that is healthy."""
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
        """The filter step in seconds. XKT comes only every 5 s, so at first: the whole loops nearest to the target."""
        if not self._step:
            loop = 1 / min(max(self.parameters.positive("SCHED_LOOP_RATE", 400), 10), 4000)
            self._step = loop * max(round(_TARGET_STEP / loop), 1)
        return self._step


def _rates(row: Row) -> list[float] | None:
    rates = [row.get(axis, 0.0) for axis in _RATES]
    return rates if row.get("GH", 1) and any(rates) else None
