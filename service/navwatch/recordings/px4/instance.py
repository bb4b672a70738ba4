"""One instance of EKF2: from the rows of its topics to its estimates, innovations and flags."""

import functools

from navwatch.recordings.autopilot.series import Filter
from navwatch.recordings.autopilot.timeline import Row

from . import biases, faults, sources
from .pauses import Pauses, SensorArrivals
from .sources import AIDS, SourceFields, SourceSamples
from .topics import DEVICE_KINDS, ULogTopic, ULogTopics, device

_STATUS_FIELDS = ("control_mode_flags", *(f"{kind}_device_id" for kind in DEVICE_KINDS))  # watched for changes


class Instance:
    def __init__(self, ekf: Filter, topics: ULogTopics, flags: faults.VehicleFlags, arrivals: SensorArrivals) -> None:
        self.filter, self.topics, self._vehicle_flags = ekf, topics, flags
        self._biases = biases.Biases(ekf, topics)
        self._pauses = Pauses(ekf, topics, arrivals)
        self._sources = {name: SourceSamples(name) for name in AIDS}
        self._in_use: set[str] = set()  # the sources that are being fused
        self._flagged: set[str] = set()
        self._compass = 0  # its device id
        self._seen: dict[str, object] = {}  # by topic, its last flags and devices, so that only a change costs work

    def listen(self, topic: ULogTopic) -> None:
        """Adds the handlers that this topic needs."""
        if topic.name in ("estimator_status", "estimator_status_flags", "estimator_sensor_bias", "sensor_selection"):
            topic.handlers.append(functools.partial(self._take_status, topic.name))
        if topic.name in biases.TOPICS and topic.length("states"):
            topic.handlers.append(functools.partial(self._take_states, topic))
        if places := sources.fields_in(topic):
            topic.handlers.append(functools.partial(self._take_innovations, topic.name, places))
            for place in places:
                if place.outcomes is not None:
                    self._sources[place.name].topic = topic

    def review(self, now: float) -> None:
        self._pauses.review(now, self._in_use, self._compass)

    def _take_status(self, name: str, t: float, row: Row) -> None:
        said = row if name == "estimator_status_flags" else list(map(row.get, _STATUS_FIELDS))
        if said != self._seen.get(name):
            self._seen[name] = said
            self._refresh(t)

    def _refresh(self, t: float) -> None:
        self._in_use, self._flagged = sources.in_use(self.topics), faults.of_filter(self.topics)
        self._compass = device(self.topics, "mag")
        for kind, device_kind in DEVICE_KINDS.items():
            if number := device(self.topics, kind):
                self.filter.note_device(device_kind, str(number))
        self.flag(t)

    def flag(self, t: float) -> None:
        """Passes the flags on, declaring flagged sources as needed. A compass is one subject, as is an unfused GNSS."""
        ekf, flagged = self.filter, self._flagged | self._vehicle_flags.against(self.topics)
        if "mag" in flagged and "mag_heading" in ekf.sources and "mag" not in ekf.sources:
            flagged ^= {"mag", "mag_heading"}
        flagged -= {name for name in ("gnss_vel", "gyro", "accel") if name not in ekf.sources | ekf.sensors}
        for name in sorted(flagged - ekf.sources.keys() - ekf.sensors.keys()):
            # A compass that is flagged from the start is not known yet to be fused as a heading.
            if name == "mag" and "mag_heading" in self._in_use:
                flagged, name = flagged ^ {"mag", "mag_heading"}, "mag_heading"
            ekf.declare_source(name, sources.described(name))
        ekf.flag(t, flagged)

    def _take_states(self, topic: ULogTopic, t: float, row: Row) -> None:
        known = len(self.filter.sensors)
        self._biases.take(topic, t, row)
        if len(self.filter.sensors) != known:
            self._refresh(t)

    def _take_innovations(self, topic: str, places: list[SourceFields], t: float, row: Row) -> None:
        """Passes on the row's new samples of fused sources. A source's own topic is preferred to a shared one."""
        if not self._seen:
            self._take_status("", t, {})
        variances = row
        if topic == "estimator_innovations":
            # The two topics are sampled by the logger apart, so an exact join would lose most rows.
            sampled = row.get("timestamp_sample", t * 1e6) / 1e6
            variances = self.topics["estimator_innovation_variances"].nearest(sampled, 1.0) or {}
        for name, read_d, read_S, outcomes in places if variances else ():
            source = self._sources[name]
            if outcomes is None and source.topic and source.topic.now:
                continue
            if not (source.is_fresh(d := read_d(row)) and name in self._in_use):
                continue
            if outcomes is not None and not any(map(row.get, outcomes)):
                continue
            try:
                entry = source.entry(d, read_S(variances))
            except KeyError:  # The two topics differ in their fields.
                continue
            if entry:
                if source.channels != self.filter.sources.get(name, {}).get("channels"):
                    self.filter.declare_source(name, sources.described(name, source.channels))
                    self.flag(t)
                self.filter.innovation(t, name, entry)
                self._pauses.hear(name, entry)
