"""One core of EKF3: its gyro bias, and ArduPilot's own fault flags on its compass and gyro."""

import math

from navwatch.recordings.autopilot import series
from navwatch.recordings.autopilot.timeline import Row

from .sources import CoreSources
from .vehicle import VehicleState

COLUMNS = {"XKF1": ("C", "GX", "GY", "GZ"), "XKV1": ("C", "V10", "V11"), "XKV2": ("C", "V12")}  # read here
_DROPPED_COMPASS_FLAG_TIME = 5.0  # s; how long a core's compass is flagged once the core has left it for another
_COMPASS_AFFINITY = 4  # bit mask of EK3_AFFINITY
_COMPASS_YAW = (1, 3)  # of EK3_SRCn_YAW: the compass, and GNSS with the compass to fall back on
_COMPASS_USE = {0: "COMPASS_USE", 1: "COMPASS_USE2", 2: "COMPASS_USE3"}  # parameters, by XKFS.MI
# the gyro has most of the false-alarm budget. The sources' variances are only stand-ins, and need the margin
_BUDGET_SHARES = {"cr2": 200.0, "cr2_rolling": 200.0}
_VARIANCE_CATCH_UP = 0.5  # share of the process noise by which a variance may grow towards a new primary's


class Core:
    def __init__(self, ekf: series.Filter, vehicle: VehicleState, number: int) -> None:
        self.filter, self._vehicle, self._number = ekf, vehicle, number
        self._sources = CoreSources(ekf, vehicle, number)
        self._imu = vehicle.imu_of(number)
        if self._imu is not None:
            ekf.note_device("gyro", f"IMU{self._imu + 1}")
        self._compass: float | None = None  # its index, from XKFS.MI
        self._uses_compass = False  # XKFS names one even where there is none, or yaw comes from elsewhere
        self._dropped = -math.inf  # s; when it last left a compass
        self._lender: float | None = None  # the core whose variances it last took
        self._P: list[float] = []  # (rad/s)^2; the last variances given
        self._t = -math.inf  # s; their time
        self._behind = [False] * 3  # by axis, whether the variance is still catching up

    def take_status(self, t: float, row: Row) -> None:
        """Takes a row of XKF4: brings the flags up to date, then samples the sources."""
        vehicle = self._vehicle
        self._follow_compass(t)
        flagged = set()
        imu = {} if self._imu is None else vehicle.streams["IMU", self._imu].now
        if self.filter.sensors and vehicle.is_armed and imu.get("GH") == 0:
            flagged.add("gyro")
        silent = self._uses_compass and vehicle.streams["MAG", int(self._compass or 0)].now.get("Health") == 0
        if 0 <= t - self._dropped < _DROPPED_COMPASS_FLAG_TIME or (silent and vehicle.is_armed):
            flagged.add(self._sources.compass())
        self.filter.flag(t, flagged)
        self.filter.witnesses.at_rest = not vehicle.is_armed or vehicle.flying is False
        self._sources.take(t, row)

    def _follow_compass(self, t: float) -> None:
        index, get = self._vehicle.streams["XKFS", self._number].now.get("MI"), self._vehicle.parameters.get
        if index == self._compass or index is None:
            return
        returned = index == self._number and int(get("EK3_AFFINITY", 0)) & _COMPASS_AFFINITY
        if self._uses_compass and self._vehicle.is_armed and not returned:
            self._dropped = t
        self._compass, self._uses_compass = index, False
        yaw = [get("EK3_SRC1_YAW", 1), get("EK3_SRC2_YAW"), get("EK3_SRC3_YAW")]
        if index in _COMPASS_USE and get("COMPASS_ENABLE", 1) and any(source in _COMPASS_YAW for source in yaw):
            identity = get(f"COMPASS_PRIO{index + 1:.0f}_ID", index + 1)
            if identity and get(_COMPASS_USE[index], 1):
                self._uses_compass = True
                self.filter.note_device("compass", f"{identity:.0f}")

    def take_variances(self, t: float, lender: float, per_step: list[float]) -> None:
        """Gives the core's estimate, with P = per_step / dt^2, where `per_step` is in (radians per step) squared.

        Only the primary's variances are logged. The cores are alike, so each borrows those.
        """
        streams = self._vehicle.streams
        bias = streams["XKF1", self._number].nearest(t, 1.0)
        starting = lender != self._number and streams["XKF4", self._number].now.get("SS", 1) % 2 == 0
        if not bias or starting or not all(axis in bias for axis in ("GX", "GY", "GZ")):
            return
        dt = self._vehicle.step
        q = self._vehicle.parameters.positive("EK3_GBIAS_P_NSE", 1e-3) ** 2 * dt
        gyro = series.gyro_sensor(q, resolution=math.radians(0.01), shares=_BUDGET_SHARES)
        self.filter.declare_sensors({"gyro": gyro})
        P = [variance / dt**2 for variance in per_step]
        # A variance that leapt to a new primary's would pass for a reset, and cost the gyro its references.
        if self._P and t > self._t and (lender != self._lender or any(self._behind)):
            most = [before + _VARIANCE_CATCH_UP * q * (t - self._t) for before in self._P]
            lagging = [behind or lender != self._lender for behind in self._behind]
            self._behind = [lagging[i] and most[i] < P[i] < 10 * most[i] for i in range(3)]
            P = [most[i] if self._behind[i] else P[i] for i in range(3)]
        self._lender, self._P, self._t = lender, P, t
        self.filter.estimate(t, [math.radians(bias[axis]) for axis in ("GX", "GY", "GZ")], P)
