"""A SQLite file that is used from one thread of its own, and whose failure never stops the service."""

import asyncio
import contextlib
import logging
import os
import re
import sqlite3
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from navwatch.errors import InputError
from navwatch.runtime.logs import Throttle, log

VERSION = 4  # of the stored format, kept as SQLite's user_version
Result = TypeVar("Result")

_PRAGMAS = "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA journal_size_limit = 8000000;"


class DamagedError(Exception):
    """The file opens, but what it holds cannot be right."""


def check_version(path: Path, connection: sqlite3.Connection) -> None:
    if (version := connection.execute("PRAGMA user_version").fetchone()[0]) > VERSION:
        raise InputError(f"{path} has format {version}, from a later navwatch; upgrade, or use another state directory")


def _is_damage(error: Exception) -> bool:
    """Whether the file is corrupt. An SQL error may be this SQLite's own lack, but a spoilt header comes as one."""
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    corrupt = code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB) or str(error) == "unsupported file format"
    return corrupt or isinstance(error, DamagedError)


def _drop_unparsable_trigger(path: Path) -> None:
    """Drop a trigger from a later SQLite, for which this one would call the file corrupt. The schema remakes it."""
    with contextlib.closing(sqlite3.connect(path, timeout=0.5, isolation_level=None)) as connection:
        check_version(path, connection)
        try:
            connection.execute("SELECT 1 FROM sqlite_master")
        except sqlite3.DatabaseError as error:
            if not (named := re.match(r"malformed database schema \((\w+)\)", str(error))):
                raise
            connection.execute("PRAGMA writable_schema = ON")
            connection.execute("DELETE FROM sqlite_master WHERE type = 'trigger' AND name = ?", (named[1],))


def _holds_nothing(path: Path) -> bool:
    try:
        return path.stat().st_size == 0
    except (FileNotFoundError, NotADirectoryError):
        return True


class Database:
    def __init__(self, path: Path, schema: str) -> None:
        self.path, self._schema = path, schema
        self.ok = True  # the last use of the file succeeded
        self.set_aside = 0  # damaged files that have been moved out of the way
        self._connection: sqlite3.Connection | None = None
        self._thread = ThreadPoolExecutor(1, path.stem)
        self._throttle = Throttle(each=1)

    def submit(self, work: Callable[[sqlite3.Connection], Result]) -> "asyncio.Future[Result | None]":
        """Run in the order submitted, and commit any transaction begun. The result is None if it failed."""
        return asyncio.get_running_loop().run_in_executor(self._thread, self._attempt, work)

    async def read(self, work: Callable[[sqlite3.Connection], Result]) -> Result | None:
        """As `submit`, but it also serves on a disk that is full or read-only."""
        if (result := await self.submit(work)) is None:
            return await asyncio.get_running_loop().run_in_executor(self._thread, self._read_only, work)
        return result

    def sync(self) -> None:
        """Force what has been committed onto the disk. Call it from any other thread, so that no commit waits."""
        with contextlib.suppress(OSError), open(f"{self.path}-wal", "rb") as log_file:
            os.fsync(log_file.fileno())

    async def close(self) -> None:
        await asyncio.get_running_loop().run_in_executor(self._thread, self._disconnect)
        self._thread.shutdown(wait=False)

    def _attempt(self, work: Callable[[sqlite3.Connection], Result], again: bool = True) -> Result | None:
        try:
            with self._connect() as connection:
                result = work(connection)
        except (sqlite3.Error, DamagedError, OSError) as error:
            if again and _is_damage(error) and self._move_aside(error):
                return self._attempt(work, again=False)
            self.ok = False
            if self._throttle.allows(None):
                message = f"cannot use {self.path}: {error}. Alarms are still published, but a restart may lose state"
                log(logging.ERROR, "store_failed", message)
            return None
        self.ok = True
        return result

    def _read_only(self, work: Callable[[sqlite3.Connection], Result]) -> Result | None:
        """Read without writing. Not after a crash, since SQLite must write an index to read the log that is left."""
        with contextlib.suppress(sqlite3.Error, DamagedError, OSError):
            if _holds_nothing(Path(f"{self.path}-wal")):
                name = ":memory:" if _holds_nothing(self.path) else f"{self.path.resolve().as_uri()}?immutable=1"
                with contextlib.closing(sqlite3.connect(name, uri=True)) as connection:
                    check_version(self.path, connection)
                    if name == ":memory:":
                        connection.executescript(self._schema)
                    return work(connection)
        return None

    def _connect(self) -> sqlite3.Connection:
        if self._connection is None:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            _drop_unparsable_trigger(self.path)
            connection = sqlite3.connect(self.path, timeout=0.5, isolation_level=None)
            try:
                check_version(self.path, connection)
                if (verdict := connection.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                    raise DamagedError(verdict)
                # A commit is safe from a crash of the process at once, and from a power cut after `sync`.
                connection.executescript(f"{_PRAGMAS} BEGIN; {self._schema} PRAGMA user_version = {VERSION}; COMMIT;")
            except BaseException:
                connection.close()
                raise
            self._connection = connection
        return self._connection

    def _disconnect(self) -> None:
        if self._connection:
            with contextlib.suppress(sqlite3.Error):
                self._connection.close()
            self._connection = None

    def _move_aside(self, cause: Exception) -> bool:
        self._disconnect()
        target = f"{self.path}.corrupt-{time.time_ns()}"
        try:
            for suffix in ("-wal", "-shm", ""):
                if (file := Path(f"{self.path}{suffix}")).exists():
                    file.rename(target + suffix)
        except OSError:
            return False
        self.set_aside += 1
        message = f"{self.path} is corrupt ({cause}). It was set aside as {target}; what it held is NOT in use"
        log(logging.CRITICAL, "store_corrupt", message)
        return True
