"""ArduPilot's DataFlash logs, whole or growing: each EKF3 core becomes a node."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Iterator

from navwatch.errors import InputError
from navwatch.recordings.autopilot import series
from navwatch.recordings.autopilot.decoding import NO_BIAS_WARNING_DELAY, LogDecoder
from navwatch.recordings.autopilot.timeline import RecordStream, Row
from navwatch.recordings.reading import Message, OnMark, Reading, Warn, ignore

from . import core, marks, records, sources
from .core import Core
from .records import recognises as recognises
from .vehicle import COLUMNS, MAX_INSTANCES, VehicleState

_COLUMNS = COLUMNS | core.COLUMNS | marks.COLUMNS | sources.COLUMNS
# logs with no column for the core or instance tell them apart by name
_OLD_NAMES = {"XKF6": ("XKF1", 1), "XKF8": ("XKF3", 1), "XKF9": ("XKF4", 1), "XKT1": ("XKT", 0)}
_OLD_NAMES |= {f"{name}{i + 1}": (name, i) for name in ("IMU", "MAG", "GPS") for i in (1, 2)} | {"BAR2": ("BARO", 1)}
_NAMES = {name: (name, 0) for name in _COLUMNS} | _OLD_NAMES  # by logged name: the present name, and the instance
_WANTED = {logged: {"TimeUS", *_COLUMNS[name]} for logged, (name, _) in _NAMES.items()} | {"PARM": {"Name", "Value"}}
_PARAMETER_PREFIXES = ("EK3_", "COMPASS_", "LOG_DISARMED", "SCHED_LOOP_RATE")  # of those that are kept
_MAX_PARAMETERS = 1000  # bounds the memory that a damaged log can take
_FIRST_REPLAY_CORE = 100  # ArduPilot's Replay tool adds its own cores to a log, numbered from here
_MAX_PARAMETER_WAIT = 10.0  # s; how long the cores wait for the last of the parameters that open a log
_BLOCK_BYTES = 512  # the logger writes only whole blocks
_DISARMED_LOGGING_TIME = 14.0  # s; the logger goes on for a little over this after disarming


def read(reading: Reading) -> Iterator[Message]:
    return Decoder(reading.warn, reading.mark).read(reading)


class Decoder(LogDecoder):
    def __init__(self, warn: Warn = ignore, mark: OnMark = ignore, vehicle: str | None = None) -> None:
        super().__init__(warn, vehicle)
        self._parser: records.DataFlashParser = records.DataFlashParser(_WANTED, self._take)
        self._vehicle = VehicleState()
        self._marks = marks.ArduPilotMarks(mark, self._vehicle)
        self._cores: dict[int, Core] = {}
        self._statuses: Counter[int] = Counter()  # by core, the records of XKF4 that have arrived
        self._first_core = math.inf  # s; when a core was first heard of
        self._last_parameter = -math.inf  # s; when the last parameter came, before any core began
        self._damaged = 0  # records with an impossible time or instance

    def finish(self) -> list[Message]:
        form = self._parser.finish()
        messages = self.flush()
        self._marks.name_modes()
        if not self._running():
            raise InputError(
                "it has no EKF3 messages (XKF1, XKV1), and EKF2 and older logs have no state variances; set "
                "EK3_ENABLE = 1, AHRS_EKF_TYPE = 3 and EK3_LOG_LEVEL = 0"
            )
        places = form.damaged + self._damaged + self._timeline.strays
        damage = f"damaged records were skipped in {places} {'place' if places == 1 else 'places'}" if places else ""
        self._warn_of_losses(damage, is_cut=form.ends_inside and not self._closed_normally())
        self._check_gyros(self._running())
        return messages

    def _closed_normally(self) -> bool:
        """Whether the log closed after disarming. It then loses part of a block, and so usually ends in a record."""
        lingered = _DISARMED_LOGGING_TIME < self._timeline.clock - self._vehicle.armed_at < 2 * _DISARMED_LOGGING_TIME
        return not self._vehicle.is_armed and (self._parser.size % _BLOCK_BYTES == 0 or lingered)

    def _check_gyros(self, filters: list[series.Filter]) -> None:
        if untested := [ekf.node for ekf in filters if not ekf.sensors and ekf.node not in self._warned]:
            self._warned.update(untested)
            cause = "no gyro bias variances are logged (set EK3_LOG_LEVEL = 0)"
            self._warn(f"{', '.join(untested)}: {cause}, so drift is NOT tested")

    def _release(self, now: float) -> None:
        filters = self._running()
        overdue = all(not ekf.sensors and now - (ekf.began or 0.0) > NO_BIAS_WARNING_DELAY for ekf in filters)
        if overdue and not any(self._vehicle.streams["XKV1", number].now for number in range(MAX_INSTANCES)):
            self._check_gyros(filters)
        self._messages += self._due(now)

    def _take(self, logged: str, row: Row) -> None:
        if logged == "PARM":
            return self._take_parameter(row.get("Name", ""), row.get("Value", math.nan))
        if "TimeUS" not in row:
            return
        (name, by_name), t = _NAMES[logged], row["TimeUS"] / 1e6
        number: float = row["C"] if "C" in row else row.get("I", by_name)
        if not (0 <= t < 1e12 and 0 <= number < MAX_INSTANCES):
            self._damaged += not _FIRST_REPLAY_CORE <= number < _FIRST_REPLAY_CORE + MAX_INSTANCES
            return
        stream = self._vehicle.streams[name, int(number)]
        if not stream.handlers:
            self._listen(stream, name, int(number))
        if name in core.COLUMNS:
            stream.remember(t, row)
        elif name == "XKF4":
            self._statuses[int(number)] += 1
        self._timeline.add(t, stream, row)

    def _take_parameter(self, name: str, value: float) -> None:
        parameters = self._vehicle.parameters
        wanted = name.startswith(_PARAMETER_PREFIXES) and math.isfinite(value)
        if wanted and name not in parameters and len(parameters) < _MAX_PARAMETERS:
            parameters[name] = value
        if not self._cores:
            self._last_parameter = self._timeline.clock

    def _listen(self, stream: RecordStream, name: str, number: int) -> None:
        handlers: dict[str, Callable[[float, Row], None]] = {
            "IMU": functools.partial(self._vehicle.take_imu, number),
            "XKT": self._vehicle.take_timing,
            "XKF4": functools.partial(self._take_status, number),
            "XKV1": functools.partial(self._take_variances, number),
        }
        handlers |= {kind: functools.partial(self._vehicle.hear, kind) for kind in ("MAG", "GPS", "BARO", "ARSP")}
        handlers |= {kind: functools.partial(self._marks.take, kind) for kind in marks.COLUMNS}
        stream.handlers.append(handlers.get(name, lambda t, row: None))

    def _core(self, number: int, t: float) -> Core | None:
        """The core of that number, made on first use. None while it is doubtful, or parameters are still coming."""
        if number not in self._cores:
            self._first_core = min(self._first_core, t)
            is_damage = self._statuses[number] == 1 < self._statuses.total()  # Only one record names this core.
            if is_damage or t < self._last_parameter < self._first_core + _MAX_PARAMETER_WAIT:
                return None
            self._marks.begin(t)
            difference = functools.partial(self._vehicle.gyros.difference, self._vehicle.imu_of(number))
            ekf = self._add_filter(number, "core", difference, vehicle=self._vehicle_name or "ardupilot")
            self._cores[number] = Core(ekf, self._vehicle, number)
        return self._cores[number]

    def _take_status(self, number: int, t: float, row: Row) -> None:
        if found := self._core(number, t):
            found.take_status(t, row)

    def _take_variances(self, number: int, t: float, row: Row) -> None:
        """Gives a row of XKV1 to each core that has no variances of its own. They are zero while inhibited."""
        streams = self._vehicle.streams
        third = streams["XKV2", number].nearest(t, 1.0) or {}
        variances = [row.get("V10", 0.0), row.get("V11", 0.0), third.get("V12", 0.0)]
        lender = number if "C" in row else streams["XKF4", 0].now.get("PI", 0)
        for other in range(MAX_INSTANCES) if all(variances) else ():
            has_its_own = other != number and streams["XKV1", other].nearest(t, 0.2)
            is_real = streams["XKF1", other].now and (self._statuses[other] or other == lender or not self._statuses)
            if is_real and not has_its_own and (borrower := self._core(other, t)):
                borrower.take_variances(t, lender, variances)
