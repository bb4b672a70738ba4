"""What is done for each node about once a second, by the wall clock: link alarm, status, history, checkpoint."""

import asyncio
import functools
import random
import time
from collections.abc import Callable
from dataclasses import dataclass

from navwatch.monitor.fleet import Fleet
from navwatch.monitor.view import STALE_PERIODS, NodeView, encode_status
from navwatch.report.history import LIVE_POINTS, Track, track_for
from navwatch.runtime.dispatch.inbox import Inbox
from navwatch.runtime.mqtt.connection import Connection
from navwatch.runtime.store import checkpoints
from navwatch.runtime.store.database import Database
from navwatch.settings import Settings
from navwatch_protocol import Status

from .shelves import Shelves

PERIOD = 1.0
STATUSES, SLOWEST = 200, 5.0
"""Statuses with no news in them are held to so many a second, but each node has one within this many seconds.
They are also that slow while epochs are waiting."""
PEAK_PERIOD = 30.0
RECONNECT_GRACE = 5.0
"""After an outage of the broker, nodes get this much longer to come back."""
UNPROVEN_TIMEOUTS = 3
"""A node's own clock can stretch its link timeout only this far. For more, its messages must be seen to be slow."""
FLOODING = (
    "It is flooding the broker, so it has been moved to a connection of its own, where only its epochs can be "
    "dropped. Send fewer messages, with more epochs in each."
)
UNREAD = "The checkpoints cannot be read, so a drift that began before this start would pass for normal. See the log."


@dataclass
class _NodeTimers:
    heard: float
    """When the node's count of epochs last rose, or when it was first known."""
    epochs: int
    rejected: int
    rotated: float
    taken: int = 0
    """Epochs in this run. A state restored from disk says nothing about the present."""
    interval: float = 0.0
    """The usual wall time between the rounds in which epochs had arrived."""
    saved: float = -float("inf")
    saved_at: tuple[int, int] = (-1, -1)
    posted: float = 0.0
    change_key: object = None
    """When its status last went out, and what that came to."""
    plotted: int = 0
    """`taken`, at its last point in the history."""

    def note_epochs(self, node: NodeView, now: float) -> None:
        if self.taken:  # One outage must not make the next one slow to show.
            gap = now - self.heard
            self.interval = max(min(gap, 4 * self.interval), 0.9 * self.interval) if self.interval else gap
        self.taken += abs(node.epochs - self.epochs)
        self.heard, self.epochs, self.rejected = now, node.epochs, node.rejected


class Housekeeping:
    def __init__(self, settings: Settings, fleet: Fleet, inbox: Inbox, connection: Connection) -> None:
        self.database = Database(settings.state.directory / checkpoints.FILE, checkpoints.SCHEMA)
        self.shelves = Shelves(fleet)
        self.tracks: dict[str, Track] = {}
        self.summaries: dict[str, Status] = {}  # Each node's last posted status, less its tests and subjects.
        self.last = time.monotonic()
        self.unread = True
        """Until the stored checkpoints have been read, nothing is written over them and no node is `ok`."""
        self.restoring: set[str] = set()
        """Nodes whose checkpoints are still to be taken up."""
        self._settings, self._fleet, self._inbox, self._connection = settings, fleet, inbox, connection
        self._timers: dict[str, _NodeTimers] = {}
        self._unsaved: dict[str, checkpoints.Row | None] = {}
        self._saving: asyncio.Future[bool | None] | None = None

    def _timers_of(self, node: NodeView) -> _NodeTimers:
        now = time.monotonic()
        timers = self._timers.get(node.name)
        if timers is None:
            timers = self._timers[node.name] = _NodeTimers(now, node.epochs, node.rejected, now)
        return timers

    def begin(self, node: NodeView) -> None:
        """Start the node's silence from now, and take its counts as they have been restored."""
        self._timers.pop(node.name, None)
        timers = self._timers_of(node)
        # A fleet that starts together must not be saved together.
        timers.saved = time.monotonic() - random.random() * self._settings.state.checkpoint_period
        timers.saved_at = node.epochs, node.seq

    def age(self, node: NodeView) -> float:
        """Seconds since the node's last usable epoch."""
        timers = self._timers_of(node)
        return time.monotonic() - timers.heard if node.epochs == timers.epochs else 0.0

    def _timeout(self, node: NodeView) -> float:
        """A node's clock may be in the wrong unit, so it is believed only as far as its arrivals bear it out."""
        least = self._settings.detection.link_timeout
        seen = max(STALE_PERIODS * self._timers_of(node).interval, UNPROVEN_TIMEOUTS * least)
        declared = STALE_PERIODS / node.model.rate if node.model else 0.0
        return max(least, declared, min(STALE_PERIODS * node.period, seen))

    def is_silent(self, node: NodeView) -> bool:
        timers = self._timers_of(node)
        return node.epochs == timers.epochs and (not timers.taken or self.age(node) > self._timeout(node))

    def change_key(self, node: NodeView) -> object:
        """It changes when the node's status has news, and is far quicker to work out."""
        return (
            node.change_key(),
            self.is_silent(node),
            self.unread,
            self._connection.flood_isolation.is_isolated(node.name),
        )

    def status(self, node: NodeView) -> Status:
        message = node.status(time.time(), silent=self.is_silent(node), idle=self.age(node))
        if self._connection.flood_isolation.is_isolated(node.name):
            message.notes.append(FLOODING)
        if self.unread:
            message.notes.append(UNREAD)
            message.unwatched = sorted({*message.unwatched, *(node.alarming & message.sensors.keys())})
            if message.health == "ok":
                message.health = "degraded"
        return message

    async def load(self) -> dict[str, checkpoints.Row] | None:
        """The stored checkpoints of the nodes that have not been retired since, or None if they cannot be read."""
        rows = await self.database.read(checkpoints.load)
        return rows and {name: row for name, row in rows.items() if self._unsaved.get(name, row) is not None}

    async def run_forever(self, guard: Callable[[NodeView, Callable[[NodeView], None]], None]) -> None:
        """The visits are spread over the period, so that a large fleet does not hold up the epochs."""
        while True:
            start, nodes = time.monotonic(), list(self._fleet.nodes.values())
            for i, node in enumerate(nodes):
                if self._fleet.nodes.get(node.name) is node and node.name not in self.restoring:
                    guard(node, self.visit)
                if i % 4 == 3:
                    await asyncio.sleep(max(start + PERIOD * i / len(nodes) - time.monotonic(), 0))
                self.last = time.monotonic()
            self.flush()
            self.last = time.monotonic()
            await asyncio.sleep(max(start + PERIOD - time.monotonic(), 0))

    def visit(self, node: NodeView) -> None:
        timers, now = self._timers_of(node), time.monotonic()
        spoke = node.epochs != timers.epochs
        if spoke:
            timers.note_epochs(node, now)
        self._check_link(node, timers, spoke)
        self.shelves.end_due(node.name)
        change_key, pause = self.change_key(node), SLOWEST if self._inbox.behind else len(self._fleet.nodes) / STATUSES
        if change_key != timers.change_key or pause <= PERIOD or now - timers.posted > min(pause, SLOWEST) - PERIOD / 2:
            timers.posted, timers.change_key = now, change_key
            self._post(node, timers)
        if node.model is None:
            return
        if now - timers.rotated >= PEAK_PERIOD:
            timers.rotated = now
            self._fleet.rotate_peaks(node.name)
        due = now - timers.saved >= self._settings.state.checkpoint_period and node.epochs != timers.saved_at[0]
        if due or node.seq != timers.saved_at[1] or timers.saved_at[0] <= 0 < node.epochs:
            self.save(node)

    def _post(self, node: NodeView, timers: _NodeTimers) -> None:
        message = self.status(node)
        self._connection.post_status(node.name, encode_status(message))
        self.summaries[node.name] = message.model_copy(update={"tests": [], "sensors": {}, "sources": {}})
        if timers.plotted != timers.taken and node.model:
            timers.plotted = timers.taken
            track_for(self.tracks, node, LIVE_POINTS).add(message, self._fleet.take_plot_peaks(node.name))

    def _check_link(self, node: NodeView, timers: _NodeTimers, spoke: bool) -> None:
        connection = self._connection
        if node.is_active("link"):
            if spoke:
                self._fleet.clear_link(node.name)
            return
        if node.off:
            return
        # Silence counts only up to the broker's last answer, so that its outage is not blamed on every node.
        start = max(timers.heard, connection.since + (RECONNECT_GRACE if connection.connections > 1 else 0.0))
        # A slow node that was restored has had no chance yet to show that it is slow.
        timeout = max(self._timeout(node), STALE_PERIODS * node.period if timers.taken < 2 else 0.0)
        if connection.up.is_set() and connection.heard - start > timeout and not self._inbox.has(node.name):
            if node.rejected > timers.rejected:
                cause = f"Its messages are being refused: {node.last_problem}."
            else:
                cause = "Check its power, its network, and its permissions on the broker."
            since = time.strftime("%H:%M:%S UTC on %d %B", time.gmtime(time.time() - self.age(node)))
            message = f"No usable epoch from {node.name} since {since}, so it is NOT being monitored. {cause}"
            self._fleet.raise_link(node.name, message)

    def save(self, node: NodeView) -> None:
        timers = self._timers_of(node)
        timers.saved, timers.saved_at = time.monotonic(), (node.epochs, node.seq)
        if node.model and not self.unread:
            self._unsaved[node.name] = checkpoints.pack(node)
        if len(self._unsaved) >= 50 and self.database.ok:
            self.flush()

    def forget(self, name: str) -> None:
        self._timers.pop(name, None)
        self.tracks.pop(name, None)
        self.summaries.pop(name, None)
        self._unsaved[name] = None

    def flush(self) -> None:
        """While the disk is slow or full, each node's latest checkpoint waits, and no more than that."""
        if self._unsaved and self._saving is None and not self.unread:
            rows, self._unsaved = self._unsaved, {}
            self._saving = self.database.submit(functools.partial(checkpoints.save, rows))
            self._saving.add_done_callback(functools.partial(self._flushed, rows))

    def _flushed(self, rows: dict[str, checkpoints.Row | None], saving: "asyncio.Future[bool | None]") -> None:
        self._saving = None
        if not saving.cancelled() and not saving.result():
            self._unsaved = rows | self._unsaved

    async def close(self) -> None:
        rows = self._unsaved | {name: checkpoints.pack(node) for name, node in self._fleet.nodes.items() if node.model}
        if not self.unread:
            await self.database.submit(functools.partial(checkpoints.save, rows))
        await self.database.close()

    def post_last_statuses(self) -> None:
        """A retained status must not go on saying `ok` once the monitor has gone."""
        for node in (node for name, node in self._fleet.nodes.items() if name not in self.restoring):
            message = node.status(time.time(), silent=True)
            message.notes.append("The monitor has stopped.")
            self._connection.post_status(node.name, encode_status(message))
