"""The records of a DataFlash log, binary or text, from its bytes in any pieces. Damage costs only those it touches."""

import codecs
import io
import re
import struct
from collections.abc import Callable, Collection, Mapping

from navwatch.errors import InputError
from navwatch.recordings.autopilot.timeline import Row
from navwatch.recordings.reading import head_text
from navwatch.textfiles import encoding_of

Wanted = Mapping[str, Collection[str]]  # columns, by the name of a record
Take = Callable[[str, Row], None]

TEXTS = ("Name", "Message")  # the columns that are not numbers
_HEAD_BYTES = 1024  # within which a log's first FMT record must come
_SYNC = b"\xa3\x95"  # begins every binary record
_FMT = _SYNC + b"\x80"  # begins the record that defines another
_FMT_LAYOUT = struct.Struct("<3xBB4s16s64s")  # its type, length, name, format letters and columns
_FMT_LINE = re.compile(r"^\s*FMT, *\d+, *\d+, *\w+,", re.MULTILINE)
_MAX_LINE_LENGTH = 4096  # characters
_CODES = dict(zip("bBhHiIfdqQgcCeELM", "bBhHiIfdqQehHiIiB", strict=True))  # from format letters to `struct`'s
_CODES |= {"n": "4s", "N": "16s", "Z": "64s", "a": "64s"}
_DIVISORS = dict.fromkeys("cCeE", 100) | {"L": 10**7}  # of the letters that are fixed-point


def _is_binary(head: bytes) -> bool:
    return _FMT in head[:_HEAD_BYTES]


def recognises(head: bytes) -> bool:
    return _is_binary(head) or _FMT_LINE.search(head_text(head).read(_HEAD_BYTES)) is not None


def _string(raw: bytes) -> str:
    return raw.partition(b"\0")[0].decode("ascii", errors="replace")


class DataFlashParser:
    """Tells a binary log from a text one, and hands its bytes to the parser of that form."""

    def __init__(self, wanted: Wanted, take: Take) -> None:
        self._wanted, self._take = wanted, take
        self._head = b""
        self.form: _Binary | _Text | None = None
        self.size = 0  # bytes fed

    def feed(self, data: bytes) -> None:
        self.size += len(data)
        if self.form:
            return self.form.feed(data)
        self._head += data
        if _is_binary(self._head) or len(self._head) >= 4 * _HEAD_BYTES:
            self._begin()

    def skip(self) -> None:
        if self.form:
            self.form.skip()

    def finish(self) -> "_Binary | _Text":
        form = self.form or self._begin()
        form.finish()
        return form

    def _begin(self) -> "_Binary | _Text":
        data, self._head, head = self._head, b"", self._head[: 4 * _HEAD_BYTES]
        if not recognises(head):
            raise InputError("it does not begin as a DataFlash log does")
        self.form = _Binary(self._wanted, self._take) if _is_binary(head) else _Text(self._wanted, self._take, head)
        self.form.feed(data)
        return self.form


class _Binary:
    def __init__(self, wanted: Wanted, take: Take) -> None:
        self._wanted, self._take = wanted, take
        self.damaged = 0  # places at which something was skipped
        self.ends_inside = False  # the last record is incomplete
        # by its first three bytes: the length of a record, and what reads it
        self._types: dict[bytes, tuple[int, Callable[[bytes, int], None] | None]] = {}
        self._types[_FMT] = _FMT_LAYOUT.size, self._define
        self._rest, self._lost, self._begun = b"", False, False

    def feed(self, data: bytes) -> None:
        """Reads the whole records. One counts only if the sync bytes of another follow it."""
        data, at, known = self._rest + data, 0, self._types.get
        size, follows = len(data), data.startswith
        while at + 3 <= size:
            if entry := known(data[at : at + 3]):
                length, read = entry
                if at + length + 2 > size:
                    break
                if follows(_SYNC, at + length):
                    if self._lost:
                        self.damaged, self._lost = self.damaged + self._begun, False
                    if read:
                        read(data, at)
                    at += length
                    continue
            found, self._lost = data.find(_SYNC, at + 1), True
            at = found if found >= 0 else size - 1
        self._rest = data[at:]

    def skip(self) -> None:
        self.finish()
        self._lost = self.ends_inside = False

    def finish(self) -> None:
        rest, self._rest = self._rest, b""
        length, read = self._types.get(rest[:3], (3, None))
        if read and len(rest) >= length:
            read(rest, 0)
        self.ends_inside = len(rest) not in (0, length) and not self._lost

    def _define(self, data: bytes, at: int) -> None:
        number, length, *texts = _FMT_LAYOUT.unpack_from(data, at)
        (name, types, columns), key, self._begun = map(_string, texts), _SYNC + bytes([number]), True
        if length >= 3 and key not in self._types:
            self._types[key] = length, self._reader(name, length, types, columns) if name in self._wanted else None

    def _reader(self, name: str, length: int, types: str, columns: str) -> Callable[[bytes, int], None] | None:
        """Makes the function that unpacks a record's wanted columns. None if its format is damaged."""
        codes = [_CODES.get(letter, "256s") for letter in types]
        if struct.calcsize("<3x" + "".join(codes)) != length:  # The format itself is damaged.
            self.damaged += 1
            return None
        layout, kept = "<3x", {}
        for column, letter, code in zip(columns.split(","), types, codes, strict=False):
            if column in self._wanted[name] and column not in kept and code.endswith("s") == (column in TEXTS):
                layout, kept[column] = layout + code, letter
            else:
                layout += f"{struct.calcsize('<' + code)}x"
        unpack, take, names = struct.Struct(layout).unpack_from, self._take, list(kept)
        scaled = [(column, _DIVISORS[letter]) for column, letter in kept.items() if letter in _DIVISORS]
        texts = [column for column in kept if column in TEXTS]

        def read(data: bytes, at: int) -> None:
            row = dict(zip(names, unpack(data, at), strict=True))
            for column, divisor in scaled:
                row[column] /= divisor
            for column in texts:
                row[column] = _string(row[column])
            take(name, row)

        return read


class _Text:
    def __init__(self, wanted: Wanted, take: Take, head: bytes) -> None:
        self._wanted, self._take = wanted, take
        self.damaged, self.ends_inside = 0, False
        characters = codecs.getincrementaldecoder(encoding_of(head))(errors="replace")
        self._decoder = io.IncrementalNewlineDecoder(characters, translate=True)
        self._layouts: dict[str, list[str]] = {}
        self._rest = ""

    def feed(self, data: bytes, *, final: bool = False) -> None:
        *lines, rest = (self._rest + self._decoder.decode(data, final)).split("\n")
        self._rest = rest[:_MAX_LINE_LENGTH]
        for line in lines:
            self._line(line[:_MAX_LINE_LENGTH])

    def skip(self) -> None:
        self._rest = ""

    def finish(self) -> None:
        self.feed(b"", final=True)
        line, self._rest = self._rest, ""
        self.ends_inside = line.count(",") < len(self._layouts.get(line.partition(",")[0].strip(), []))
        if not self.ends_inside:
            self._line(line)

    def _line(self, line: str) -> None:
        name = line.partition(",")[0].strip()
        if name == "FMT":
            cells = [cell.strip() for cell in line.split(",")[1:]]
            if len(cells) > 4 and (len(self._layouts) < 1024 or cells[2] in self._wanted):
                self._layouts[cells[2]] = [cell for cell in cells[4:] if cell]
        elif name in self._wanted:
            try:
                columns, wanted = self._layouts[name], self._wanted[name]
                cells = line.split(",", len(columns) if "Message" in columns[-1:] else -1)[1:]
                pairs = [pair for pair in zip(columns, cells, strict=True) if pair[0] in wanted]
                row = {column: cell.strip() if column in TEXTS else float(cell) for column, cell in pairs}
            except (KeyError, ValueError):
                self.damaged += 1
            else:
                self._take(name, row)
