"""What happened on an ArduPilot vehicle: its modes, arming, take-offs, landings and warnings."""

import re

from navwatch.recordings.autopilot.timeline import Row
from navwatch.recordings.reading import Mark, OnMark

from .vehicle import VehicleState

COLUMNS = {  # that are read here, by record
    "MODE": ("ModeNum",),
    "ARM": ("ArmState",),
    "EV": ("Id",),
    "STAT": ("isFlying",),
    "ERR": ("Subsys", "ECode"),
    "MSG": ("Message",),
    "VER": ("BU",),
}


def _numbered(names: str) -> dict[float, str]:
    return {number: name.strip() for number, name in enumerate(names.split(",")) if name.strip()}


MODES = {  # by kind of vehicle, then by MODE.ModeNum
    "Copter": _numbered(
        "Stabilize, Acro, AltHold, Auto, Guided, Loiter, RTL, Circle, Position, Land, OF_Loiter, Drift,, Sport, Flip,"
        "AutoTune, PosHold, Brake, Throw, Avoid ADSB, Guided NoGPS, Smart RTL, FlowHold, Follow, ZigZag, SystemID,"
        "Autorotate, Auto RTL, Turtle"
    ),
    "Plane": _numbered(
        "Manual, Circle, Stabilize, Training, Acro, FBWA, FBWB, Cruise, AutoTune,, Auto, RTL, Loiter, Takeoff,"
        "Avoid ADSB, Guided, Initialising, QStabilize, QHover, QLoiter, QLand, QRTL, QAutoTune, QAcro, Thermal,"
        "Loiter to QLand, AutoLand"
    ),
    "Rover": _numbered(
        "Manual, Acro, Learning, Steering, Hold, Loiter, Follow, Simple, Dock, Circle, Auto, RTL, Smart RTL,,, Guided,"
        "Initialising"
    ),
    "Sub": _numbered(
        "Stabilize, Acro, AltHold, Auto, Guided,,, Circle,, Surface,,,,,,, PosHold,,, Manual, Motor detect, SurfTrak"
    ),
    "Tracker": _numbered("Manual, Stop, Scan, Servo test, Guided,,,,,, Auto,,,,,, Initialising"),
    "Blimp": _numbered("Land, Manual, Velocity, Loiter, RTL"),
}  # fmt: skip
_BUILDS = {1: "Rover", 2: "Copter", 3: "Plane", 4: "Tracker", 7: "Sub", 12: "Blimp", 13: "Copter"}  # by VER.BU
_FIRMWARE = re.compile(rf"(?:Ardu|APM:|Antenna)?({'|'.join(MODES)}) V\d")  # the MSG that names the kind of vehicle
_SUBSYSTEMS = _numbered(  # by ERR.Subsys
    ", Main, Radio, Compass, Optical flow, Radio failsafe, Battery failsafe, GPS failsafe, Ground station failsafe,"
    "Fence, Flight mode, GPS, Crash check, Flip, AutoTune, Parachute, EKF check, EKF failsafe, Barometer, CPU,"
    "ADSB failsafe, Terrain, Navigation, Terrain failsafe, EKF primary, Thrust loss, Sensor failsafe, Leak failsafe,"
    "Pilot input, Vibration failsafe, Internal error, Dead reckoning failsafe"
)
_EKF_PRIMARY = 24  # of ERR.Subsys. Its code is no error but a core's number, and a text says the same
_WARNING_WORDS = re.compile(  # MSG has no severity, so its warnings are told by their words
    r"fail(?!safe cleared)|error(?! cleared)|variance(?! cleared)|glitch(?! cleared)|unhealthy|not healthy|anomaly"
    r"|lane switch|primary changed|switching to|stopped aiding|emergency|crash|\blost\b|\bloss\b|\bbad\b|breach|leak"
    r"|\bis (?:low|critical)|inconsistent|vibration comp\w+ on|^(?:pre)?arm:",
    re.IGNORECASE,
)
_ARMING = {10: True, 11: False}  # by EV.Id, whether it is now armed
_FLYING = {28: True, 18: False}  # by EV.Id, whether it is now flying
_MAX_UNNAMED_MODES = 16  # beyond this, they are marked by number


class ArduPilotMarks:
    def __init__(self, mark: OnMark, vehicle: VehicleState) -> None:
        self._mark, self._vehicle = mark, vehicle
        self._kind = ""  # of vehicle: a key of MODES
        self._mode: float | None = None
        self._unnamed: list[tuple[float, float]] = []  # time and number of each mode, until the kind is known

    def take(self, name: str, t: float, row: Row) -> None:
        if name == "MODE" and row.get("ModeNum", self._mode) != self._mode:
            self._mode = row["ModeNum"]
            self._unnamed.append((t, row["ModeNum"]))
        elif name == "VER":
            self._kind = self._kind or _BUILDS.get(row.get("BU", 0), "")
        elif name == "MSG":
            if firmware := _FIRMWARE.match(text := row.get("Message", "")):
                self._kind = firmware[1]
            elif _WARNING_WORDS.search(text):
                self._mark(Mark(t, "warning", text[:256]))
        elif name == "ERR" and row.get("ECode") and row.get("Subsys", _EKF_PRIMARY) != _EKF_PRIMARY:
            subsystem = _SUBSYSTEMS.get(row["Subsys"], f"Subsystem {row['Subsys']:.0f}")
            self._mark(Mark(t, "warning", f"{subsystem}: error {row['ECode']:.0f}"))
        self._arm(t, bool(row["ArmState"]) if "ArmState" in row else _ARMING.get(row.get("Id", 0)))
        self._fly(t, bool(row["isFlying"]) if "isFlying" in row else _FLYING.get(row.get("Id", 0)))
        if self._kind or len(self._unnamed) > _MAX_UNNAMED_MODES:
            self.name_modes()

    def begin(self, t: float) -> None:
        """Marks the arming that began the log, which came too early to be in it."""
        if self._vehicle.is_armed:
            self._arm(t, True)

    def name_modes(self) -> None:
        for t, mode in self._unnamed:
            self._mark(Mark(t, "mode", MODES.get(self._kind, {}).get(mode, f"Mode {mode:.0f}")))
        self._unnamed.clear()

    def _arm(self, t: float, armed: bool | None) -> None:
        if armed not in (None, self._vehicle.armed):
            self._vehicle.armed, self._vehicle.armed_at = armed, t
            self._mark(Mark(t, "armed" if armed else "disarmed"))

    def _fly(self, t: float, flying: bool | None) -> None:
        if flying not in (None, self._vehicle.flying):
            if flying or self._vehicle.flying:
                self._mark(Mark(t, "takeoff" if flying else "landing"))
            self._vehicle.flying = flying
