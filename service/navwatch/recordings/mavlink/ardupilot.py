"""ArduPilot's telemetry as one node: the primary core's gyro bias and gate ratios, with the raw gyros as witnesses."""

import math
import re
from typing import Any

import numpy as np

from navwatch.compiled import Array
from navwatch.recordings.ardupilot.sources import GATE_RATIO_SOURCE, SAMPLE_SPACING

from . import imus
from .bias import STARTUP_TIME, WatchedBias
from .clock import Tick
from .frames import Frame
from .vehicle import TIMED_MESSAGES, Autopilot, Listener

_BIAS_SIGMA = 6e-4  # rad/s; assumed of the bias estimate. It is what real copters log in flight
_BIAS_Q = 1e-3**2 * 0.0125  # (rad/s)^2/s; the default EK3_GBIAS_P_NSE squared, times the filter step
_MIN_ESTIMATE_PERIOD = 0.9  # s; so that every rate of telemetry gets the same tests
_RATIO_FIELDS = {  # of EKF_STATUS_REPORT. Despite their names, they are the roots of test ratios
    "gnss_vel": "velocity_variance",
    "gnss_pos": "pos_horiz_variance",
    "baro": "pos_vert_variance",
    "mag": "compass_variance",
    "airspeed": "airspeed_variance",
}
ESSENTIAL = {  # by message: its SRn_ stream, and what is lost without it
    "AHRS": ("EXTRA3", "gyro drift is NOT tested"),
    "EKF_STATUS_REPORT": ("EXTRA3", "the aids are NOT tested"),
    "SYSTEM_TIME": ("EXTRA3", "nothing has a time, or is tested"),
    "RAW_IMU": ("RAW_SENS", "a drifting gyro is hard to tell from a bad aid"),
}
_ASSUMPTIONS = (
    f"Telemetry has no variances, so the gyro's sigma is assumed to be {_BIAS_SIGMA * 1000:g} mrad/s. "
    "Only the primary core is seen, and its aids only by their gate ratios."
)

_NEW_PRIMARY = re.compile(r"(?:EKF\d lane switch |EKF primary changed:)(\d)")  # in STATUSTEXT
_ESTIMATOR = re.compile(r"AHRS: (\w+) active")  # in STATUSTEXT
_ATTITUDE = 1  # EKF_STATUS_REPORT.flags: EKF_ATTITUDE
_NAVIGATING = 1 | 2 | 16  # the same, with EKF_VELOCITY_HORIZ and EKF_POS_HORIZ_ABS
_UNINITIALISED = 1024  # EKF_UNINITIALIZED
_COMPASS = 4  # MAV_SYS_STATUS_SENSOR_3D_MAG
_DCM_TIMEOUT = 10.0  # s of full navigation after which the filter must be back in use, though that text was lost


class ArduPilot(Autopilot):
    FIRMWARE = "ArduPilot"

    def __init__(self, name: str, system: int, component: int, listener: Listener) -> None:
        super().__init__(name, system, component, listener)
        self._sources: dict[str, Any] = {}
        self._begin()

    def _begin(self) -> None:
        self._imus = imus.RawGyros()
        self._bias = WatchedBias(self._imus)
        self._waiting: dict[str, Frame] = {}  # AHRS and EKF_STATUS_REPORT have no time, and take the next that comes
        self._x: Array | None = None  # rad/s; the primary core's gyro bias, which is minus AHRS.omegaI
        self._flags = 0
        self._fallback: float | None = None  # s; when the estimate was last known to be DCM's, and not the filter's
        self._compass_bad = self._compass_flagged = False
        self._estimated = -math.inf  # s; when an epoch last had an estimate

    def missing(self) -> list[str]:
        """The messages that it could use and is not getting. It may have no second or third IMU."""
        wanted = dict.fromkeys([*ESSENTIAL, *imus.MESSAGES])
        timed = not all(map(self.lacks, TIMED_MESSAGES))
        return [kind for kind in wanted if self.lacks(kind) and not (kind == "SYSTEM_TIME" and timed)]

    def _take(self, kind: str, frame: Frame) -> None:
        if kind in ("AHRS", "EKF_STATUS_REPORT"):
            self._waiting[kind] = frame
        elif kind in imus.MESSAGES:
            self._imus.take(imus.MESSAGES.index(kind), frame)
        elif kind == "ATTITUDE" and self._x is not None:
            self._imus.note_rates(np.array([frame.rollspeed, frame.pitchspeed, frame.yawspeed]), self._x)
        elif kind == "SYS_STATUS":
            in_use = frame.onboard_control_sensors_present & frame.onboard_control_sensors_enabled
            self._compass_bad = bool(in_use & ~frame.onboard_control_sensors_health & _COMPASS)
        elif kind == "STATUSTEXT" and self.clock.t is not None:
            if primary := _NEW_PRIMARY.match(frame.text):
                self._bias.change_core(int(primary[1]), self.clock.t)
            elif estimator := _ESTIMATOR.match(frame.text):
                # Every boot begins on DCM, which the flags show by themselves.
                self._fallback = self.clock.t if estimator[1] == "DCM" and self._flags & _ATTITUDE else None

    def _tick(self, t: float, tick: Tick) -> None:
        if tick == "reboot":
            self._begin()
        elif tick == "gap":
            self._waiting.clear()
            self._imus.drop_period()
        if t - self._sent < SAMPLE_SPACING:
            return
        fields: dict[str, Any] = {}
        with np.errstate(all="ignore"):
            if report := self._waiting.pop("EKF_STATUS_REPORT", None):
                fields |= self._ratios(t, report)
            if ahrs := self._waiting.pop("AHRS", None):
                fields |= self._estimate(t, ahrs)
        if witnesses := self._witnesses(t):
            fields["witnesses"] = witnesses
        self._describe()
        self._epoch(t, fields)

    def _ratios(self, t: float, report: Frame) -> dict[str, Any]:
        """Follows the filter's flags, and gives the gate ratios as innovations once it is armed or has started up."""
        self._flags = flags = report.flags
        # A fault can take a running filter's attitude flag down, and that is no reason to forget its past.
        if flags & _UNINITIALISED or (self._bias.waiting and not flags & _ATTITUDE):
            self._bias.restart(t)
        if self._fallback is not None and flags & _NAVIGATING != _NAVIGATING:
            self._fallback = t
        elif self._fallback is not None and t - self._fallback > _DCM_TIMEOUT:
            self._fallback = None
        if not (self.armed or t - self._bias.settling.started >= STARTUP_TIME):
            return {}
        ratios = {name: ratio for name, field in _RATIO_FIELDS.items() if (ratio := getattr(report, field))}
        self._sources |= dict.fromkeys(ratios, GATE_RATIO_SOURCE)
        return {"innovations": {name: {"d": [ratio]} for name, ratio in ratios.items()}} if ratios else {}

    def _estimate(self, t: float, ahrs: Frame) -> dict[str, Any]:
        self._x = -np.array([ahrs.omegaIx, ahrs.omegaIy, ahrs.omegaIz])
        x = self._bias.take(t, self._x) if self._fallback is None else None
        if x is None or t - self._estimated < _MIN_ESTIMATE_PERIOD:
            return {}
        self._estimated, restarted, self._bias.restarted = t, self._bias.restarted, False
        return {"x": x.tolist(), "P": [_BIAS_SIGMA**2] * 3} | ({"reset": True} if restarted else {})

    def _witnesses(self, t: float) -> dict[str, Any]:
        witnesses: dict[str, Any] = {}
        if self._imus.close_period(t) and not self._imus.contradict(self._bias.core):
            difference = self._imus.difference(self._bias.watched)
            witnesses |= {} if difference is None else {"gyro": {"difference": difference.tolist()}}
        flagged = self._compass_bad and self.armed and not self.lacks("SYS_STATUS")
        if flagged or self._compass_flagged:
            self._sources["mag"], self._compass_flagged = GATE_RATIO_SOURCE, flagged
            witnesses["mag"] = {"flagged": flagged}
        return witnesses

    def _describe(self) -> None:
        bias, notes = self._bias, self._tell(self._problems())
        if bias.waiting and not self.lacks("AHRS"):
            notes = [*notes, "Waiting for the gyro's bias estimate to settle; until then drift is NOT tested."]
        if bias.watched != bias.core and not bias.waiting:
            left = f"The autopilot has left IMU{bias.watched + 1}, which is still watched through core {bias.core}."
            notes = [*notes, f"{left} That core's own gyro is NOT tested meanwhile."]
        model = self._gyro_model(round(1 / SAMPLE_SPACING), _BIAS_Q)
        model["sources"] = {name: self._sources[name] for name in _RATIO_FIELDS if name in self._sources}
        model["devices"] = {"gyro": f"IMU{bias.watched + 1}"}
        self._model(self.name, model, [*notes, _ASSUMPTIONS])

    def _problems(self) -> list[str]:
        problems = []
        if missing := [kind for kind in self.missing() if kind in ESSENTIAL]:
            streams = " and ".join(dict.fromkeys(f"SRn_{ESSENTIAL[kind][0]}" for kind in missing))
            problems.append(
                f"Not arriving: {', '.join(missing)}. So {ESSENTIAL[missing[0]][1]}. Set {streams} to 2 or more for "
                "this port (n is its number), or raise the ground station's stream rates"
                + (", or start navwatch with --request-messages." if self.listener.live else ".")
            )
        if self._fallback is not None:
            problems.append("The autopilot has fallen back from its filter to DCM, so gyro drift is NOT tested.")
        return problems
