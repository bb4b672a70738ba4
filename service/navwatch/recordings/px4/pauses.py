"""Tells a source that EKF2 chose to stop using from one whose data ended, or that it gave up."""

import math
from dataclasses import dataclass

from navwatch.recordings.autopilot.series import Filter
from navwatch.recordings.autopilot.timeline import Row

from .topics import ULogTopics, whole

_DATA_TOPICS = {  # where a source's own data is logged. The others have none, or come and go in any flight
    "baro": "vehicle_air_data",
    "airspeed": "airspeed",
    **dict.fromkeys(["mag", "mag_heading"], "vehicle_magnetometer"),
    **dict.fromkeys(["gnss_pos", "gnss_vel", "gnss_hgt", "gnss_yaw"], "vehicle_gps_position"),
    **dict.fromkeys(["vision_pos", "vision_vel", "vision_hgt", "vision_yaw"], "vehicle_visual_odometry"),
}
TOPICS = set(_DATA_TOPICS.values())
FIELDS = {name: set[str]() for name in TOPICS} | {  # that are read here, by topic
    "vehicle_magnetometer": {"device_id"},
    "vehicle_gps_position": {"fix_type", "heading"},
    "estimator_status": {"gps_check_fail_flags"},
}

_CHECK_DELAY = 1.0  # s after a source's last sample, at which its gate and a receiver's checks are read
_DATA_WINDOW_START = 2.0  # s after it; sensor data from here on shows that the filter stopped by choice
_DATA_WINDOW_END = 5.0  # s after it; with no such data by then, the source is lost
_MAX_DROPOUT = 1.0  # s; a dropout of the whole log counts for no more than this
_GATE_NIS = 25.0  # d^2 / S on one channel, beyond which PX4's default gates of 5 sigmas reject it


class SensorArrivals:
    """When the sensors last gave usable data."""

    def __init__(self) -> None:
        self._heard: dict[str, dict[int, float]] = {}  # s; by topic and device id
        self._heading = -math.inf  # s; when the receiver last gave a heading

    def hear(self, topic: str, t: float, row: Row) -> None:
        heard = self._heard.setdefault(topic, {})
        if row.get("fix_type", 3) >= 3:
            if len(heard) > 8:
                heard.clear()
            heard[whole(row.get("device_id"))] = t
            if topic == _DATA_TOPICS["gnss_yaw"] and math.isfinite(row.get("heading", 0.0)):
                self._heading = t

    def latest(self, source: str, compass: int) -> float | None:
        """When the source's sensor last gave usable data. None if its data is not logged."""
        if (heard := self._heard.get(_DATA_TOPICS[source])) is None:
            return None
        return self._heading if source == "gnss_yaw" else heard.get(compass, max(heard.values(), default=-math.inf))


@dataclass(slots=True)
class _Silence:
    entry: dict[str, list[float]]  # the source's last innovation
    lasted: float = 0.0  # s
    checked: bool = False  # it is known that the last innovation was not refused
    window_start: float | None = None  # s; the log time from which sensor data counts


class Pauses:
    """Watches one filter's sources fall silent, and tells it which are paused and not lost. A heuristic."""

    def __init__(self, ekf: Filter, topics: ULogTopics, arrivals: SensorArrivals) -> None:
        self._filter, self._topics, self._arrivals = ekf, topics, arrivals
        self._silences: dict[str, _Silence] = {}
        self._now = -math.inf

    def hear(self, name: str, entry: dict[str, list[float]]) -> None:
        self._silences[name] = _Silence(entry)

    def review(self, now: float, in_use: set[str], compass: int) -> None:
        step, self._now = min(abs(now - self._now), _MAX_DROPOUT), now
        for name, silence in list(self._silences.items()):
            silence.lasted += step
            if silence.lasted > _CHECK_DELAY and (chosen := self._judge(name, silence, in_use, compass)) is not None:
                del self._silences[name]
                if chosen:
                    self._filter.pause(name)

    def _judge(self, name: str, silence: _Silence, in_use: set[str], compass: int) -> bool | None:
        """Whether the filter stopped by choice. None while that cannot be told."""
        if not silence.checked and name in _DATA_TOPICS and self._was_refused(name, silence.entry):
            return False
        silence.checked = True
        if silence.window_start is None:
            if silence.lasted <= max(_DATA_WINDOW_START, 3 * min(self._filter.interval(name) or 1.0, 1.0)):
                return None
            flagged = self._filter.witnesses.flagged
            if name in flagged or (name.startswith("mag") and flagged & {"mag", "mag_heading"}):
                return False
            silence.window_start = self._now
        if name not in _DATA_TOPICS:
            return True
        if (latest := self._arrivals.latest(name, compass)) is None:
            return name not in in_use  # A filter whose data has ended waits for more before it stops.
        return True if latest >= silence.window_start else False if silence.lasted > _DATA_WINDOW_END else None

    def _was_refused(self, name: str, entry: dict[str, list[float]]) -> bool:
        """Whether the gate was rejecting the source, or the receiver was failing EKF2's checks of its quality."""
        if name.startswith("gnss") and self._topics["estimator_status"].now.get("gps_check_fail_flags"):
            return True
        return any(d * d > _GATE_NIS * S for d, S in zip(entry["d"], entry["S"], strict=True))
