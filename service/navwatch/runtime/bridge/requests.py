"""Asking a vehicle for what it is not sending. Each method takes the time, in seconds from any origin."""

import math
from collections import Counter

from navwatch.recordings.mavlink.ardupilot import ESSENTIAL, ArduPilot
from navwatch.recordings.mavlink.frames import Frame
from navwatch.recordings.mavlink.px4 import CHUNKS, RATE_TIP, Px4

from .mavlink_sender import LOGGING_START, LOGGING_STOP, MavlinkSender

MESSAGE_RATE = 4.0  # Hz; all the messages then take about 800 bytes a second
RETRY_TIME = 3.0  # s; before a request is repeated
QUICK_TRIES = 3  # after so many, a request counts as unanswered
SLOW_RETRY_TIME = 60.0  # s; between later requests for a message that is not essential
STALL_TIME = 5.0  # s; with no chunk for this long, the vehicle has given the stream up, which it does without a word
REFUSED_RETRY_TIME = 15.0  # s; after the log stream is refused
LONGEST_RESTART_PAUSE = 300.0  # s; between starts of a log stream that keeps failing
_ACCEPTED, _BUSY, _DENIED, _IN_PROGRESS = 0, 1, 2, 5  # MAV_RESULT
_REFUSALS = {
    _BUSY: "it has only one, and another program is taking it. Stop that one, such as mavlink-router's log.",
    _DENIED: f"the link is too slow. {RATE_TIP}",
}


class MessageRequests:
    """Asks ArduPilot only for the messages that are missing, so the rates that a ground station has set stay."""

    def __init__(self, vehicle: ArduPilot, sender: MavlinkSender) -> None:
        self._vehicle, self._sender = vehicle, sender
        self._tries: Counter[str] = Counter()
        self._asked: dict[str, float] = {}

    def upkeep(self, now: float) -> None:
        missing = self._vehicle.missing()
        self._tries = Counter({kind: self._tries[kind] for kind in missing})
        essential = any(kind in ESSENTIAL for kind in missing)
        for kind in missing:  # It may have no second or third IMU, and is not nagged for them.
            wait = RETRY_TIME if essential or self._tries[kind] < QUICK_TRIES else SLOW_RETRY_TIME
            if now - self._asked.get(kind, -math.inf) >= wait:
                self._asked[kind] = now
                self._tries[kind] += 1
                self._sender.request(kind, MESSAGE_RATE)


class LogStream:
    """Starts PX4's log stream and keeps it going. It never acknowledges or stops one that is another program's."""

    def __init__(self, vehicle: Px4, sender: MavlinkSender) -> None:
        self.ours = False  # the vehicle is streaming to this bridge, as far as is known
        self._vehicle, self._sender = vehicle, sender
        self._due = self._chunk = self._asked = -math.inf  # s; the next start, the last chunk, the last request
        self._unanswered, self._pause = 0, RETRY_TIME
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
            self._pause = min(2 * self._pause, LONGEST_RESTART_PAUSE)
            self._vehicle.excuse = ""
        elif now - self._chunk > STALL_TIME:  # Or else this answers a repeat of the request that began it.
            why = _REFUSALS.get(result, f"its logger may not be running (MAV_RESULT {result}).")
            self._vehicle.excuse, self._due = (
                f"It refused the log stream, so NOTHING is tested: {why}",
                now + REFUSED_RETRY_TIME,
            )
            self.ours = False

    def upkeep(self, now: float) -> None:
        vehicle = self._vehicle
        if self._boot != vehicle.boot:
            self._boot, self._due, self._pause, self.ours = vehicle.boot, now, RETRY_TIME, False
        if now - self._chunk <= STALL_TIME:
            # It may be left over from a bridge that was killed, or have lost its header.
            if self.ours and not vehicle.chunks.decoding and now - self._asked > STALL_TIME:
                self._asked = now
                self._sender.stop_log()
            return
        if self.ours:
            vehicle.excuse = f"Its log stream has stopped, so NOTHING is tested until it starts again. {RATE_TIP}"
        if now >= self._due:
            if self._unanswered >= QUICK_TRIES:
                vehicle.excuse = (
                    "It does not answer the request for its log stream, so NOTHING is tested. The link must be "
                    "two-way, and a ground station's forwarding often is not."
                )
            self._asked, self._due, self._unanswered = now, now + RETRY_TIME, self._unanswered + 1
            self._sender.start_log()

    def close(self, now: float) -> bool:
        """Stop the stream. Call it until it returns True, since a request still on its way may yet start one."""
        if self.ours and (not self._closing or now - self._asked > 0.5):
            self._asked, self._closing, self._unanswered = now, True, 0
            self._sender.stop_log()
        return not self.ours and not (self._unanswered and now - self._asked < 1.0)
