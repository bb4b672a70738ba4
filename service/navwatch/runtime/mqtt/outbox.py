"""Alarms and incidents on their way out: into the journal first, then to the broker, in order and at least once."""

import asyncio
import functools
import sqlite3
import time
from collections import deque
from collections.abc import Awaitable, Callable, Sequence

from navwatch.runtime.store import journal
from navwatch.runtime.store.database import Database
from navwatch.runtime.store.journal import Entry
from navwatch.runtime.store.steady_clock import SteadyClock
from navwatch.settings import Storage

JOURNAL_TIMEOUT = 0.5  # s; how long an alarm waits for a stalled disk before it is published anyway
SETTLING_TIME = 15.0  # s; a broker acknowledges before it saves, so it must outlive an event by this to have it safe
MOST_IN_FLIGHT = 16  # events published and not yet acknowledged


class Outbox:
    def __init__(self, settings: Storage) -> None:
        self.database = Database(settings.directory / journal.FILE, journal.SCHEMA)
        self._settings, self._clock = settings, SteadyClock()
        most = settings.retention_events + 10_000
        self._held: deque[Entry] = deque(maxlen=most)  # waiting for the journal before they are sent
        self._unwritten: deque[Entry] = deque(maxlen=most)  # not yet known to be in the journal
        self._unsent: deque[Entry] = deque(maxlen=most)  # waiting for the broker
        self._settling: deque[tuple[float, Entry]] = deque(maxlen=most)  # acknowledged, each with when
        self._writing: asyncio.Future[bool | None] | None = None
        self._upkeep: asyncio.Future[object] | None = None
        self._syncing: asyncio.Future[None] | None = None
        self._journal_timer: asyncio.TimerHandle | None = None
        self._sendable = asyncio.Event()
        self._unsynced = False  # the journal has commits that a power cut would lose
        self._pruned = -float("inf")  # s, monotonic; when retention was last applied

    def __len__(self) -> int:
        """Events that the broker has not acknowledged."""
        return len(self._held) + len(self._unsent)

    async def load(self) -> journal.Contents | None:
        if contents := await self.database.read(journal.load):
            self._unsent += contents.undelivered
        return contents

    def add(self, entry: Entry) -> None:
        self._held.append(entry)
        self._unwritten.append(entry)
        # Not at once, so that an alarm and its incident share a transaction, and no crash can part them.
        asyncio.get_running_loop().call_soon(self._write)
        if not self.database.ok:
            self._release(0)
        elif self._journal_timer is None:
            self._journal_timer = asyncio.get_running_loop().call_later(JOURNAL_TIMEOUT, self._give_up)

    def _write(self) -> None:
        if self._unwritten and self._writing is None:
            self._writing = self.database.submit(functools.partial(journal.append, list(self._unwritten), self._clock))
            self._writing.add_done_callback(functools.partial(self._written, len(self._unwritten)))

    def _written(self, count: int, writing: "asyncio.Future[bool | None]") -> None:
        self._writing = None
        if writing.cancelled() or not writing.result():
            self._release(0)
            return
        self._unsynced = True
        for _ in range(min(count, len(self._unwritten))):
            self._unwritten.popleft()
        self._release(len(self._unwritten))
        self._write()

    def _give_up(self) -> None:
        self.database.ok = False
        self._release(0)

    def _release(self, keep: int) -> None:
        """Let all but the last `keep` events go to the broker."""
        while len(self._held) > keep:
            self._unsent.append(self._held.popleft())
        self._sendable.set()
        if self._journal_timer:
            self._journal_timer.cancel()
        loop = asyncio.get_running_loop()
        self._journal_timer = loop.call_later(JOURNAL_TIMEOUT, self._give_up) if self._held else None

    async def send_forever(self, publish: Callable[[Entry], Awaitable[None]], standing: Sequence[Entry]) -> None:
        """Send over one connection, first all that the broker may have lost. `standing` is the retained state."""
        self._unsent.extendleft(entry for _, entry in reversed(self._settling))
        self._settling.clear()
        waiting = {entry[:2]: entry.seq for entry in (*self._unsent, *self._held)}
        self._unsent.extendleft(entry for entry in reversed(standing) if entry[:2] not in waiting)
        self._unsent.extend(entry for entry in standing if 0 < waiting.get(entry[:2], 0) < entry.seq)
        while True:
            while self._unsent:
                entries = [self._unsent[i] for i in range(min(len(self._unsent), MOST_IN_FLIGHT))]
                await (publish(entries[0]) if len(entries) == 1 else asyncio.gather(*map(publish, entries)))
                for _ in entries:
                    self._settling.append((time.monotonic(), self._unsent.popleft()))
            self._sendable.clear()
            await self._sendable.wait()

    def upkeep(self, broker_heard: float) -> None:
        """Once a second: retry failed writes, record deliveries, apply retention, and sync."""
        if self._unsynced and (self._syncing is None or self._syncing.done()):
            self._unsynced = False
            self._syncing = asyncio.get_running_loop().run_in_executor(None, self.database.sync)
        self._write()
        if self._unwritten or (self._upkeep and not self._upkeep.done()):
            return
        delivered = []
        while self._settling and self._settling[0][0] + SETTLING_TIME < broker_heard:
            delivered.append(self._settling.popleft()[1])
        if delivered or not self.database.ok or self._clock.step() or time.monotonic() > self._pruned + 3600:
            self._upkeep = self.database.submit(functools.partial(self._tidy, delivered))

    def _tidy(self, delivered: list[Entry], connection: sqlite3.Connection) -> None:
        journal.follow_clock(self._clock, connection)
        journal.mark_delivered(delivered, connection)
        if time.monotonic() > self._pruned + 10:
            journal.prune(self._settings.retention_days, self._settings.retention_events, self._clock, connection)
            self._pruned = time.monotonic()

    async def close(self, *, broker_alive: bool) -> None:
        await self.database.submit(functools.partial(journal.append, list(self._unwritten), self._clock))
        self._unwritten.clear()
        self._pruned = -float("inf")
        delivered = [entry for _, entry in self._settling] if broker_alive else []
        await self.database.submit(functools.partial(self._tidy, delivered))
        await self.database.close()
