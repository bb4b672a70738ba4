"""What every autopilot's telemetry says: its time, whether it is flying, its modes and its warnings."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

from navwatch.errors import require
from navwatch.recordings.autopilot.series import GYRO_STATES, gyro_sensor
from navwatch.recordings.reading import Mark, MarkKind, Message, OnMark, Tell, Warn, ignore

from .clock import MAX_TIME_STEP, BootClock, Tick
from .frames import Frame

# those whose time_boot_ms sets the clock. RAW_IMU's time wraps after 71 minutes in older firmware
TIMED_MESSAGES = ("ATTITUDE", "SYSTEM_TIME", "GLOBAL_POSITION_INT", "SCALED_IMU2")
_MAX_NOTES = 8  # in a model, as the protocol allows
_MAX_NOTE_LENGTH = 300  # characters, likewise
_FIRST_WAIT_BEATS = 3  # heartbeats after which a message that has never come is missing
_WAIT_BEATS = 10  # the same, for one that has. Heartbeats are counted since they stop when the link does
_ARMED = 128  # MAV_MODE_FLAG_SAFETY_ARMED
_WARNING = 4  # MAV_SEVERITY_WARNING
_ON_GROUND = 1  # MAV_LANDED_STATE_ON_GROUND
_TEXT_LENGTH = 50  # characters in a full STATUSTEXT
_IMPLAUSIBLE_REBOOTS = 3  # within _WAIT_BEATS heartbeats. No one vehicle can do that


@dataclass
class Listener:
    """Whoever takes a vehicle's messages."""

    warn: Warn = ignore
    mark: OnMark = ignore
    live: bool = False  # whether it hears a link, and not a file
    boot: int = 0  # the epochs' first `boot`
    tell: Tell = ignore


class Autopilot:
    """One autopilot on a link. A subclass gives the models and the epochs."""

    FIRMWARE: ClassVar[str]

    def __init__(self, name: str, system: int, component: int, listener: Listener) -> None:
        self.name, self.system, self.component, self.listener = name, system, component, listener
        self.clock, self.boot = BootClock(), listener.boot
        self.heard = 0.0  # s; the listener's time of its last frame
        self.armed = self.airborne = False
        self.models: dict[str, Any] = {}  # by node, the last that was given out
        self._out: list[Message] = []  # not yet given out
        self._beats = 0  # the count of heartbeats
        self._last_beat = -math.inf  # s; the listener's time of the last that counted
        self._due: dict[str, int] = {}  # by message, the count of heartbeats after which it is missing
        self._reboots: list[int] = []  # the count of heartbeats at each of the latest
        self._told: list[str] = []  # the problems that stand
        self._marked: dict[str, str] = {"arming": "disarmed", "flight": "landing"}
        self._text = ""  # the warning that is being pieced together
        self._seq, self._sent = 0, -MAX_TIME_STEP

    @property
    def parked(self) -> bool:
        return not (self.armed or self.airborne)

    def lacks(self, kind: str) -> bool:
        """Whether that message is overdue."""
        return self._beats > self._due.get(kind, _FIRST_WAIT_BEATS)

    def take(self, frame: Frame, now: float) -> list[Message]:
        kind = frame.get_type()
        self.heard, self._due[kind] = now, self._beats + _WAIT_BEATS
        if kind in TIMED_MESSAGES and (tick := self.clock.take(frame.time_boot_ms / 1000, now)):
            if tick == "reboot":
                self.boot, self._seq, self._sent = self.boot + 1, 0, -MAX_TIME_STEP
                self._reboots = [*self._reboots, self._beats][-_IMPLAUSIBLE_REBOOTS:]
            self._tick(frame.time_boot_ms / 1000, tick)
        if kind == "HEARTBEAT":
            self._beat(frame)
        elif kind == "EXTENDED_SYS_STATE" and frame.landed_state:
            self.airborne = frame.landed_state != _ON_GROUND
            self._mark_change("flight", "takeoff" if self.airborne else "landing")
        elif kind == "STATUSTEXT" and frame.severity <= _WARNING:
            self._warning(frame)
        self._take(kind, frame)
        return self._drain()

    def finish(self) -> list[Message]:
        """The last messages, when no more frames will come."""
        return self._drain()

    def _take(self, kind: str, frame: Frame) -> None:
        raise NotImplementedError

    def _tick(self, t: float, tick: Tick) -> None:
        raise NotImplementedError

    def _describe(self) -> None:
        """Brings the models up to date."""
        raise NotImplementedError

    def _drain(self) -> list[Message]:
        out, self._out = self._out, []
        return out

    def _beat(self, frame: Frame) -> None:
        if not 0 <= self.heard - self._last_beat < 0.5:  # They come in bursts from a queue, and twice over two radios.
            self._beats, self._last_beat = self._beats + 1, self.heard
        self.armed = bool(frame.base_mode & _ARMED)
        self._mark_change("arming", "armed" if self.armed else "disarmed")
        if self.listener.mark is not ignore:  # Only then is mavutil worth importing.
            self._mark_change("mode", "mode", str(require("pymavlink.mavutil", "logs").mode_string_v10(frame)))
        self._describe()

    def _mark_change(self, what: str, kind: MarkKind, text: str = "") -> None:
        if self.clock.t is not None and self._marked.get(what) != (text or kind):
            self._marked[what] = text or kind
            self.listener.mark(Mark(self.clock.t, kind, text))

    def _warning(self, frame: Frame) -> None:
        """Marks a warning. A long one comes in pieces, of which the last is not full."""
        self._text = ((self._text if frame.chunk_seq else "") + frame.text)[:_MAX_NOTE_LENGTH]
        if self.clock.t is not None and not (frame.id and len(frame.text) == _TEXT_LENGTH):
            self.listener.mark(Mark(self.clock.t, "warning", self._text.strip()))

    def _tell(self, problems: list[str]) -> list[str]:
        """Warns of the problems that are new. Returns them all, to be a model's notes."""
        if len(self._reboots) == _IMPLAUSIBLE_REBOOTS and self._beats - self._reboots[0] < _WAIT_BEATS:
            problems = [f"Its time keeps leaping. Two vehicles may share the system id {self.system}.", *problems]
        when = "" if self.listener.live or self.clock.t is None else f", at t = {self.clock.t:.0f} s"
        for problem in problems:
            if problem not in self._told:
                self.listener.warn(f"{self.name}{when}: {problem}")
        if self._told and not problems:
            self.listener.tell(f"{self.name}: that trouble is over")
        self._told = problems
        return problems

    def _gyro_model(self, rate: int, q: float) -> dict[str, Any]:
        return {"vehicle": self.name, "rate": rate, "states": GYRO_STATES, "sensors": {"gyro": gyro_sensor(q)}}

    def _model(self, node: str, model: dict[str, Any], notes: list[str]) -> None:
        model = model | {"notes": [note[:_MAX_NOTE_LENGTH] for note in notes[:_MAX_NOTES]]}
        if self.models.get(node) != model:
            self.models[node] = model
            self._out.append(Message(node, "model", model))

    def _epoch(self, t: float, fields: dict[str, Any]) -> None:
        """Sends an epoch of the node that has the vehicle's name. With no fields, it only shows that the link is up."""
        if fields or t - self._sent >= 1:
            # If seq ran on through a gap, the monitor would take that for a step of the clock.
            self._seq += round(t - self._sent) if self._seq and t - self._sent > MAX_TIME_STEP else 1
            self._sent = t
            self._out.append(Message(self.name, "epoch", {"t": t, "seq": self._seq, "boot": self.boot} | fields))
