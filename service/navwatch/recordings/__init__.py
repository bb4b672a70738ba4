"""Files in, protocol messages out. The format is told from the content, never from the name."""

import contextlib
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType

from . import jsonl
from .ardupilot import dataflash
from .files import unpacking
from .files.gathering import Gatherer
from .mavlink import tlog
from .px4 import ulog
from .reading import Message, Reading, Warn, ignore
from .tables import table

FORMATS = (tlog, ulog, dataflash, jsonl, table)  # each has `recognises(head)` and `read(reading)`; the first wins

_UNREADABLE = {  # by a file's first bytes, why it is refused
    b"MATLAB ": "it is a MAT-file; write it out with writetable as CSV",
    b"7z\xbc\xaf": "it is a 7-Zip archive; unpack it first",
    b"Rar!\x1a": "it is a RAR archive; unpack it first",
    b"\x04\x22\x4d\x18": "it is compressed with LZ4; unpack it first",
}


@contextlib.contextmanager
def gather(
    paths: Iterable[Path], mapping: Path | None = None, prefix: str | None = None, warn: Warn = ignore
) -> Iterator[list[Reading]]:
    """Finds the runs in these files, folders, archives and pipes; `-` is standard input.

    Each can be given to `read` any number of times within the block. One that is unusable raises only then.
    """
    with _gatherer() as gatherer:
        yield gatherer.runs([Reading(path, mapping, prefix, warn) for path in paths])


def read(reading: Reading) -> Iterator[Message]:
    """The messages of one run, however it is packed. Raises InputError if it cannot be monitored."""
    with contextlib.ExitStack() as stack:
        if not (reading.refusal or (reading.path.is_file() and not unpacking.is_packed(reading.head))):
            reading = stack.enter_context(_gatherer()).only_run(reading)
        messages = _read_plain(reading)
        return _closing(stack.pop_all(), messages)


@contextlib.contextmanager
def _gatherer() -> Iterator[Gatherer]:
    with tempfile.TemporaryDirectory(prefix="navwatch-", ignore_cleanup_errors=True) as scratch:
        yield Gatherer(Path(scratch), _is_log)


def _closing(stack: contextlib.ExitStack, messages: Iterator[Message]) -> Iterator[Message]:
    with stack:
        yield from messages


def _reader(head: bytes) -> ModuleType | None:
    return next((reader for reader in FORMATS if reader.recognises(head)), None)


def _is_log(head: bytes) -> bool:
    """Whether a file's head is that of a recording or an autopilot's log, and not of a table or other JSON."""
    reader = _reader(head)
    return jsonl.has_topics(head) if reader is jsonl else reader not in (table, None)


def _read_plain(reading: Reading) -> Iterator[Message]:
    if reading.refusal:
        raise reading.refuse(reading.refusal)
    for warning in reading.damage:
        reading.warn(warning)
    if not reading.head.strip():
        raise reading.refuse("the file is empty")
    for magic, cause in _UNREADABLE.items():
        if reading.head.startswith(magic):
            raise reading.refuse(cause)
    if not (reader := _reader(reading.head)):
        raise reading.refuse("not a JSON Lines recording, a PX4 or ArduPilot log, or a table of text")
    messages: Iterator[Message] = reader.read(reading)
    return messages
