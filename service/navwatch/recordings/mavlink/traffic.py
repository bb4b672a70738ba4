"""All that one link carries. Each system id is a vehicle, and only its autopilot's frames count."""

import dataclasses

from navwatch.recordings.reading import Message, ignore

from .ardupilot import ArduPilot
from .frames import Frame
from .px4 import Px4
from .vehicle import Autopilot, Listener

AUTOPILOTS: dict[int, type[Autopilot]] = {3: ArduPilot, 12: Px4}  # by MAV_AUTOPILOT
# MAV_TYPE: trackers, ground stations, computers, gimbals, ADS-B and cameras. Some claim to be an autopilot
_NOT_VEHICLES = (5, 6, 18, 26, 27, 30)


class Traffic:
    def __init__(self, listener: Listener, stem: str = "uav") -> None:
        """A vehicle's name is the stem and its system id. Only the first gives marks, which have one time axis."""
        self.vehicles: dict[int, Autopilot] = {}  # by system id
        self._listener, self._stem = listener, stem

    def take(self, frame: Frame, now: float) -> list[Message]:
        """The messages that a frame gives. `now` is when it was heard, in seconds from any origin."""
        messages: list[Message] = []
        vehicle = self.meet(frame, messages)
        return messages + vehicle.take(frame, now) if vehicle else messages

    def meet(self, frame: Frame, farewells: list[Message]) -> Autopilot | None:
        """The vehicle whose autopilot sent it. If that takes another's place, the other's last messages are added."""
        if frame.get_type() == "HEARTBEAT":
            farewells += self._enrol(frame)
        vehicle = self.vehicles.get(frame.get_srcSystem())
        return vehicle if vehicle and vehicle.component == frame.get_srcComponent() else None

    def finish(self) -> list[Message]:
        return [message for vehicle in self.vehicles.values() for message in vehicle.finish()]

    def _enrol(self, beat: Frame) -> list[Message]:
        """Adds a heartbeat's vehicle, and gives the last messages of any that it replaces. Component 1 is preferred."""
        system, component, kind = beat.get_srcSystem(), beat.get_srcComponent(), AUTOPILOTS.get(beat.autopilot)
        known = self.vehicles.get(system)
        if kind is None or beat.type in _NOT_VEHICLES or not system:
            return []
        if known and (type(known) is kind if component == known.component else component != 1):
            return []
        if known:
            listener = dataclasses.replace(known.listener, boot=known.boot + 1)
        else:
            listener = dataclasses.replace(self._listener, mark=ignore) if self.vehicles else self._listener
        self.vehicles[system] = kind(f"{self._stem}{system}", system, component, listener)
        return [*known.finish(), *(Message(node, "leaving", {}) for node in known.models)] if known else []
