"""Alarm events on their way out: into the journal first, then to the broker, in order and at least once."""

import asyncio
import functools
import sqlite3
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterable

from navwatch.settings import Storage

from . import journal
from .database import Database, sync
from .journal import Entry

JOURNAL_PATIENCE = 0.5
"""Seconds that an alarm waits for a stalled disk before it is published anyway."""
SETTLE = 15.0
"""A broker acknowledges before it saves. An event counts as delivered once the broker has outlived it by this."""
IN_FLIGHT = 16


class Outbox:
    def __init__(self, settings: Storage) -> None:
        self.database = Database(settings.directory / journal.FILE, journal.SCHEMA)
        self._settings = settings
        most = settings.retention_events + 10_000
        self._new: deque[Entry] = deque(maxlen=most)
        """Not yet offered to the journal."""
        self._unwritten: deque[Entry] = deque(maxlen=most)
        """Not yet known to be in it."""
        self._unsent: deque[Entry] = deque(maxlen=most)
        self._settling: deque[tuple[float, Entry]] = deque(maxlen=most)
        self._writing: asyncio.Future[bool | None] | None = None
        self._upkeep: asyncio.Future[object] | None = None
        self._arrived, self._sendable = asyncio.Event(), asyncio.Event()
        self._unsynced = False
        self._pruned = -float("inf")

    def __len__(self) -> int:
        """Events that the broker has not acknowledged."""
        return len(self._new) + len(self._unsent)

    async def load(self) -> journal.Contents | None:
        if contents := await self.database.submit(journal.load):
            self._unsent += contents.undelivered
        return contents

    def add(self, entry: Entry) -> None:
        self._new.append(entry)
        self._arrived.set()

    async def write_forever(self) -> None:
        while True:
            await self._arrived.wait()
            self._arrived.clear()
            entries = list(self._new)
            self._unwritten += entries
            deadline = time.monotonic() + (JOURNAL_PATIENCE if self.database.ok else 0.0)
            while self._unwritten and (patience := deadline - time.monotonic()) > 0:
                writing = self._write()
                await asyncio.wait([writing], timeout=patience)
                self.database.ok &= writing.done()
                if not self.database.ok:
                    break
            for _ in entries:
                self._unsent.append(self._new.popleft())
            self._sendable.set()

    def _write(self) -> "asyncio.Future[bool | None]":
        if self._writing is None:
            self._writing = self.database.submit(functools.partial(journal.append, list(self._unwritten)))
            self._writing.add_done_callback(functools.partial(self._written, len(self._unwritten)))
        return self._writing

    def _written(self, count: int, writing: "asyncio.Future[bool | None]") -> None:
        self._writing = None
        if not writing.cancelled() and writing.result():
            self._unsynced = True
            for _ in range(count):
                self._unwritten.popleft()

    async def send_forever(self, publish: Callable[[Entry], Awaitable[None]], standing: Iterable[Entry]) -> None:
        """For one connection. It begins with all that the broker may have lost: `standing` is the retained state."""
        self._unsent.extendleft(entry for _, entry in reversed(self._settling))
        self._settling.clear()
        waiting = {entry[:2] for entry in (*self._unsent, *self._new)}
        self._unsent.extendleft(sorted((e for e in standing if e[:2] not in waiting), key=lambda entry: -entry.seq))
        while True:
            while self._unsent:
                entries = [self._unsent[i] for i in range(min(len(self._unsent), IN_FLIGHT))]
                await (publish(entries[0]) if len(entries) == 1 else asyncio.gather(*map(publish, entries)))
                for _ in entries:
                    self._settling.append((time.monotonic(), self._unsent.popleft()))
            self._sendable.clear()
            await self._sendable.wait()

    def upkeep(self, broker_heard: float) -> None:
        """Once a second: retry failed writes, record deliveries, apply retention, and sync."""
        if self._unwritten:
            self._write()
        if self._unwritten or (self._upkeep and not self._upkeep.done()):
            return
        delivered = []
        while self._settling and self._settling[0][0] + SETTLE < broker_heard:
            delivered.append(self._settling.popleft()[1])
        if delivered or self._unsynced or not self.database.ok or time.monotonic() > self._pruned + 3600:
            self._unsynced = False
            self._upkeep = self.database.submit(functools.partial(self._tidy, delivered))

    def _tidy(self, delivered: list[Entry], connection: sqlite3.Connection) -> object:
        journal.mark_delivered(delivered, connection)
        if time.monotonic() > self._pruned + 10:
            journal.prune(self._settings.retention_days, self._settings.retention_events, connection)
            self._pruned = time.monotonic()
        return sync(connection)

    async def close(self, *, broker_alive: bool) -> None:
        self._unwritten += self._new
        await self.database.submit(functools.partial(journal.append, list(self._unwritten)))
        delivered = [entry for _, entry in self._settling] if broker_alive else []
        await self.database.submit(functools.partial(self._tidy, delivered))
        await self.database.close()
