"""PX4's ULog, from a file or a link: each EKF2 instance becomes a node."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator

from navwatch.errors import InputError
from navwatch.recordings.autopilot import series
from navwatch.recordings.autopilot.decoding import NO_BIAS_WARNING_DELAY, LogDecoder
from navwatch.recordings.autopilot.timeline import RecordStream, Row
from navwatch.recordings.reading import Message, OnMark, Reading, Warn, ignore

from . import biases, faults, imus, marks, pauses, sources, topics
from .instance import Instance
from .records import MAGIC, Take, TopicLayout, ULogParser
from .topics import ULogTopic, ULogTopics, device

_PARTS = [part.FIELDS for part in (biases, faults, imus, marks, pauses, sources, topics)]  # by topic, to be read
_FIELDS = {name: {"timestamp"}.union(*(fields.get(name, ()) for fields in _PARTS)) for part in _PARTS for name in part}
_FILTER_TOPICS = ("estimator_", "ekf2_", "sensor_selection")  # how their names begin
_MAX_INSTANCES = 16  # a higher `multi_id` is ignored


def recognises(head: bytes) -> bool:
    return head.startswith(MAGIC)


def read(reading: Reading) -> Iterator[Message]:
    return Decoder(reading.warn, reading.mark).read(reading)


class Decoder(LogDecoder):
    def __init__(self, warn: Warn = ignore, mark: OnMark = ignore, vehicle: str | None = None) -> None:
        super().__init__(warn, vehicle)
        self._parser: ULogParser = ULogParser(self._begin, self._subscribe, self._take_text)
        self._log: dict[int, ULogTopics] = defaultdict(lambda: ULogTopics(self._parser.parameters))  # by `multi_id`
        self._instances: dict[int, Instance] = {}
        self._flags, self._arrivals = faults.VehicleFlags(self._log[0]), pauses.SensorArrivals()
        self._imus = imus.GyroComparison(self._log[0])
        self._marks, self._texts = marks.Px4Marks(mark, self._timeline, self._parser.info), RecordStream(leads=False)
        self._texts.handlers.append(self._marks.text)

    def finish(self) -> list[Message]:
        messages = self.flush()
        if not self._running():
            raise InputError(self._why_nothing())
        is_damaged = self._parser.damaged or self._timeline.strays
        damage = "parts of the log are corrupt, and were skipped" if is_damaged else ""
        self._warn_of_losses(damage, is_cut=self._parser.is_cut)
        for ekf in self._running():
            self._check_gyro(ekf)
            if not ekf.has_innovations:
                self._warn(f"{ekf.node}: no innovations of a fused source are logged, so only drift is tested")
        return messages

    def _why_nothing(self) -> str:
        if not self._parser.has_data:
            return "the ULog is damaged or cut short before its data begins"
        if self._parser.is_cut and not self._log[0]["estimator_status"].now:
            return "the log is cut short before any output of EKF2"
        return (
            "it has no EKF2 states or innovations, so another estimator ran or they were not logged; enable "
            "EKF2 (EKF2_EN = 1, or SYS_MC_EST_GROUP = 2 before PX4 1.15) and the default set in SDLOG_PROFILE"
        )

    def _check_gyro(self, ekf: series.Filter) -> None:
        if not ekf.sensors and ekf.node not in self._warned:
            self._warned.add(ekf.node)
            self._warn(f"{ekf.node}: no gyro bias in a layout that navwatch knows, so drift is NOT tested")

    def _begin(self, t: float) -> None:
        self._timeline.begin(t)
        self._marks.start = t

    def _take_text(self, t: float, level: int, text: str) -> None:
        if level <= marks.WARNING_LEVEL:
            self._timeline.add(t, self._texts, {"text": text.strip("\0\t\r\n ")[:256]})

    def _release(self, now: float) -> None:
        for instance in self._instances.values():
            instance.review(now)
        for ekf in self._running():
            if now - (ekf.began or 0.0) > NO_BIAS_WARNING_DELAY:
                self._check_gyro(ekf)
        self._messages += self._due(now)

    def _subscribe(self, name: str, number: int, layout: TopicLayout) -> Take | None:
        """Makes the reader that puts a topic's rows on the timeline. None for a topic that is not needed."""
        if name == "sensor_combined" and not number:
            return self._imus.combined_reader(layout)
        if name not in _FIELDS or number >= _MAX_INSTANCES:
            return None
        names, fields = layout.select(_FIELDS[name])
        if "timestamp" not in names or layout.fields["timestamp"].kind != "uint64_t":
            return None
        topic, stamp = self._log[number][name], names.index("timestamp")
        if not topic.fields:
            topic.fields, topic.layout = names, layout
            self._listen(topic, number)
        unpack, add, paired = fields.unpack_from, self._timeline.add, name in topics.PAIRED

        def take(data: bytes, at: int) -> None:
            values = unpack(data, at)
            row, t = dict(zip(names, values, strict=True)), values[stamp] / 1e6
            row["timestamp"] = None  # So that rows which say the same are equal.
            if paired:
                topic.remember(row.get("timestamp_sample", t * 1e6) / 1e6, row)
            add(t, topic, row)

        return take

    def _listen(self, topic: ULogTopic, number: int) -> None:
        name, handlers = topic.name, topic.handlers
        if name.startswith(_FILTER_TOPICS):
            self._instance(number).listen(topic)
        if name in pauses.TOPICS:
            topic.leads = False
            handlers.append(functools.partial(self._arrivals.hear, name))
        if name in imus.NEEDED and imus.NEEDED[name] <= set(topic.fields):
            self._imus.count += name == "vehicle_imu"
            handlers.append(self._imus.take_sample if name == "vehicle_imu" else self._imus.take_mean)
        of_the_vehicle: dict[str, Callable[[float, Row], None]] = {
            "vehicle_gps_position": functools.partial(self._take_flags, self._flags.hear_receiver),
            "estimator_selector_status": functools.partial(self._take_flags, self._flags.hear_selector),
            "vehicle_land_detected": self._take_ground,
            "vehicle_status": self._marks.status,
        }
        if name in of_the_vehicle and not number:
            handlers.append(of_the_vehicle[name])

    def _instance(self, number: int) -> Instance:
        if number not in self._instances:
            own, gyros = self._log[number], self._imus.gyros
            vehicle = self._vehicle_name or str(self._parser.info.get("sys_uuid") or "px4")[:128]
            model = {"vehicle": vehicle, "conservative": True}
            ekf = self._add_filter(number, "ekf", lambda a, b: gyros.difference(device(own, "gyro"), a, b), **model)
            ekf.witnesses.at_rest = self._marks.landed
            self._instances[number] = Instance(ekf, own, self._flags, self._arrivals)
        return self._instances[number]

    def _take_flags(self, hear: Callable[[Row], bool], t: float, row: Row) -> None:
        if hear(row):
            for instance in self._instances.values():
                instance.flag(t)

    def _take_ground(self, t: float, row: Row) -> None:
        self._marks.ground(t, row)
        for ekf in self._filters.values():
            ekf.witnesses.at_rest = self._marks.landed
