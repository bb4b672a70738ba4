"""A ULog's topics, as they stand at the time that is being handled."""

import math
from typing import Any

from navwatch.recordings.autopilot.timeline import RecordStream

from .records import TopicLayout

# the topics that say which devices a filter uses. Before 1.12 there is one filter, on those selected
_DEVICE_TOPICS = ("estimator_status", "estimator_sensor_bias", "sensor_selection")
DEVICE_KINDS = {"gyro": "gyro", "accel": "accelerometer", "mag": "compass", "baro": "barometer"}  # by PX4's word
FIELDS = {name: {f"{kind}_device_id" for kind in DEVICE_KINDS} for name in _DEVICE_TOPICS}

# of the rows with one time, these are handled last, since they are read in the light of the others
_HANDLED_LAST = ("estimator_aid_src", "estimator_innovations", "ekf2_innovations", "estimator_states", "vehicle_imu")
PAIRED = ("estimator_innovation_variances", "estimator_sensor_bias", "sensor_bias")  # looked up by time


class ULogTopic(RecordStream):
    """One topic of one `multi_id`. If it has not been logged, it has no fields and an empty row."""

    def __init__(self, name: str) -> None:
        super().__init__(rank=name.startswith(_HANDLED_LAST), memory=512 if name in PAIRED else 0)
        self.name = name
        self.fields: list[str] = []  # those in its rows
        self.layout = TopicLayout({}, 0, 0)

    def length(self, array: str) -> int:
        return self.layout.fields[array].length if array in self.layout.fields else 0


class ULogTopics(dict[str, ULogTopic]):
    """The topics of one `multi_id`, which counts filters in an estimator's topics and devices in a sensor's."""

    def __init__(self, parameters: dict[str, float]) -> None:
        self.parameters = parameters  # the whole log's

    def __missing__(self, name: str) -> ULogTopic:
        return self.setdefault(name, ULogTopic(name))


def whole(value: Any) -> int:
    """A logged number as an integer: 0 if it is missing or not finite."""
    return int(value) if value and math.isfinite(value) else 0


def device(topics: ULogTopics, kind: str) -> int:
    """The id of the `gyro`, `accel`, `mag` or `baro` that a filter uses, or 0. Before 1.12, the selected one."""
    field = f"{kind}_device_id"
    for name in _DEVICE_TOPICS:
        if field in (row := topics[name].now):
            return whole(row[field])
    return 0
