"""What happened on a PX4 vehicle: its modes, arming, take-offs, landings and warnings."""

import math
from collections.abc import Mapping
from typing import Any

from navwatch.recordings.autopilot.timeline import Row, Timeline
from navwatch.recordings.reading import Mark, OnMark

from .topics import whole

FIELDS = {"vehicle_status": {"nav_state", "arming_state"}, "vehicle_land_detected": {"landed"}}
WARNING_LEVEL = 4  # the mildest level of a logged text that is marked, as in syslog

_MODES = {  # by vehicle_status.nav_state
    0: "Manual", 1: "Altitude", 2: "Position", 3: "Mission", 4: "Hold", 5: "Return", 10: "Acro", 12: "Descend",
    13: "Termination", 14: "Offboard", 15: "Stabilized", 17: "Takeoff", 18: "Land", 19: "Follow target",
    20: "Precision land", 21: "Orbit", 22: "VTOL takeoff", **{23 + i: f"External {i + 1}" for i in range(8)},
}  # fmt: skip
_BEFORE_1_15 = {6: "RC recovery", 7: "Return on link loss", 8: "Land on engine failure", 9: "Land on GPS failure"}
_BEFORE_1_15 |= {16: "Rattitude"}
_SINCE_1_15 = {6: "Position slow", 8: "Altitude cruise"}  # PX4 1.15 gave some numbers new meanings
_ARMED = 2  # of vehicle_status.arming_state


class Px4Marks:
    def __init__(self, mark: OnMark, timeline: Timeline, info: Mapping[str, Any]) -> None:
        self._mark, self._timeline, self._info = mark, timeline, info
        self.start = -math.inf  # s; the log's start. A topic's first row may be from long before it
        self._mode: int | None = None
        self._armed = False
        self.landed: bool | None = None

    def status(self, t: float, row: Row) -> None:
        if "nav_state" in row and (mode := whole(row["nav_state"])) != self._mode:
            release, self._mode = self._info.get("ver_sw_release"), mode
            names = _MODES | (_BEFORE_1_15 if isinstance(release, int) and release < 0x010F0000 else _SINCE_1_15)
            self._mark(Mark(self._time(t), "mode", names.get(mode, f"Mode {mode}")))
        if (armed := row.get("arming_state") == _ARMED) != self._armed:
            self._armed = armed
            self._mark(Mark(self._time(t), "armed" if armed else "disarmed"))

    def ground(self, t: float, row: Row) -> None:
        landed = bool(row["landed"]) if "landed" in row else self.landed
        if self.landed not in (None, landed):
            self._mark(Mark(self._time(t), "landing" if landed else "takeoff"))
        self.landed = landed

    def text(self, t: float, row: Row) -> None:
        self._mark(Mark(self._time(t), "warning", row["text"]))

    def _time(self, t: float) -> float:
        """The time at which to mark a row: no earlier than the log's start, unless that start is implausible."""
        return self.start if t < self.start <= self._timeline.horizon + 5 else t
