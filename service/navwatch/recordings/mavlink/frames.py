"""Finds MAVLink frames in a stream of bytes. pymavlink checks and decodes them.

Its own stream parser trusts a damaged frame's length, and so loses the sound frames behind it. It also decodes every
message, where only a few are wanted, and a simulator's own must never be read.
"""

import functools
import re
from typing import Any

from navwatch.errors import require

Frame = Any  # one of pymavlink's messages. Its classes are generated, and have no types

WANTED = (  # the only messages that are decoded
    *("HEARTBEAT", "STATUSTEXT", "SYS_STATUS", "EXTENDED_SYS_STATE", "COMMAND_ACK"),
    *("SYSTEM_TIME", "ATTITUDE", "GLOBAL_POSITION_INT"),
    *("AHRS", "EKF_STATUS_REPORT", "RAW_IMU", "SCALED_IMU2", "SCALED_IMU3"),
    *("LOGGING_DATA", "LOGGING_DATA_ACKED"),
)
V1, V2 = 0xFE, 0xFD  # the first byte of a frame, by version of MAVLink
_START = re.compile(b"[\xfd\xfe]")
_V1_OVERHEAD_BYTES = 8  # its header and checksum
_SIGNATURE_BYTES = 13  # at the end of a signed frame
_V2_HEADER_BYTES = 10


@functools.cache
def dialect() -> Any:
    return require("pymavlink.dialects.v20.ardupilotmega", "logs")


def message_id(name: str) -> int:
    return int(getattr(dialect(), f"MAVLINK_MSG_ID_{name}"))


def frame_size(data: bytes, at: int) -> int:
    """The length in bytes of the frame that starts there, as its first three bytes claim."""
    if data[at] == V1:
        return _V1_OVERHEAD_BYTES + data[at + 1]
    return _V2_HEADER_BYTES + data[at + 1] + 2 + _SIGNATURE_BYTES * (data[at + 2] & 1)


class Frames:
    """Splits a stream into frames with a right checksum. After anything else the search goes on from the next byte."""

    def __init__(self, lead: int = 0) -> None:
        """`lead` is the number of bytes that come before each frame."""
        self.sound = 0  # the count of good frames, wanted or not
        self._lead, self._rest = lead, b""
        self._kinds, self._codec = dialect().mavlink_map, dialect().MAVLink(None)
        self._wanted = {message_id(name) for name in WANTED}

    def feed(self, piece: bytes, *, last: bool = False) -> list[tuple[bytes, Frame]]:
        """The wanted frames, each with its lead."""
        data, found, at = self._rest + piece, [], self._lead
        while start := _START.search(data, at):
            at = start.start()
            try:
                number = self._checked(data, at)
            except IndexError:
                if not last:
                    break
                number = None
            if number is None:
                at += 1
                continue
            self.sound, end = self.sound + 1, at + frame_size(data, at)
            if number in self._wanted:
                found.append((data[at - self._lead : at], self._codec.decode(bytearray(data[at:end]))))
            at = end + self._lead
        else:
            at = max(at, len(data))
        self._rest = data[at - self._lead :]
        return found

    def _checked(self, data: bytes, at: int) -> int | None:
        """The id of the frame that starts there, if one does. Raises IndexError if more bytes are needed to tell."""
        if data[at] == V1:
            header, number = 6, data[at + 5]
        elif data[at + 2] <= 1:
            header, number = _V2_HEADER_BYTES, data[at + 7] | data[at + 8] << 8 | data[at + 9] << 16
        else:
            return None
        kind = self._kinds.get(number)
        if kind is None or (data[at] == V1 and data[at + 1] > kind.unpacker.size):
            return None
        if at + frame_size(data, at) > len(data):
            raise IndexError
        end = at + header + data[at + 1]
        crc = dialect().x25crc(data[at + 1 : end] + bytes([kind.crc_extra])).crc
        return number if crc == data[end] | data[end + 1] << 8 else None
