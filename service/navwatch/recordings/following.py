"""Follows a flight log, or the newest in a folder, while it is being written."""

import contextlib
import os
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from navwatch.errors import InputError

from .ardupilot import dataflash
from .autopilot.decoding import LogDecoder
from .px4 import ulog
from .reading import PIECE, Message, Warn, ignore

SUFFIXES = (".ulg", ".bin")  # of the files in a folder that may be logs
STALL_TIME = 1.25  # s; with no growth for this long, what is held back is given out. PX4 syncs its log once a second
_MAX_ENTRIES_PER_POLL = 500  # of a folder tree; also how many earlier logs are remembered
_HEAD_BYTES = 1024  # from which a log's format is told
_FINGERPRINT_BYTES = 256  # compared, at a log's start and where reading stopped, to tell that it is the same log
_NO_OUTPUT_BYTES = 4 << 20  # a log that has given no message by this size is warned of
_NO_OUTPUT = "it has no output of PX4's EKF2 or ArduPilot's EKF3 so far, so nothing is being tested"
_NOT_A_LOG = "it is not a PX4 or ArduPilot log"


class _LogFile(NamedTuple):
    modified: int  # ns since 1970
    order: list[str]  # its path with the numbers padded, to sort a card whose files all have one time
    path: Path
    size: int  # bytes


def _logs(folder: Path) -> Iterator[_LogFile | None]:
    """Walks a folder tree: one item an entry, None unless it is a log. Links to folders may loop, so are skipped."""
    folders = [folder]
    while folders:
        try:
            with os.scandir(folders.pop()) as entries:
                for entry in entries:
                    yield _found(entry, folders)
        except OSError:
            yield None


def _found(entry: os.DirEntry[str], folders: list[Path]) -> _LogFile | None:
    """The entry as a log, or None. A subfolder is added to `folders`."""
    if entry.name.startswith("."):
        return None
    with contextlib.suppress(OSError):
        if entry.is_dir(follow_symlinks=False):
            folders.append(Path(entry.path))
        elif entry.name.lower().endswith(SUFFIXES) and entry.is_file():
            order = [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", entry.path)]
            return _LogFile(entry.stat().st_mtime_ns, order, Path(entry.path), entry.stat().st_size)
    return None


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:
        return -1


class _Folder:
    """Finds the logs that are being written. A vehicle's clock may be unset, so growth counts and not the date."""

    def __init__(self, path: Path) -> None:
        self._path, self._scan = path, _logs(path)
        self.sizes: dict[Path, int] | None = None  # bytes, by log; None until the first scan has ended
        self._found: list[_LogFile] = []  # by the scan that is under way

    def changed(self) -> list[Path]:
        """The logs that are new or have changed in size, oldest first. The first scan gives only the newest."""
        for count, found in enumerate(self._scan):
            self._found += [found] if found else []
            if count >= _MAX_ENTRIES_PER_POLL:
                return []
        logs, before = sorted(self._found), self.sizes
        self._scan, self._found, self.sizes = _logs(self._path), [], {log.path: log.size for log in logs}
        return [log.path for log in (logs[-1:] if before is None else logs) if (before or {}).get(log.path) != log.size]


class _OpenLog:
    """One file, as far as it has been read."""

    def __init__(self, path: Path) -> None:
        self.path, self.offset = path, 0
        self.head = self.tail = b""
        self.decoder: LogDecoder | None = None
        self.refused = self.has_output = False

    def read(self) -> bytes | None:
        """Reads what has been added, up to a piece. None if the file is no longer the same log. Raises OSError."""
        with self.path.open("rb", buffering=0) as file:
            head = file.read(min(len(self.head), _FINGERPRINT_BYTES))
            file.seek(self.offset - len(self.tail))
            if not self.head.startswith(head) or file.read(len(self.tail)) != self.tail:
                return None
            piece = b"" if self.refused else file.read(PIECE)
        self.offset, self.tail = self.offset + len(piece), (self.tail + piece)[-_FINGERPRINT_BYTES:]
        return piece


class Follower:
    """Gives the messages of growing logs. Every log is a flight of its own, and its epochs have a new `boot`."""

    def __init__(self, path: Path, warn: Warn = ignore, vehicle: str | None = None) -> None:
        self._path, self._warn, self._vehicle = Path(path), warn, vehicle
        self._folder: _Folder | None = None
        self._log: _OpenLog | None = None
        self._next: list[Path] = []  # the logs that wait to be read
        self._abandoned: dict[Path, int] = {}  # bytes read, of the latest logs that were left for another
        self.caught_up = False  # the last poll left nothing to read, so the next may wait
        self._grew = time.monotonic()  # s; when the log last grew
        self._boot = 0
        self._warned: set[str] = set()
        self._subjects: dict[str, set[str]] = {}  # by node, those in its model
        self._flagged: dict[str, set[str]] = {}  # by node, the subjects flagged in this flight
        self._stale: dict[str, set[str]] = {}  # by node, the subjects flagged in earlier flights

    def poll(self) -> list[Message]:
        """The messages of at most one piece of the log. It never waits, and raises nothing on account of a file."""
        self._find_logs()
        if self._log is None and self._next:
            self._begin(self._next.pop(0))
        self.caught_up = self._folder is None or self._folder.sizes is not None
        if (log := self._log) is None:
            return []
        try:
            piece = log.read() if os.path.isfile(log.path) else b""
        except OSError as error:
            self._warn_once(log.path, f"it cannot be read: {error.strerror}")
            piece = b""
        if piece:
            self.caught_up, self._grew = len(piece) < PIECE and not self._next, time.monotonic()
            return self._decode(log, lambda: self._feed(log, piece))
        stalled = time.monotonic() - self._grew > STALL_TIME
        # One that was left and grows again must wait, or two that are being written would take turns for ever.
        self._next = [path for path in self._next if _size(path) != self._abandoned.get(path, -1)]
        if piece is None or any(stalled or path not in self._abandoned for path in self._next):
            self._log, self.caught_up = None, False
            self._next.sort(key=self._abandoned.__contains__)
            self._next[:0] = [log.path] if piece is None else []
            self._abandoned = dict([*self._abandoned.items(), (log.path, log.offset)][-_MAX_ENTRIES_PER_POLL:])
            return self._decode(log, log.decoder.finish) if log.decoder else []
        return self._decode(log, log.decoder.flush) if log.decoder and stalled else []

    def _find_logs(self) -> None:
        if self._folder is None and os.path.isdir(self._path):
            self._folder = _Folder(self._path)
            self._log = None
        if self._folder:
            current = self._log.path if self._log else None
            changed = [path for path in self._folder.changed() if path != current and path not in self._next]
            self._next += [path for path in changed if self._is_log(path)]
        elif self._log is None and not self._next:
            self._next = [self._path]

    def _is_log(self, path: Path) -> bool:
        """Checks a file's head, so that neither a stray file nor a log that is still empty ends the current flight."""
        try:
            with path.open("rb") as file:
                head = file.read(_HEAD_BYTES)
        except OSError as error:
            self._warn_once(path, f"it cannot be read: {error.strerror}")
            return False
        if not (known := ulog.recognises(head) or dataflash.recognises(head)) and len(head) == _HEAD_BYTES:
            self._warn_once(path, _NOT_A_LOG)
        return known

    def _begin(self, path: Path) -> None:
        self._log, self._boot = _OpenLog(path), max(self._boot + 1, time.time_ns() // 1_000_000)
        self._grew = time.monotonic()
        self._stale = {node: self._stale.get(node, set()) | flags for node, flags in self._flagged.items()}
        self._flagged = {node: set() for node in self._flagged}

    def _feed(self, log: _OpenLog, piece: bytes) -> list[Message]:
        if log.decoder is None:
            piece = log.head + piece
            log.head = piece[:_HEAD_BYTES]
            if not (reader := next((one for one in (ulog, dataflash) if one.recognises(log.head)), None)):
                if len(log.head) == _HEAD_BYTES:
                    raise InputError(_NOT_A_LOG)
                return []
            log.decoder = reader.Decoder(lambda text: self._warn_once(log.path, text), vehicle=self._vehicle)
        messages = log.decoder.feed(piece)
        log.has_output |= bool(messages)
        if not log.has_output and log.offset > _NO_OUTPUT_BYTES:
            self._warn_once(log.path, _NO_OUTPUT)
        return messages

    def _decode(self, log: _OpenLog, step: Callable[[], list[Message]]) -> list[Message]:
        """Runs one step of the decoder and gives its epochs their `boot`. A log that raises is read no further."""
        try:
            messages = step()
        except InputError as error:
            self._warn_once(log.path, str(error))
            log.refused, log.decoder = True, None
            return []
        for node, kind, payload in messages:
            if kind == "model":
                self._subjects[node] = {*payload["sensors"], *payload["sources"]}
            else:
                payload["boot"] = self._boot
                self._follow_flags(node, payload)
        return messages

    def _follow_flags(self, node: str, epoch: dict[str, Any]) -> None:
        """Takes down the last flight's flags, which would hold until sent again, and notes this flight's."""
        for name in self._stale.pop(node, set()) & self._subjects[node]:
            epoch.setdefault("witnesses", {}).setdefault(name, {}).setdefault("flagged", False)
        for name, witness in epoch.get("witnesses", {}).items():
            if witness.get("flagged"):
                self._flagged.setdefault(node, set()).add(name)

    def _warn_once(self, path: Path, text: str) -> None:
        if (line := f"{path}: {text}") not in self._warned:
            if len(self._warned) > 1000:
                self._warned.clear()
            self._warned.add(line)
            self._warn(line)
