"""EKF3's aiding sources. It logs their innovations and its gates' ratios, but no variances.

A noise parameter's square is a floor on S, and stands in for it wherever the ratio does not show S to be otherwise.
"""

import math
import random
from typing import Any, NamedTuple

from navwatch.recordings.autopilot.series import SOURCE_ROLES, Filter
from navwatch.recordings.autopilot.timeline import Row

from .vehicle import VehicleState

GATE_LIMIT = 1.25  # on the root of a gate's test ratio. The filter rejects above 1, but a healthy flight has sat at 1.1
SAMPLE_SPACING = 0.19  # s; values are held between fusions, and so far apart one outlier cannot count three times
_RATIO_STEP = 0.01  # to which XKF4's ratios are truncated
_CHANCE_REPEAT_STEPS = 30  # an innovation of fewer truncation steps may repeat by chance, while its sensor has data
_MAX_REPEAT_TIME = 20.0  # s; how long it may
_CONSTANT_POSITION = 1 << 7  # bit mask of XKF4.SS
_USING_GPS = 1 << 13  # bit mask of XKF4.SS
_YAW_FUSION, _FIELD_FUSION = 1, 2  # of XKFS.MAG_FUSION


class Ekf3Aid(NamedTuple):
    """One quantity that EKF3 fuses. Lists of names are separated by spaces."""

    channels: str
    columns: str  # of XKF3, which hold the innovation
    step: float  # in a column's unit; to which it is truncated
    scale: float  # from a column's unit to `unit`
    unit: str
    ratio: str  # the column of XKF4 that holds the root of its test ratio
    gate: tuple[str, float]  # hundredths of a sigma; a parameter, less its `EK3_`, and its default
    choice: str  # the end of the EK3_SRCn_ parameter that chooses its sensor
    kinds: dict[int, "AidSensor"]  # by that parameter's value; the first is the default


class AidSensor(NamedTuple):
    """A sensor that can measure such a quantity."""

    name: str  # of the source
    noise: tuple[tuple[str, float], ...]  # in the aid's unit; by channel, a sigma's parameter and its default
    record: str = ""  # the record that shows whether the sensor has data


_VELOCITY = (("VELNE_M_NSE", 0.3), ("VELNE_M_NSE", 0.3), ("VELD_M_NSE", 0.5))  # m/s
_POSITION = (("POSNE_M_NSE", 0.5),) * 2  # m
_YAW = (("YAW_M_NSE", 0.5),)  # rad
_FIELD, _HEADING = AidSensor("mag", (("MAG_M_NSE", 0.05),) * 3, "MAG"), AidSensor("mag_heading", _YAW, "MAG")
_GNSS_YAW = AidSensor("gnss_yaw", _YAW, "GPS")

AIDS = [
    Ekf3Aid("n e d", "IVN IVE IVD", 0.01, 1, "m/s", "SV", ("VEL_I_GATE", 500), "VELXY",
        {3: AidSensor("gnss_vel", _VELOCITY, "GPS"), 6: AidSensor("vision_vel", _VELOCITY)}),
    Ekf3Aid("n e", "IPN IPE", 0.01, 1, "m", "SP", ("POS_I_GATE", 500), "POSXY",
        {3: AidSensor("gnss_pos", _POSITION, "GPS"), 4: AidSensor("beacon", _POSITION),
         6: AidSensor("vision_pos", _POSITION)}),
    Ekf3Aid("d", "IPD", 0.01, 1, "m", "SH", ("HGT_I_GATE", 500), "POSZ",
        {1: AidSensor("baro", (("ALT_M_NSE", 2.0),), "BARO"), 2: AidSensor("range", (("RNG_M_NSE", 0.5),)),
         3: AidSensor("gnss_hgt", _POSITION[:1], "GPS"), 4: AidSensor("beacon_hgt", (("BCN_M_NSE", 1.0),)),
         6: AidSensor("vision_hgt", _POSITION[:1])}),
    Ekf3Aid("x y z", "IMX IMY IMZ", 1, 1e-3, "gauss", "SM", ("MAG_I_GATE", 300), "YAW", {1: _FIELD, 3: _FIELD}),
    Ekf3Aid("yaw", "IYAW", 0.01, math.pi / 180, "rad", "SM", ("YAW_I_GATE", 300), "YAW",
        {1: _HEADING, 2: _GNSS_YAW, 3: _GNSS_YAW, 6: AidSensor("vision_yaw", _YAW)}),
    Ekf3Aid("tas", "IVT", 0.01, 1, "m/s", "SVT", ("EAS_I_GATE", 400), "",
        {0: AidSensor("airspeed", (("EAS_M_NSE", 1.4),), "ARSP")}),
]  # fmt: skip
COLUMNS = {  # that are read here, by record
    "XKF3": ("C", *(column for aid in AIDS for column in aid.columns.split())),
    "XKF4": ("C", "SS", "PI", *(aid.ratio for aid in AIDS)),
    "XKFS": ("C", "MI", "SS", "MAG_FUSION"),
}

# A calm hover says little of GNSS or a barometer in fast flight, so their thresholds are fixed, and allow for the
# correlation. A compass's are learnt: what one airframe does when healthy is a fault on another.
_FIXED_THRESHOLDS = {"sigma_scale": 2.0}
_RATIOS = {"gnss_vel": "SV", "gnss_pos": "SP", "baro": "SH", "mag": "SM", "airspeed": "SVT"}  # XKF4's columns
_ONLY_LIMIT = dict.fromkeys(
    ["nis", "wishart_sum", "wishart_max", "regional_chi2", "mean", "whiteness", "regional_f", "global_chi2"], "off"
) | dict.fromkeys(["measurement_normal", "process_normal", "state_normal"], "off")
GATE_RATIO_SOURCE = {"channels": ["gate_ratio"], "limit": GATE_LIMIT, "tests": _ONLY_LIMIT}  # where XKF3 is missing


class _Ekf3Source:
    def __init__(self, aid: Ekf3Aid, kind: AidSensor, vehicle: VehicleState) -> None:
        self.aid, self.kind, self._columns = aid, kind, aid.columns.split()
        self.last: list[float] = []  # the latest innovation, as logged
        self._ratio = 0.0
        self.changed = -math.inf  # s; when that last changed
        self.fresh = -math.inf  # s; the same, or else when it was first seen
        self.live = False  # it has given innovations since it was last paused
        self._floor = [vehicle.parameters.positive(f"EK3_{name}", default) ** 2 for name, default in kind.noise]
        self._gate = max(vehicle.parameters.positive(f"EK3_{aid.gate[0]}", aid.gate[1]) / 100, 1.0)
        self._by_axis = kind.name == "mag"  # the field's gate is on its worst axis, and the others' on the sum
        self._total = max(self._floor) if self._by_axis else sum(self._floor)
        self._limit = GATE_LIMIT * self._gate * math.sqrt(self._total)
        self._uniform = random.Random(kind.name).random

    def note(self, t: float, row: Row, status: Row) -> None:
        """Notes whether the innovation changed. An unshared ratio may show a fusion that truncation hides in it."""
        logged = [row.get(column, 0.0) for column in self._columns]
        ratio = 0.0 if self.aid.ratio == "SM" else status.get(self.aid.ratio, 0.0)
        if logged != self.last or ratio != self._ratio:
            self.changed = t if self.last else self.changed
            self.last, self._ratio, self.fresh = logged, ratio, t

    @property
    def described(self) -> dict[str, Any]:
        source = {"channels": self.aid.channels.split(), "unit": self.aid.unit, "limit": float(f"{self._limit:.4g}")}
        return source | {"tests": SOURCE_ROLES} | ({} if self.kind.record == "MAG" else _FIXED_THRESHOLDS)

    def entry(self, logged: list[float], ratio: float) -> dict[str, list[float]]:
        """The innovation and its variances, as an epoch has them.

        Truncation leaves many values zero, or repeats, so each is dithered over the step that it stands for. As ratio =
        |d| / (gate * sqrt(S)), a ratio too small for the floor shows by how much S is wider.
        """
        step, scale = self.aid.step, self.aid.scale
        size = scale * (max(map(abs, logged)) if self._by_axis else math.hypot(*logged))
        spread = [math.copysign(self._uniform(), value) if value else 2 * self._uniform() - 1 for value in logged]
        # EKF3's innovations are predicted minus measured.
        d = [-(value + step * part) * scale for value, part in zip(logged, spread, strict=True)]
        wider = size / (self._gate * (abs(ratio) + _RATIO_STEP) * math.sqrt(self._total))
        if not 1 < wider < 1e6:
            return {"d": d, "S": self._floor}
        if ratio <= GATE_LIMIT and max(map(abs, d)) > self._limit:  # The limit is the gate's, and must widen with it.
            return {"d": [value / wider for value in d], "S": self._floor}
        return {"d": d, "S": [variance * wider * wider for variance in self._floor]}


class CoreSources:
    """Samples the sources of one core."""

    def __init__(self, ekf: Filter, vehicle: VehicleState, core: int) -> None:
        self._filter, self._vehicle = ekf, vehicle
        self._innovations, self._selection = vehicle.streams["XKF3", core], vehicle.streams["XKFS", core]
        self._t = -math.inf
        self._set: float | None = None  # which of EK3_SRC1 to EK3_SRC3 is in use, from 0
        self._sources: list[_Ekf3Source] = []

    def compass(self) -> str:
        """The name of the source that stands for the compass. It is declared if need be."""
        if "mag_heading" in self._filter.sources and "mag" not in self._filter.sources:
            return "mag_heading"
        if "mag" not in self._filter.sources:
            field = _Ekf3Source(AIDS[3], _FIELD, self._vehicle)
            self._filter.declare_source("mag", field.described if self._innovations.now else GATE_RATIO_SOURCE)
        return "mag"

    def take(self, t: float, status: Row) -> None:
        """Samples every source at a row of XKF4, unless the last sample is too recent."""
        if 0 <= t - self._t < SAMPLE_SPACING:
            return
        self._t = t
        if not self._innovations.now:
            return self._take_ratios(t, status)
        if abs(t - self._innovations.t) > 1.0:
            return None
        self._choose()
        for source in self._sources:
            source.note(t, self._innovations.now, status)
        for source in self._sources:
            self._offer(source, t, status)

    def _take_ratios(self, t: float, status: Row) -> None:
        for name, column in _RATIOS.items():
            if status.get(column) or name in self._filter.sources:
                self._filter.declare_source(name, GATE_RATIO_SOURCE)
                self._filter.innovation(t, name, {"d": [status.get(column, 0.0)]})

    def _choose(self) -> None:
        """Follows XKFS.SS, by which the pilot switches between three sets of sources."""
        number, parameters = self._selection.now.get("SS", 0), self._vehicle.parameters
        if number == self._set or number not in (0, 1, 2):
            return
        self._set, before, self._sources = number, {source.kind: source for source in self._sources}, []
        older = {"POSZ": parameters["EK3_ALT_SOURCE"] + 1} if "EK3_ALT_SOURCE" in parameters else {}
        for aid in AIDS:
            default = next(iter(aid.kinds))
            choice = parameters.get(f"EK3_SRC{number + 1:.0f}_{aid.choice}", older.get(aid.choice, default))
            if (kind := aid.kinds.get(int(choice))) and aid.columns.split()[0] in self._innovations.now:
                self._sources.append(before.pop(kind) if kind in before else _Ekf3Source(aid, kind, self._vehicle))
        for source in before.values():
            self._stop(source)

    def _offer(self, source: _Ekf3Source, t: float, status: Row) -> None:
        """Gives the source's innovation, or pauses it. One whose data has ended gets neither, and so counts as lost."""
        logged, name, record = source.last, source.kind.name, source.kind.record
        delivers = self._vehicle.delivers(record, t)
        if delivers is False and (record == "GPS" or source.changed < t):
            return
        if not self._is_in_use(source, t, status, delivers):
            return self._stop(source) if delivers and record != "GPS" else None  # It never leaves GNSS by choice.
        is_coarse = max(map(abs, logged)) < _CHANCE_REPEAT_STEPS * source.aid.step
        by_chance = is_coarse and t - source.fresh < _MAX_REPEAT_TIME
        if source.changed == t or (by_chance and delivers is not False):
            if not source.live:
                source.live = True
                self._filter.declare_source(name, source.described)
            self._filter.innovation(t, name, source.entry(logged, status.get(source.aid.ratio, 0.0)))

    def _is_in_use(self, source: _Ekf3Source, t: float, status: Row, delivers: bool | None) -> bool:
        """Whether the core is fusing the source: a heuristic, from its status and when the innovation last changed."""
        aid, flags = source.aid, status.get("SS")
        if aid.ratio in ("SV", "SP") and flags is not None and math.isfinite(flags):
            # With no aid, the filter fuses a made-up position. While it refuses a receiver's, it is not "using" it.
            if int(flags) & _CONSTANT_POSITION:
                return False
            if source.kind.record == "GPS" and int(flags) & _USING_GPS:
                return True
            return t - source.changed < 1.0
        if aid.ratio == "SM":
            if source.kind.record == "MAG" and (fusion := self._selection.now.get("MAG_FUSION")):
                return bool(fusion == (_FIELD_FUSION if source.kind is _FIELD else _YAW_FUSION))
            latest = max(other.changed for other in self._sources if other.aid.ratio == "SM")
            return source.changed > latest - 1.0
        return (aid.ratio == "SH" and bool(delivers)) or t - source.changed < 2.0

    def _stop(self, source: _Ekf3Source) -> None:
        if source.live:
            source.live = False
            self._filter.pause(source.kind.name)
