"""Packed files become plain ones in a temporary folder, within bounds.

The copies get names of our own, so no name in an archive can lead outside the folder.
"""

import contextlib
import dataclasses
import io
import shutil
import tempfile
from pathlib import Path, PurePosixPath

from navwatch.recordings.reading import HEAD_BYTES, Reading

from . import packing, workbooks

MAX_GROWTH = 200  # times the packed size. Logs shrink by a factor of 3 to 30
ALWAYS_ALLOWED_BYTES = 128 << 20  # unpacked, however small the file
MAX_FILES = 10_000  # in one packed file
MAX_LAYERS = 4  # of packing within packing
_NOTHING_LEFT = "it is cut short or damaged before its data begins"


class _BoundError(Exception):
    """Unpacking would pass one of the limits above, or fill the disk."""


def is_packed(head: bytes) -> bool:
    return packing.is_compressed(head) or packing.is_archive(head) or head.startswith(workbooks.OLD_OFFICE)


def peek(reading: Reading) -> bytes:
    """The head, as it is once decompressed."""
    if not packing.is_compressed(reading.head):
        return reading.head
    head = b""
    with contextlib.suppress(*packing.DAMAGE):
        for chunk in packing.decompressed(reading.path, reading.head):
            if len(head := head + chunk) >= HEAD_BYTES:
                break
    return head[:HEAD_BYTES]


def is_hidden(name: str) -> bool:
    """Whether any part of a path is hidden, such as the `._` twin that macOS packs beside each file."""
    return any(part.startswith((".", "__MACOSX")) and part != ".." for part in PurePosixPath(name).parts)


def spool(reading: Reading, pipe: io.BufferedIOBase, scratch: Path) -> Reading:
    """Copies a pipe's content to a file, since readers seek."""
    try:
        return _Unpacker(scratch).copy(reading, packing.chunks(pipe), reading.name)
    except _BoundError as error:
        return dataclasses.replace(reading, refusal=str(error))


def unpack(reading: Reading, scratch: Path) -> list[Reading]:
    """The plain files within, through every layer."""
    unpacker = _Unpacker(scratch, max(ALWAYS_ALLOWED_BYTES, MAX_GROWTH * reading.path.stat().st_size))
    try:
        return unpacker.unpack(reading, MAX_LAYERS)
    except _BoundError as error:
        shutil.rmtree(unpacker.folder)
        return [dataclasses.replace(reading, refusal=str(error))]


class _Unpacker:
    def __init__(self, scratch: Path, most_bytes: int | None = None) -> None:
        self.folder = Path(tempfile.mkdtemp(dir=scratch))
        self.room = shutil.disk_usage(scratch).free // 2  # bytes
        self.most_bytes = most_bytes
        self.written = self.files = 0

    def unpack(self, reading: Reading, layers: int) -> list[Reading]:
        if reading.refusal or not is_packed(reading.head):
            return [reading]
        if not layers:
            raise _BoundError(f"it is packed more than {MAX_LAYERS} layers deep; unpack it first")
        if packing.is_compressed(reading.head):
            inner = [self.copy(reading, packing.decompressed(reading.path, reading.head), reading.name)]
        elif workbooks.is_workbook(reading.path, reading.head):
            inner = self._sheets(reading)
        else:
            inner = self._members(reading) if packing.is_archive(reading.head) else []
        if reading.path.parent == self.folder and not any(one.path == reading.path for one in inner):
            reading.path.unlink()
        return [plain for one in inner for plain in self.unpack(one, layers - 1)]

    def _sheets(self, book: Reading) -> list[Reading]:
        try:
            self._count(workbooks.unpacked_size(book.path))
            outer = dataclasses.replace(book, is_sheet=True)
            return [self.copy(outer, rows, f"{book.name}/{name}") for name, rows in workbooks.sheets(book.path)]
        except (packing.UnsupportedError, *packing.DAMAGE) as error:
            return [dataclasses.replace(book, refusal=f"the workbook cannot be read: {error}")]

    def _members(self, archive: Reading) -> list[Reading]:
        found: list[Reading] = []
        try:
            for name, content in packing.members(archive.path, archive.head):
                member = self.copy(archive, content, f"{archive.name}/{name.removeprefix('./')}")
                found += [] if is_hidden(name) else [member]
        except packing.DAMAGE:
            if not found:
                return [dataclasses.replace(archive, refusal=_NOTHING_LEFT)]
            return [dataclasses.replace(one, damage=(_cut(archive.name),)) for one in found]
        return found

    def copy(self, outer: Reading, content: packing.Chunks, name: str) -> Reading:
        """Writes content to a new file. What comes before a cut is kept, with a warning."""
        self.files += 1
        if self.files > MAX_FILES:
            raise _BoundError(f"it holds more than {MAX_FILES} files; unpack it first")
        copy = dataclasses.replace(outer, path=self.folder / str(self.files), name=name)
        with copy.path.open("wb") as file:
            while True:
                try:
                    chunk = next(content, None)
                except packing.UnsupportedError as error:
                    return dataclasses.replace(copy, refusal=str(error))
                except packing.DAMAGE:
                    damage = copy.damage or (_cut(name),)
                    return dataclasses.replace(copy, damage=damage, refusal="" if file.tell() else _NOTHING_LEFT)
                if chunk is None:
                    return copy
                self._count(len(chunk))
                file.write(chunk)

    def _count(self, size: int) -> None:
        self.written += size
        if self.most_bytes and self.written > self.most_bytes:
            limit = f"{self.most_bytes >> 20} MiB, the limit for a file of its size"
            raise _BoundError(f"it unpacks to more than {limit}; if it is sound, unpack it first")
        if self.written > self.room:
            raise _BoundError("it would fill over half of the room for temporary files; set TMPDIR to a larger disk")


def _cut(name: str) -> str:
    return f"{name} is cut short or damaged; what comes before that was read"
