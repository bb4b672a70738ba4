"""Files in, protocol messages out. The format is told from the content, never from the name."""

from collections.abc import Iterator

from navwatch.errors import InputError

from . import jsonl
from .ardupilot import dataflash
from .px4 import ulog
from .reading import Message, Reading
from .tables import table

FORMATS = (ulog, dataflash, jsonl, table)
"""Each has `recognises(head)` and `read(reading)`. The first that recognises a file reads it."""

_OTHERS = {
    b"\x1f\x8b": "it is compressed with gzip; unpack it first",
    b"PK\x03\x04": "it is a zip archive or a spreadsheet; unpack it, or save the sheet as CSV",
    b"MATLAB ": "it is a MAT-file; write it out with writetable as CSV",
}


def read(reading: Reading) -> Iterator[Message]:
    """Raises InputError if the file cannot be monitored."""
    if not reading.head.strip():
        raise InputError(f"{reading.path}: the file is empty")
    for magic, cause in _OTHERS.items():
        if reading.head.startswith(magic):
            raise InputError(f"{reading.path}: {cause}")
    for reader in FORMATS:
        if reader.recognises(reading.head):
            messages: Iterator[Message] = reader.read(reading)
            return messages
    raise InputError(f"{reading.path}: not a JSON Lines recording, a PX4 or ArduPilot log, or a table of text")
