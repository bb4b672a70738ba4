"""Where each of EKF2's aiding sources is found in a ULog, across its layouts, and when it is really being fused."""

import math
from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

from navwatch.recordings.autopilot.series import SOURCE_ROLES
from navwatch.recordings.autopilot.timeline import Row

from .topics import ULogTopic, ULogTopics, whole

# Bits of estimator_status.control_mode_flags. PX4 only ever appends to them.
_CONTROL_BITS = {
    "gps": 2, "opt_flow": 3, "mag_hdg": 4, "mag_3d": 5, "in_air": 7, "wind": 8, "baro_hgt": 9, "rng_hgt": 10,
    "gps_hgt": 11, "ev_pos": 12, "ev_yaw": 13, "ev_hgt": 14, "fuse_beta": 15, "fuse_aspd": 19, "gps_yaw": 22,
    "ev_vel": 24, "gravity_vector": 34, "mag": 35, "aux_gpos": 38, "rng_terrain": 39, "gnss_vel": 44,
}  # fmt: skip
_RENAMED = {"gps": "gnss_pos", "gps_yaw": "gnss_yaw"}  # their later names in estimator_status_flags


class Ekf2Aid(NamedTuple):
    """One of EKF2's aiding sources. Lists of names are separated by spaces."""

    channels: str
    unit: str | None
    fused: Callable[[Callable[[str], bool]], bool]  # whether it is in use, from the control flags by name
    topic: str  # its own, after `estimator_aid_src_`
    fields: str = ""  # in estimator_innovations
    old_fields: str = ""  # in ekf2_innovations; `{}` is where `_var` goes for the variance


def _each(pattern: str, *indices: int) -> str:
    return " ".join(f"{pattern}[{i}]" for i in indices)


_HEIGHT, _HEADING = "vel_pos_innov{}[5]", "heading_innov{}"  # in ekf2_innovations, shared by several sources
_POSITION = _each("vel_pos_innov{}", 3, 4)

AIDS = {  # by the source's name
    "gnss_vel": Ekf2Aid("n e d", "m/s", lambda on: on("gps") or on("gnss_vel"), "gnss_vel",
        "gps_hvel[0] gps_hvel[1] gps_vvel", _each("vel_pos_innov{}", 0, 1, 2)),
    "gnss_pos": Ekf2Aid("n e", "m", lambda on: on("gps"), "gnss_pos", _each("gps_hpos", 0, 1), _POSITION),
    "gnss_hgt": Ekf2Aid("d", "m", lambda on: on("gps_hgt"), "gnss_hgt", "gps_vpos", _HEIGHT),
    "gnss_yaw": Ekf2Aid("yaw", "rad", lambda on: on("gps_yaw"), "gnss_yaw", "heading", _HEADING),
    "baro": Ekf2Aid("d", "m", lambda on: on("baro_hgt"), "baro_hgt", "baro_vpos", _HEIGHT),
    # Since the `mag` flag was added, all three axes are fused even when they correct only the heading.
    "mag": Ekf2Aid("x y z", "gauss", lambda on: on("mag_3d") or on("mag"), "mag",
        _each("mag_field", 0, 1, 2), _each("mag_innov{}", 0, 1, 2)),
    "mag_heading": Ekf2Aid("yaw", "rad", lambda on: on("mag_hdg") and not on("mag"), "mag_heading",
        "heading", _HEADING),
    "range": Ekf2Aid("d", "m", lambda on: on("rng_hgt") or on("rng_terrain"), "rng_hgt", "rng_vpos", _HEIGHT),
    "flow": Ekf2Aid("x y", "rad/s", lambda on: on("opt_flow"), "optical_flow",
        _each("flow", 0, 1), _each("flow_innov{}", 0, 1)),
    "airspeed": Ekf2Aid("tas", "m/s", lambda on: on("fuse_aspd"), "airspeed", "airspeed", "airspeed_innov{}"),
    "sideslip": Ekf2Aid("beta", "rad", lambda on: on("fuse_beta"), "sideslip", "beta", "beta_innov{}"),
    "drag": Ekf2Aid("x y", "m/s^2", lambda on: on("wind") and on("in_air"), "drag",
        _each("drag", 0, 1), _each("drag_innov{}", 0, 1)),
    "gravity": Ekf2Aid("x y z", None, lambda on: on("gravity_vector"), "gravity", _each("gravity", 0, 1, 2)),
    "vision_pos": Ekf2Aid("n e", "m", lambda on: on("ev_pos"), "ev_pos", _each("ev_hpos", 0, 1), _POSITION),
    "vision_vel": Ekf2Aid("n e d", "m/s", lambda on: on("ev_vel"), "ev_vel", "ev_hvel[0] ev_hvel[1] ev_vvel"),
    "vision_hgt": Ekf2Aid("d", "m", lambda on: on("ev_hgt"), "ev_hgt", "ev_vpos", _HEIGHT),
    "vision_yaw": Ekf2Aid("yaw", "rad", lambda on: on("ev_yaw"), "ev_yaw", "heading", _HEADING),
    "aux_vel": Ekf2Aid("n e", "m/s", lambda on: True, "aux_vel",
        _each("aux_hvel", 0, 1), _each("aux_vel_innov{}", 0, 1)),
    "aux_pos": Ekf2Aid("n e", "m", lambda on: on("aux_gpos"), "aux_global_position"),
}  # fmt: skip

AID_SOURCE = "estimator_aid_src_"  # begins the name of a source's own topic
_NEW_FIELDS = {name.partition("[")[0] for aid in AIDS.values() for name in aid.fields.split()} | {"timestamp_sample"}
_OLD_FIELDS = {name.format(part) for aid in AIDS.values() for name in aid.old_fields.split() for part in ("", "_var")}
_OUTCOMES = ("fused", "innovation_rejected")  # fields of a source's own topic
FIELDS = {  # that are read here, by topic
    "estimator_status": {"control_mode_flags"},
    "estimator_status_flags": {f"cs_{name}" for name in [*_CONTROL_BITS, *_RENAMED.values()]},
    "estimator_innovations": _NEW_FIELDS,
    "estimator_innovation_variances": _NEW_FIELDS,
    "ekf2_innovations": _OLD_FIELDS,
    **{AID_SOURCE + aid.topic: {"innovation", "innovation_variance", *_OUTCOMES} for aid in AIDS.values()},
}

Values = tuple[float, ...]


def described(name: str, channels: list[str] | None = None) -> dict[str, Any]:
    """The source's part of a model."""
    return {"channels": channels or AIDS[name].channels.split(), "unit": AIDS[name].unit, "tests": SOURCE_ROLES}


def in_use(topics: ULogTopics) -> set[str]:
    """The sources being fused. estimator_status_flags is written on each change, so it is preferred to the bits."""
    named, bits = topics["estimator_status_flags"].now, whole(topics["estimator_status"].now.get("control_mode_flags"))

    def on(name: str) -> bool:
        return bool(named.get(f"cs_{name}", named.get(f"cs_{_RENAMED.get(name)}", bits >> _CONTROL_BITS[name] & 1)))

    return {name for name, aid in AIDS.items() if aid.fused(on)}


def _getter(fields: list[str]) -> Callable[[Row], Values]:
    first = fields[0]
    return itemgetter(*fields) if len(fields) > 1 else lambda row: (row[first],)


class SourceFields(NamedTuple):
    """Where in a topic's rows a source is."""

    name: str
    d: Callable[[Row], Values]  # reads the innovation
    S: Callable[[Row], Values]  # reads its variances
    outcomes: list[str] | None  # in a source's own topic: one is set if the sample was fused, or rejected by the gate


def fields_in(topic: ULogTopic) -> list[SourceFields]:
    """The sources whose innovations a topic holds. A sample that the gate rejected is tested too."""
    found = []
    for name, aid in AIDS.items():
        n, outcomes = len(aid.channels.split()), None
        if topic.name == AID_SOURCE + aid.topic:
            suffixes = [""] if n == 1 else [f"[{i}]" for i in range(n)]
            d, S = ([part + suffix for suffix in suffixes] for part in ("innovation", "innovation_variance"))
            outcomes = [field for field in topic.fields if field.startswith(_OUTCOMES)]
        elif topic.name == "ekf2_innovations":
            d, S = ([field.format(part) for field in aid.old_fields.split()] for part in ("", "_var"))
        else:
            d = S = aid.fields.split() if topic.name == "estimator_innovations" else []
        if d and all(field in topic.fields for field in d + S):
            found.append(SourceFields(name, _getter(d), _getter(S), outcomes))
    return found


class SourceSamples:
    """Picks out a source's new samples, on the channels that are in use."""

    def __init__(self, name: str) -> None:
        self._names = AIDS[name].channels.split()
        self.topic: ULogTopic | None = None  # its own, which is preferred to those that all sources share
        self.last: Values | None = None
        self.channels: list[str] = []  # those that have ever had a variance
        self._used: list[int] = []

    def is_fresh(self, d: Values) -> bool:
        """Whether d is new. Values are held between fusions, and the first may date from before the log."""
        last, self.last = self.last, d
        return last is not None and (d != last or math.isnan(sum(d)))

    def entry(self, d: Values, S: Values) -> dict[str, list[float]] | None:
        """The sample as an epoch has it. None unless all of `channels` are in use: a zero variance means unused."""
        if not any(map(math.isfinite, S)):
            return None
        used = [i for i, variance in enumerate(S) if variance != 0]
        if used != self._used:
            self._used = sorted({*used, *self._used})
            self.channels = [self._names[i] for i in self._used]
        if not used or used != self._used:
            return None
        # PX4's innovations are predicted minus measured.
        return {"d": [-d[i] for i in used], "S": [S[i] for i in used]}
