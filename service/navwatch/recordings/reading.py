"""What every reader takes and gives."""

import functools
import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from navwatch.errors import InputError
from navwatch.textfiles import encoding_of, text_stream


class Message(NamedTuple):
    """The payload is bytes, or what JSON bytes decode to. Kind `unreadable` has a sentence for its payload."""

    node: str
    kind: str
    payload: Any


def _ignore(_: object) -> None:
    pass


@dataclass
class Reading:
    path: Path
    mapping: Path | None = None
    """For a table: the file that says what its columns are."""
    prefix: str | None = None
    """For a recording: read only the topics below this."""
    warn: Callable[[str], None] = _ignore
    progress: Callable[[float], None] = _ignore
    """Is given the fraction done now and then."""

    @functools.cached_property
    def head(self) -> bytes:
        if self.path.exists() and not self.path.is_file():
            raise InputError(f"{self.path}: not a regular file; save a pipe's output to a file first")
        with self.path.open("rb") as file:
            return file.read(1 << 16)

    def lines(self, encoding: str = "utf-8") -> Iterator[tuple[int, str]]:
        """Numbered lines, streamed."""
        size = self.path.stat().st_size
        with self.path.open("rb") as raw, text_stream(raw, self.head, encoding) as text:
            for number, line in enumerate(text, 1):
                if not number % 2048:
                    self.progress(raw.tell() / size)
                yield number, line

    def refuse(self, why: str) -> InputError:
        return InputError(f"{self.path}: {why}")


def head_text(head: bytes) -> io.StringIO:
    return io.StringIO(head.decode(encoding_of(head), errors="replace"), newline=None)
