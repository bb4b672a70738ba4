"""The messages of a ULog, from its bytes in any pieces. Damage costs only the messages that it touches.

The format: https://docs.px4.io/main/en/dev_log/ulog_file_format.html
"""

import re
import struct
from collections.abc import Callable, Container
from typing import Any, NamedTuple

from navwatch.errors import InputError

MAGIC = b"ULog\x01\x12\x35"  # begins every ULog
_HEADER_BYTES = 16  # the magic, the version and the start time
_CODES = {  # from ULog's types to those of `struct`
    "int8_t": "b", "uint8_t": "B", "int16_t": "h", "uint16_t": "H", "int32_t": "i", "uint32_t": "I",
    "int64_t": "q", "uint64_t": "Q", "float": "f", "double": "d", "bool": "B", "char": "B",
}  # fmt: skip
_SIZES = {kind: struct.calcsize(code) for kind, code in _CODES.items()}  # bytes
_FIELD = re.compile(r"(\w+)(?:\[(\d{1,5})\])? (\w+)", re.ASCII)  # a format's `type[length] name`
_DATA = ord("D")  # the type of a data message
_KEY_BYTES = 5  # a data message's size, type and subscription id, all of which are known ahead
_MAX_TEXT_BYTES = 10_000  # of a format, info or text message; a longer one is taken for damage
_MAX_OTHER_BYTES = 2_000  # likewise, of any other
_MAX_NAMES = 8192  # of formats, of parameters and of info keys
_MAX_NESTING = 8  # of formats within formats
# how a message begins, from its type on, at which reading can resume after damage
_LANDMARK = re.compile(rb"D|A[\0-\x0f]..[a-z][a-z_0-9]{2}|F[a-z][a-z_0-9]{4}|P.(?:float|int32)", re.DOTALL)
_LANDMARK_BYTES = 7  # the longest match of that
_CLOSING = b"perf_counter_postflight"  # the logger writes this as it closes a log, so no later cut loses any flight

Take = Callable[[bytes, int], None]  # is given a buffer, and where in it a message's fields begin


class ULogField(NamedTuple):
    offset: int  # bytes
    kind: str  # its type, such as `float`
    length: int  # 0 unless it is an array


class TopicLayout(NamedTuple):
    fields: dict[str, ULogField]
    logged: int  # bytes, without the padding at its end, which is usually not logged
    size: int  # bytes, with that padding

    def select(self, wanted: Container[str]) -> tuple[list[str], struct.Struct]:
        """The numbers that are wanted, as `name` or `name[i]`, and how to unpack only those."""
        names, codes, end = [], "<", 0
        for name, (offset, kind, length) in self.fields.items():
            for i in range(min(length, 64) or 1) if kind in _CODES else ():
                full, at = f"{name}[{i}]" if length else name, offset + i * _SIZES[kind]
                if (name in wanted or full in wanted) and at >= end:
                    names.append(full)
                    codes, end = f"{codes}{at - end}x{_CODES[kind]}", at + _SIZES[kind]
        return names, struct.Struct(codes)


class ULogParser:
    def __init__(
        self,
        begin: Callable[[float], None],
        subscribe: Callable[[str, int, TopicLayout], Take | None],
        say: Callable[[float, int, str], None],
    ) -> None:
        """The callbacks get the log's start, each topic with its `multi_id`, and each text with its time and level."""
        self._begin, self._subscribe, self._say = begin, subscribe, say
        self.parameters: dict[str, float] = {}  # the first value of each
        self.info: dict[str, Any] = {}
        self.damaged = self.has_data = False
        self._formats: dict[str, str] = {}
        self._layouts: dict[str, TopicLayout | None] = {}
        self._subscriptions: dict[int, tuple[TopicLayout, Take | None] | None] = {}
        self._known: dict[bytes, tuple[int, Take | None]] = {}  # by a data message's key: its length and reader
        self._rest = b""  # what is not yet read
        self._offset = 0  # bytes; where in the log that begins
        self._appended: list[int] = []  # bytes; where in the log each crash dump begins
        self._lost = self._closed = self._skipped = False

    @property
    def is_cut(self) -> bool:
        return bool(self._rest) and not (self._closed or self._lost)

    def feed(self, data: bytes) -> None:
        data, at = self._rest + data, 0
        if not self._offset:
            if not MAGIC.startswith(data[: len(MAGIC)]):
                raise InputError("it does not begin as a ULog does")
            if len(data) < _HEADER_BYTES:
                self._rest = data
                return
            self._begin(int.from_bytes(data[8:_HEADER_BYTES], "little") / 1e6)
            at = _HEADER_BYTES
        while True:
            # A crash dump is appended to a log that may end inside a message.
            dump = self._appended[0] - self._offset if self._appended else len(data) + 1
            reached = self._read(data, at, min(dump, len(data)))
            if dump <= len(data):
                at, self._lost = max(dump, reached), False
                del self._appended[0]
            elif reached == at:
                break
            else:
                at = reached
        self._rest, self._offset = data[at:], self._offset + at

    def skip(self) -> None:
        self._rest, self._lost, self._skipped = b"", False, True

    def _read(self, data: bytes, at: int, end: int) -> int:
        """Reads the whole messages between those offsets, and returns how far it came."""
        known = self._known.get
        while at + _KEY_BYTES <= end:
            if self._lost:
                at = self._search(data, at, end)
                if self._lost:
                    break
            while entry := known(data[at : at + _KEY_BYTES]):
                length, take = entry
                if at + length > end:
                    return at
                if take:
                    take(data, at + _KEY_BYTES)
                at += length
            if at + _KEY_BYTES > end:
                break
            size, kind = data[at] | data[at + 1] << 8, data[at + 2]
            if not self._is_plausible(data, at, size, kind):
                at, self._lost, self.damaged = at + 1, True, True
            elif at + 3 + size > end:
                break
            elif data[at : at + _KEY_BYTES] not in self._known:
                at += 3 + size if self._read_other(chr(kind), data[at + 3 : at + 3 + size]) else 1
                if kind == ord("B") and self._appended:
                    break
        return at

    def _search(self, data: bytes, at: int, end: int) -> int:
        """After damage, finds the offset of the next landmark, or else that from which to search again."""
        last = end - _LANDMARK_BYTES - 2
        while (match := _LANDMARK.search(data, at + 2, end)) and (start := match.start() - 2) <= last:
            if data[start + 2] != _DATA or data[start : start + _KEY_BYTES] in self._known:
                self._lost = False
                return start
            at = start + 1
        return max(at, last + 1)

    def _is_plausible(self, data: bytes, at: int, size: int, kind: int) -> bool:
        """Whether a message of that size and type can begin here. Learns the key of a data message that can."""
        if kind == _DATA and (subscription := self._subscriptions.get(data[at + 3] | data[at + 4] << 8)):
            layout, take = subscription
            if fits := layout.logged <= size - 2 <= layout.size:
                self._known[data[at : at + _KEY_BYTES]], self.has_data = (3 + size, take), True
            return fits
        if kind in b"FIM" and (self._closed or not self.has_data):
            return size > 1
        return ord("A") <= kind <= ord("Z") and 0 < size <= (_MAX_TEXT_BYTES if kind in b"FIMLC" else _MAX_OTHER_BYTES)

    def _read_other(self, kind: str, body: bytes) -> bool:
        """Handles a message that no subscription reads. False if it is damaged, and so its size may be too."""
        try:
            if kind in "IP":
                self._read_value(kind, body)
            elif kind == "F":
                name, fields = body.decode("ascii").split(":", 1)
                _keep(self._formats, name, fields)
            elif kind == "A":
                self._add_subscription(body[0], body[1] | body[2] << 8, body[3:].decode("ascii"))
            elif kind in "LC":
                start = 1 if kind == "L" else 3
                text = body[start + 8 :].decode(errors="replace")
                self._say(struct.unpack_from("<Q", body, start)[0] / 1e6, body[0] - ord("0"), text)
            elif kind == "M":
                self._closed |= _CLOSING in body[:64]
            elif kind == "D":
                self.damaged |= not (self._skipped or int.from_bytes(body[:2], "little") in self._subscriptions)
            elif kind == "B" and not self._formats:
                self._read_flags(body)
        except (ValueError, LookupError, struct.error):
            self._lost = self.damaged = True
        return not self._lost

    def _read_value(self, kind: str, body: bytes) -> None:
        (declared, name), raw = body[1 : 1 + body[0]].decode("ascii").split(" ", 1), body[1 + body[0] :]
        if declared in _CODES:
            _keep(self.parameters if kind == "P" else self.info, name, struct.unpack("<" + _CODES[declared], raw)[0])
        elif kind == "I":
            _keep(self.info, name, raw[:256].decode(errors="ignore"))

    def _read_flags(self, body: bytes) -> None:
        incompatible, *offsets = struct.unpack_from("<8x4Q", body)
        if incompatible & ~1:
            raise InputError("the ULog is damaged, or of a later format than navwatch knows")
        if incompatible and not self._closed:
            self._appended, self._closed = sorted(offset for offset in offsets if offset), True

    def _add_subscription(self, instance: int, number: int, name: str) -> None:
        if number in self._subscriptions:
            for key in [key for key in self._known if key[3] | key[4] << 8 == number]:
                del self._known[key]
        layout = self._layout(name, _MAX_NESTING)
        self._subscriptions[number] = layout and (layout, take := self._subscribe(name, instance, layout))
        if layout:
            self._known[struct.pack("<HBH", layout.logged + 2, _DATA, number)] = layout.logged + _KEY_BYTES, take
        self.damaged |= not (layout or self._skipped)
        self.has_data = True

    def _layout(self, name: str, depth: int) -> TopicLayout | None:
        if name in self._layouts or name not in self._formats or not depth:
            return self._layouts.get(name)
        self._layouts[name] = None
        fields, logged, size = {}, 0, 0
        for kind, length, field in _FIELD.findall(self._formats[name]):
            if not (each := _SIZES.get(kind) or ((inner := self._layout(kind, depth - 1)) and inner.size)):
                return None
            start, size = size, size + each * (int(length or 0) or 1)
            if not field.startswith("_padding"):
                fields[field], logged = ULogField(start, kind, int(length or 0)), size
        if size < 0xFFFE:
            self._layouts[name] = TopicLayout(fields, logged, size)
        return self._layouts[name]


def _keep(known: dict[str, Any], name: str, value: Any) -> None:
    if len(known) < _MAX_NAMES:
        known.setdefault(name, value)
