"""A ground station's telemetry log: each frame follows eight bytes of big-endian Unix microseconds."""

import itertools
from collections.abc import Iterator

from navwatch.recordings.reading import Message, Reading

from .frames import V1, V2, Frames, frame_size
from .px4 import Px4
from .traffic import Traffic
from .vehicle import Listener

_STAMP_BYTES = 8  # before each frame
_SEARCH_BYTES = 1024  # a log whose start is damaged is known by a run of records that begins within these
_RUN_RECORDS = 5  # the length of that run


def _is_record(head: bytes, at: int) -> bool:
    start = head[at : at + 2 * _STAMP_BYTES + 1]
    return len(start) > 2 * _STAMP_BYTES and start[0] == 0 and start[1] < 16 and start[_STAMP_BYTES] in (V1, V2)


def _is_run(head: bytes, at: int) -> bool:
    for _ in range(_RUN_RECORDS):
        if not _is_record(head, at):
            return False
        at += _STAMP_BYTES + frame_size(head, at + _STAMP_BYTES)
    return True


def recognises(head: bytes) -> bool:
    return _is_record(head, 0) or any(_is_run(head, at) for at in range(_SEARCH_BYTES))


def read(reading: Reading) -> Iterator[Message]:
    frames, traffic = Frames(_STAMP_BYTES), Traffic(Listener(reading.warn, reading.mark))
    for piece in itertools.chain(reading.pieces(), [b""]):
        for stamp, frame in frames.feed(piece, last=not piece):
            yield from traffic.take(frame, int.from_bytes(stamp) / 1e6)
    yield from traffic.finish()
    _report_untested(reading, traffic)


def _report_untested(reading: Reading, traffic: Traffic) -> None:
    """Says what could not be tested, and refuses a log in which that is everything."""
    vehicles = traffic.vehicles.values()
    if not vehicles:
        raise reading.refuse("the telemetry log has no heartbeat from an ArduPilot or PX4 autopilot")
    for vehicle in [vehicle for vehicle in vehicles if isinstance(vehicle, Px4)]:
        if vehicle.chunks.lost:
            reading.warn(f"{vehicle.name}: {vehicle.chunks.lost} chunks of its log stream were lost")
        if vehicle.models:
            continue
        why = vehicle.unusable or (
            "PX4's telemetry has no gyro bias or variances, and this holds no log stream with its header; "
            "download the vehicle's own .ulg log instead"
        )
        if not any(other.models for other in vehicles):
            raise reading.refuse(why)
        reading.warn(f"{vehicle.name} is NOT tested: {why}")
