"""Asking a vehicle for what it is not sending. Each method takes the time, in seconds from any origin."""

import math
from collections import Counter

from navwatch.recordings.mavlink.ardupilot import NEEDED, ArduPilot
from navwatch.recordings.mavlink.frames import Frame
from navwatch.recordings.mavlink.px4 import CHUNKS, FASTER, Px4

from .mavlink_sender import LOGGING_START, LOGGING_STOP, MavlinkSender

RATE = 4.0
"""In Hz. All the messages then take about 800 bytes a second."""
AGAIN, SELDOM, TRIES = 3.0, 60.0, 3
STALLED = 5.0
"""Seconds with no chunk. The vehicle gives a stream up without a word."""
REFUSED, LONGEST_PAUSE = 15.0, 300.0
_ACCEPTED, _BUSY, _DENIED, _IN_PROGRESS = 0, 1, 2, 5
_REFUSALS = {
    _BUSY: "it has only one, and another program is taking it. Stop that one, such as mavlink-router's log.",
    _DENIED: f"the link is too slow. {FASTER}",
}


class MessageRequests:
    """Only what is missing is asked for, so the rates that a ground station has set stay as they are."""

    def __init__(self, vehicle: ArduPilot, sender: MavlinkSender) -> None:
        self._vehicle, self._sender = vehicle, sender
        self._tries: Counter[str] = Counter()
        self._asked: dict[str, float] = {}

    def tend(self, now: float) -> None:
        missing = self._vehicle.missing()
        self._tries = Counter({kind: self._tries[kind] for kind in missing})
        essential = any(kind in NEEDED for kind in missing)
        for kind in missing:  # It may have no second or third IMU, and is not nagged for them.
            if now - self._asked.get(kind, -math.inf) >= (AGAIN if essential or self._tries[kind] < TRIES else SELDOM):
                self._asked[kind] = now
                self._tries[kind] += 1
                self._sender.request(kind, RATE)


class LogStream:
    """Starts PX4's log stream and keeps it going. It never acknowledges or stops one that is another program's."""

    def __init__(self, vehicle: Px4, sender: MavlinkSender) -> None:
        self.ours = False
        """The vehicle is streaming to this bridge, as far as is known."""
        self._vehicle, self._sender = vehicle, sender
        self._due = self._chunk = self._asked = -math.inf
        self._unanswered, self._pause = 0, AGAIN
        self._boot, self._closing = vehicle.boot, False
        vehicle.excuse = ""

    def hear(self, frame: Frame, now: float) -> None:
        kind = frame.get_type()
        if kind in CHUNKS and self._sender.is_addressed(frame):
            self.ours, self._chunk, self._unanswered = True, now, 0
            if kind == "LOGGING_DATA_ACKED":
                self._sender.acknowledge(frame.sequence)
        elif kind in CHUNKS:
            self.ours, self._chunk = False, now if self._vehicle.chunks.decoding else self._chunk
        elif kind == "COMMAND_ACK" and self._sender.is_addressed(frame) and frame.result != _IN_PROGRESS:
            if frame.command == LOGGING_STOP:
                self.ours = False
            elif frame.command == LOGGING_START:
                self._answered(frame.result, now)

    def _answered(self, result: int, now: float) -> None:
        self._unanswered = 0
        if result == _ACCEPTED:
            # Each start leaves a hole in the log on board, so a stream that keeps failing is started ever less often.
            self.ours, self._chunk, self._due = True, now, now + self._pause
            self._pause = min(2 * self._pause, LONGEST_PAUSE)
            self._vehicle.excuse = ""
        elif now - self._chunk > STALLED:  # Or else this answers a repeat of the request that began it.
            why = _REFUSALS.get(result, f"its logger may not be running (MAV_RESULT {result}).")
            self._vehicle.excuse, self._due = f"It refused the log stream, so NOTHING is tested: {why}", now + REFUSED
            self.ours = False

    def tend(self, now: float) -> None:
        vehicle = self._vehicle
        if self._boot != vehicle.boot:
            self._boot, self._due, self._pause, self.ours = vehicle.boot, now, AGAIN, False
        if now - self._chunk <= STALLED:
            # It may be left over from a bridge that was killed, or have lost its header.
            if self.ours and not vehicle.chunks.decoding and now - self._asked > STALLED:
                self._asked = now
                self._sender.stop_log()
            return
        if self.ours:
            vehicle.excuse = f"Its log stream has stopped, so NOTHING is tested until it starts again. {FASTER}"
        if now >= self._due:
            if self._unanswered >= TRIES:
                vehicle.excuse = (
                    "It does not answer the request for its log stream, so NOTHING is tested. The link must be "
                    "two-way, and a ground station's forwarding often is not."
                )
            self._asked, self._due, self._unanswered = now, now + AGAIN, self._unanswered + 1
            self._sender.start_log()

    def close(self, now: float) -> bool:
        """Call it until it returns True. A request that is still on its way may yet start a stream."""
        if self.ours and (not self._closing or now - self._asked > 0.5):
            self._asked, self._closing, self._unanswered = now, True, 0
            self._sender.stop_log()
        return not self.ours and not (self._unanswered and now - self._asked < 1.0)
