"""The vehicles on a MAVLink link, as a source of messages."""

import dataclasses
import math
import secrets
import time
from dataclasses import dataclass

from navwatch.recordings.mavlink.ardupilot import ArduPilot
from navwatch.recordings.mavlink.frames import Frames
from navwatch.recordings.mavlink.px4 import Px4
from navwatch.recordings.mavlink.traffic import Traffic
from navwatch.recordings.mavlink.vehicle import Autopilot, Listener
from navwatch.recordings.reading import Message, Tell, Warn
from navwatch_protocol import Incident

from .links import Link, Peer
from .mavlink_sender import MavlinkSender
from .relay import SILENCE_TIMEOUT
from .requests import LogStream, MessageRequests

POLL_PERIOD = 0.25  # s; the longest wait for bytes, and the time between looks at what is missing
CLOSE_TIMEOUT = 3.0  # s; for the vehicles to confirm that their log streams have stopped
MOST_PEERS = 256


@dataclass(frozen=True)
class SendPermissions:
    """What may be sent. With none of these, nothing is."""

    request_messages: bool = False  # ask ArduPilot for the messages that it is not sending
    px4_log_stream: bool = False  # start PX4's log stream
    tell_pilot: bool = False  # announce incidents as STATUSTEXT

    def __bool__(self) -> bool:
        return any(dataclasses.astuple(self))


@dataclass
class _Contact:
    vehicle: Autopilot
    peer: Peer  # where it was last heard from
    heard: bool = False  # it has been reported as heard, and not as silent since
    requests: MessageRequests | LogStream | None = None
    announcer: MavlinkSender | None = None
    announced: tuple[str, bool, str | None] | None = None  # the last incident announced: its id, active and culprit


class Telemetry:
    can_wait = False

    def __init__(self, link: Link, stem: str, permissions: SendPermissions, tell: Tell, warn: Warn) -> None:
        self._link, self._permissions, self._tell, self._warn = link, permissions, tell, warn
        self._traffic = Traffic(Listener(warn, live=True, boot=secrets.randbits(40), tell=tell), stem)
        self._frames: dict[Peer, Frames] = {}  # each peer's parser; the peer that spoke last comes last
        self._contacts: dict[int, _Contact] = {}  # by system id
        self._began: float | None = None
        self._last_upkeep, self._called, self._hinted = -math.inf, -math.inf, False
        Frames()  # A missing pymavlink is reported now, and not at the first packet.

    async def read(self) -> list[Message]:
        messages, now = await self._receive(), time.monotonic()
        if now - self._last_upkeep >= POLL_PERIOD:
            self._last_upkeep = now
            messages += self._upkeep(now)
        return messages

    async def finish(self) -> list[Message]:
        """Stops the log streams, and says that the vehicles which are still heard are leaving, and not lost."""
        began, messages = time.monotonic(), await self._receive(0)
        while (now := time.monotonic()) - began < CLOSE_TIMEOUT:
            streams = [
                contact.requests for contact in self._contacts.values() if isinstance(contact.requests, LogStream)
            ]
            if not [stream for stream in streams if not stream.close(now)]:
                break
            messages += await self._receive()
        else:
            self._warn("a vehicle did not confirm that its log stream has stopped")
        messages += self._traffic.finish()
        vehicles = [one for one in self._traffic.vehicles.values() if one.parked or began - one.heard < SILENCE_TIMEOUT]
        return messages + [message for vehicle in vehicles for message in _leaving(vehicle)]

    def close(self) -> None:
        self._link.close()

    def announce(self, incident: Incident) -> None:
        """Tell the pilot of an incident: once when it opens, when its culprit changes, and when it closes."""
        news = incident.id, incident.active, incident.culprit
        for contact in self._contacts.values():
            if contact.announcer and contact.vehicle.name == incident.vehicle and contact.announced != news:
                contact.announced = news
                contact.announcer.announce(incident)

    async def _receive(self, patience: float = POLL_PERIOD) -> list[Message]:
        pieces = await self._link.read(patience)
        messages, now = list[Message](), time.monotonic()
        for peer, data in pieces:
            self._frames[peer] = frames = self._frames.pop(peer, None) or Frames()
            if len(self._frames) > MOST_PEERS:
                del self._frames[next(iter(self._frames))]
            for _, frame in frames.feed(data):
                if vehicle := self._traffic.meet(frame, messages):
                    contact = self._contact(vehicle, peer)
                    if isinstance(contact.requests, LogStream):
                        contact.requests.hear(frame, now)
                    messages += vehicle.take(frame, now)
        return messages

    def _contact(self, vehicle: Autopilot, peer: Peer) -> _Contact:
        contact = self._contacts.get(vehicle.system)
        if contact is None or contact.vehicle is not vehicle:
            self._contacts[vehicle.system] = contact = new = _Contact(vehicle, peer)
            sender = MavlinkSender(vehicle.system, vehicle.component, lambda data: self._link.send(data, new.peer))
            if isinstance(vehicle, ArduPilot) and self._permissions.request_messages:
                contact.requests = MessageRequests(vehicle, sender)
            elif isinstance(vehicle, Px4) and self._permissions.px4_log_stream:
                contact.requests = LogStream(vehicle, sender)
            if self._permissions.tell_pilot:
                contact.announcer = MavlinkSender(vehicle.system, vehicle.component, self._broadcast)
        if not contact.heard:
            self._tell(f"{vehicle.name}: hearing {vehicle.FIRMWARE}, system {vehicle.system}")
        contact.peer, contact.heard = peer, True
        return contact

    def _broadcast(self, data: bytes) -> None:
        """Send to every peer, since the ground station may not be the vehicle. A stream has only its latest."""
        peers = [peer for peer, frames in self._frames.items() if frames.sound]
        for peer in peers if self._link.has_peers else peers[-1:]:
            self._link.send(data, peer)

    def _upkeep(self, now: float) -> list[Message]:
        messages = []
        for contact in self._contacts.values():
            vehicle = contact.vehicle
            if contact.requests and now - vehicle.heard < 2:
                contact.requests.upkeep(now)
            if contact.heard and now - vehicle.heard > SILENCE_TIMEOUT:
                contact.heard = False
                if vehicle.parked:
                    self._tell(f"{vehicle.name}: silent while disarmed, so taken to be switched off")
                    messages += _leaving(vehicle)
                else:
                    self._warn(f"{vehicle.name}: LOST while armed, so it is NOT being monitored")
        if not any(contact.heard for contact in self._contacts.values()):
            self._look_for_vehicles(now)
        return messages

    def _look_for_vehicles(self, now: float) -> None:
        if self._link.calls and self._permissions and now - self._called >= 1:
            self._called = now
            MavlinkSender(1, 0, lambda data: self._link.send(data, None)).call()
        self._began = now if self._began is None else self._began
        if not (self._contacts or self._hinted) and now - self._began > SILENCE_TIMEOUT:
            self._hinted, source = True, self._link.source
            if any(frames.sound for frames in self._frames.values()):
                self._warn(f"MAVLink is coming on {source}, but no heartbeat from an ArduPilot or PX4 autopilot")
            else:
                self._warn(f"no MAVLink has come on {source} yet. {self._link.hint}")


def _leaving(vehicle: Autopilot) -> list[Message]:
    return [Message(node, "leaving", {}) for node in vehicle.models]
