"""The fast path from an epoch to a frame, on which Python touches none of its numbers.

msgspec writes it as MessagePack, and a kernel reads that. The epoch must be tidy: known keys, and even arrays.
"""

from typing import Any, Self

import msgspec
import numpy as np

from navwatch.compiled import Array, Indices, Scratch, Struct, entry, kernel, live
from navwatch_protocol.codec import NUMBER_FIELDS, SECTIONS, Key

# MessagePack's tags. Rarer ones make an epoch untidy.
_MAP, _ARRAY, _TEXT, _SHORT_MAP, _SHORT_ARRAY, _SHORT_TEXT = 0xDE, 0xDC, 0xD9, 0x80, 0x90, 0xA0
_FALSE, _TRUE, _FLOAT, _UINT8, _UINT64, _NEGATIVE = 0xC2, 0xC3, 0xCB, 0xCC, 0xCF, 0xE0
SECTION, SUBJECT, NUMBER, ARRAY, REQUIRED_ARRAY = range(5)  # what a key holds

_pack = msgspec.msgpack.Encoder().encode


class Reader(Struct):
    paths: Indices  # for each known key, the hash of its path
    kinds: Indices  # what it holds
    fields: Indices  # its field's number; for a subject, how many fields it needs
    at: Scratch[int] = 0  # bytes of MessagePack read
    filled: Scratch[int] = 0  # numbers written to the frame
    untidy: Scratch[bool] = False  # whether something was met that needs the slow path

    @classmethod
    def planned(cls, keys: list[Key]) -> Self:
        known = {_hash(section): (SECTION, 0) for section in SECTIONS}
        for field, (subject, name) in enumerate(keys):
            path = next(((section, subject) for section, names in SECTIONS.items() if name in names), ())
            known[_hash(*path, name)] = (
                NUMBER if name in NUMBER_FIELDS else REQUIRED_ARRAY if name == "d" else ARRAY,
                field,
            )
            if subject:
                known.setdefault(_hash(*path), (SUBJECT, name == "d"))
        kinds, fields = np.array(list(known.values())).T
        return live(cls(paths=np.array(list(known)), kinds=kinds, fields=fields))


def frame_of(reader: Reader, epoch: dict[str, Any]) -> Array | None:
    """The epoch's frame, or None if it is not tidy."""
    try:
        packed = _pack(epoch)
    except (TypeError, ValueError, OverflowError, RecursionError):
        return None
    frame = np.empty(2 * len(packed))
    return frame[:size] if (size := _flatten(reader, packed, frame)) else None


@kernel
def _mix(path: int, byte: int) -> int:
    return (path * 257 + byte + 1) % 18014398509481951


def _hash(*names: str) -> int:
    path = 0
    for name in names:
        for byte in [*name.encode(), -1]:
            path = _mix(path, byte)
    return path


@kernel
def _integer(reader: Reader, packed: bytes, size: int) -> int:
    value = 0
    for i in range(size):
        value = value << 8 | packed[reader.at + i]
    reader.at += size
    return value


@kernel
def _length(reader: Reader, packed: bytes, short: int, long: int) -> int:
    """Read the length of the map or array that comes next. If something else does, return 0 and read nothing."""
    tag = packed[reader.at]
    if not (tag & 0xF0 == short or tag == long):
        return 0
    reader.at += 1
    return _integer(reader, packed, 2) if tag == long else tag & 0x0F


@kernel
def _key(reader: Reader, packed: bytes, path: int) -> int:
    """Read a key below `path`, and return its place among the known ones."""
    tag = _integer(reader, packed, 1)
    size = _integer(reader, packed, 1) if tag == _TEXT else tag & 0x1F if tag & 0xE0 == _SHORT_TEXT else 0
    for _ in range(size):
        path = _mix(path, _integer(reader, packed, 1))
    path = _mix(path, -1)
    for k in range(len(reader.paths)):
        if reader.paths[k] == path:
            return k
    reader.untidy = True
    return 0


@kernel
def _numbers(reader: Reader, packed: bytes, frame: Array, count: int) -> None:
    for _ in range(count):
        tag, value = _integer(reader, packed, 1), 0.0
        if tag == _FLOAT:
            value = np.int64(_integer(reader, packed, 8)).view(np.float64)
        elif tag < _SHORT_MAP or tag >= _NEGATIVE:
            value = tag if tag < _SHORT_MAP else tag - 256
        elif _UINT8 <= tag <= _UINT64:
            value = np.float64(np.uint64(_integer(reader, packed, 1 << tag - _UINT8)))
        elif _FALSE <= tag <= _TRUE:
            value = tag - _FALSE
        else:
            reader.untidy = True
            return
        frame[reader.filled] = value
        reader.filled += 1


@kernel
def _column(reader: Reader, packed: bytes, frame: Array, key: int) -> None:
    """Copy a key's value to the frame. An empty array is read as no array, and then fails to be a number."""
    head, start, reader.filled = reader.filled, reader.at, reader.filled + 4
    rows = 0 if reader.kinds[key] == NUMBER else _length(reader, packed, _SHORT_ARRAY, _ARRAY)
    start = reader.at if rows else start
    columns = _length(reader, packed, _SHORT_ARRAY, _ARRAY) if rows else 0
    reader.at = start
    for _ in range(rows if columns else 0):
        reader.untidy = reader.untidy or _length(reader, packed, _SHORT_ARRAY, _ARRAY) != columns
        _numbers(reader, packed, frame, 0 if reader.untidy else columns)
    _numbers(reader, packed, frame, 0 if columns else max(rows, 1))
    frame[head], frame[head + 1], frame[head + 2], frame[head + 3] = reader.fields[key], max(rows, 1), columns, 1


@kernel
def _entries(reader: Reader, packed: bytes) -> int:
    start = reader.at
    count = _length(reader, packed, _SHORT_MAP, _MAP)
    reader.untidy |= reader.at == start
    return count


@kernel
def _section(reader: Reader, packed: bytes, frame: Array, section: int) -> None:
    for _ in range(_entries(reader, packed)):
        subject = _key(reader, packed, reader.paths[section])
        needed = reader.fields[subject]
        for _ in range(0 if reader.untidy else _entries(reader, packed)):
            key = _key(reader, packed, reader.paths[subject])
            if not reader.untidy:
                _column(reader, packed, frame, key)
            if reader.untidy:
                return
            needed -= reader.kinds[key] == REQUIRED_ARRAY
        reader.untidy |= needed > 0
        if reader.untidy:
            return


@entry
def _flatten(reader: Reader, packed: bytes, frame: Array) -> int:
    """Fill the frame and return its length, or 0. Stopping at the first untidy thing keeps the read in bounds."""
    reader.at, reader.filled, reader.untidy, frame[0] = 0, 1, False, 1
    for _ in range(_entries(reader, packed)):
        key = _key(reader, packed, 0)
        if not reader.untidy and reader.kinds[key] == SECTION:
            _section(reader, packed, frame, key)
        elif not reader.untidy:
            _column(reader, packed, frame, key)
        if reader.untidy:
            return 0
    return reader.filled
