"""What every reader takes and gives."""

import functools
import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

from navwatch.errors import InputError
from navwatch.textfiles import encoding_of, text_stream

STANDARD_INPUT = Path("-")
HEAD_BYTES = 1 << 16  # bytes from which a file's format is told
PIECE = 1 << 18  # bytes that a decoder is given at a time

MarkKind = Literal["mode", "armed", "disarmed", "takeoff", "landing", "warning"]


class Message(NamedTuple):
    """One input of the monitor."""

    node: str
    kind: str  # the topic's last level, such as `model` or `epoch`; or `unreadable`, for a bad line
    payload: Any  # bytes, or what JSON bytes decode to; a sentence if the kind is `unreadable`


class Mark(NamedTuple):
    """Something that happened on the vehicle, for the flight report's time axis. No test depends on it."""

    t: float  # s; node time
    kind: MarkKind
    text: str = ""  # the name of the mode that begins, or the autopilot's own words


Warn = Callable[[str], None]  # is given each warning, as a sentence
Tell = Callable[[str], None]  # is given news that is no warning, as a sentence
OnMark = Callable[[Mark], None]


def ignore(_: object) -> None:
    pass


@dataclass
class Reading:
    """One file to be read, with the user's options and the callbacks that its reader reports to."""

    path: Path
    mapping: Path | None = None  # for a table: the file that says what its columns are
    prefix: str | None = None  # for a recording: read only the topics below this
    warn: Warn = ignore
    progress: Callable[[float], None] = ignore  # is given the fraction done, now and then
    mark: OnMark = ignore  # is given each mark of an autopilot's log
    name: str = ""  # what the user knows the file as, where `path` is a temporary copy
    damage: tuple[str, ...] = ()  # warnings from unpacking it, to be given when it is read
    refusal: str = ""  # why it cannot be read, if that is known already
    is_sheet: bool = False  # whether it is a workbook's sheet, written out as CSV
    parts: tuple["Reading", ...] = ()  # for a table that is split over several files: all of them, in order

    def __post_init__(self) -> None:
        self.name = self.name or ("standard input" if self.path == STANDARD_INPUT else str(self.path))

    @functools.cached_property
    def head(self) -> bytes:
        with self.path.open("rb") as file:
            return file.read(HEAD_BYTES)

    def lines(self, encoding: str = "utf-8") -> Iterator[tuple[int, str]]:
        """Numbered lines, streamed."""
        size = self.path.stat().st_size
        with self.path.open("rb") as raw, text_stream(raw, self.head, encoding) as text:
            for number, line in enumerate(text, 1):
                if not number % 2048:
                    self.progress(raw.tell() / size)
                yield number, line

    def pieces(self) -> Iterator[bytes]:
        """The file's bytes, streamed."""
        size = self.path.stat().st_size
        with self.path.open("rb") as file:
            while piece := file.read(PIECE):
                self.progress(min(file.tell() / size, 1.0))
                yield piece

    def refuse(self, why: str) -> InputError:
        """The error to raise for a file that cannot be monitored."""
        return InputError(f"{self.name}: {why}")


def head_text(head: bytes) -> io.StringIO:
    return io.StringIO(head.decode(encoding_of(head), errors="replace"), newline=None)
