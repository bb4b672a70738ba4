"""What is done for each node about once a second, by the wall clock: link alarm, status, history, checkpoint."""

import asyncio
import functools
import random
import time
from collections.abc import Callable
from dataclasses import dataclass

from navwatch.monitor.fleet import Fleet
from navwatch.monitor.view import STALE_PERIODS, NodeView, encode_status
from navwatch.report.history import LiveHistory
from navwatch.runtime.dispatch.inbox import Inbox
from navwatch.runtime.mqtt.connection import Connection
from navwatch.runtime.store import checkpoints
from navwatch.runtime.store.database import Database
from navwatch.settings import Settings
from navwatch_protocol import Status

from .shelves import Shelves

VISIT_PERIOD = 1.0  # s
MOST_STATUS_RATE = 200  # 1/s; over the whole fleet, for statuses with no news in them
LONGEST_STATUS_PERIOD = 5.0  # s; for one node, however large the fleet. It is also the period while epochs are waiting
PEAK_PERIOD = 30.0  # s; a status's peaks cover this period and the last
RECONNECT_GRACE = 5.0  # s; the extra time that nodes get to come back after an outage of the broker
UNPROVEN_TIMEOUTS = 3  # link timeouts; the most that a node's clock can claim, unless its messages are seen to be slow
FLOODING = (
    "It is flooding the broker, so it has been moved to a connection of its own, where only its epochs can be "
    "dropped. Send fewer messages, with more epochs in each."
)
UNREAD = "The checkpoints cannot be read, so a drift that began before this start would pass for normal. See the log."


@dataclass
class _NodeTimers:
    """When things were last done for one node. Times are in seconds on the monotonic clock."""

    heard: float  # when its count of epochs last rose, or when it was first known
    epochs: int  # its count of epochs then
    rejected: int  # its count of rejects then
    rotated: float  # when its peaks last began a new period
    live_epochs: int = 0  # those of this run: a state restored from disk says nothing about the present
    interval: float = 0.0  # s; the usual wall time between the visits that found new epochs
    saved: float = -float("inf")  # when it was last checkpointed
    saved_counts: tuple[int, int] = (-1, -1)  # its epochs and its alarm seq then
    posted: float = 0.0  # when its status last went out
    change_key: object = None  # its change key then
    plotted: int = 0  # `live_epochs` at its last point in the history

    def note_epochs(self, node: NodeView, now: float) -> None:
        if self.live_epochs:  # One outage must not make the next one slow to show.
            gap = now - self.heard
            self.interval = max(min(gap, 4 * self.interval), 0.9 * self.interval) if self.interval else gap
        self.live_epochs += abs(node.epochs - self.epochs)
        self.heard, self.epochs, self.rejected = now, node.epochs, node.rejected


class Housekeeping:
    def __init__(self, settings: Settings, fleet: Fleet, inbox: Inbox, connection: Connection) -> None:
        self.database = Database(settings.state.directory / checkpoints.FILE, checkpoints.SCHEMA)
        self.shelves = Shelves(fleet)
        self.histories: dict[str, LiveHistory] = {}
        self.summaries: dict[str, Status] = {}  # each node's last posted status, less its tests and subjects
        self.last = time.monotonic()  # when the visits last made progress
        self.unread = True  # the stored checkpoints are not read yet, so none is overwritten and no node is `ok`
        self.restoring: set[str] = set()  # nodes whose checkpoints are still to be installed
        self._settings, self._fleet, self._inbox, self._connection = settings, fleet, inbox, connection
        self._timers: dict[str, _NodeTimers] = {}
        self._unsaved: dict[str, checkpoints.Row | None] = {}  # checkpoints to be written; None deletes one
        self._saving: asyncio.Future[bool | None] | None = None

    def _timers_of(self, node: NodeView) -> _NodeTimers:
        if (timers := self._timers.get(node.name)) is None:
            now = time.monotonic()
            timers = self._timers[node.name] = _NodeTimers(now, node.epochs, node.rejected, now)
        return timers

    def begin(self, node: NodeView) -> None:
        """Start the node's silence from now, and take its counts as they have been restored."""
        self._timers.pop(node.name, None)
        timers = self._timers_of(node)
        # A fleet that starts together must not be saved together.
        timers.saved = time.monotonic() - random.random() * self._settings.state.checkpoint_period
        timers.saved_counts = node.epochs, node.seq

    def age(self, node: NodeView) -> float:
        """Seconds since the node's last usable epoch."""
        timers = self._timers_of(node)
        return time.monotonic() - timers.heard if node.epochs == timers.epochs else 0.0

    def _timeout(self, node: NodeView) -> float:
        """The seconds of silence after which the node counts as lost.

        A node's clock may be in the wrong unit, so it is believed only as far as its arrivals bear it out.
        """
        least = self._settings.detection.link_timeout
        seen = max(STALE_PERIODS * self._timers_of(node).interval, UNPROVEN_TIMEOUTS * least)
        declared = STALE_PERIODS / node.model.rate if node.model else 0.0
        return max(least, declared, min(STALE_PERIODS * node.period, seen))

    def is_silent(self, node: NodeView) -> bool:
        timers = self._timers_of(node)
        return node.epochs == timers.epochs and (not timers.live_epochs or self.age(node) > self._timeout(node))

    def change_key(self, node: NodeView) -> object:
        """A value that changes when the node's status has news, and is far quicker to work out."""
        isolated = self._connection.flood_isolation.is_isolated(node.name)
        return node.change_key(), self.is_silent(node), self.unread, isolated

    def status(self, node: NodeView) -> Status:
        status = node.status(time.time(), silent=self.is_silent(node), idle=self.age(node))
        if self._connection.flood_isolation.is_isolated(node.name):
            status.notes.append(FLOODING)
        if self.unread:
            status.notes.append(UNREAD)
            status.unwatched = sorted({*status.unwatched, *(node.alarming & status.sensors.keys())})
            if status.health == "ok":
                status.health = "degraded"
        return status

    async def load(self) -> dict[str, checkpoints.Row] | None:
        """The stored checkpoints of the nodes that have not been retired since, or None if they cannot be read."""
        rows = await self.database.read(checkpoints.load)
        return rows and {name: row for name, row in rows.items() if self._unsaved.get(name, row) is not None}

    async def run_forever(self, guard: Callable[[NodeView, Callable[[NodeView], None]], None]) -> None:
        """Visit every node, spread over the period so that a large fleet does not hold up the epochs."""
        while True:
            start, nodes = time.monotonic(), list(self._fleet.nodes.values())
            for i, node in enumerate(nodes):
                if self._fleet.nodes.get(node.name) is node and node.name not in self.restoring:
                    guard(node, self.visit)
                if i % 4 == 3:
                    await asyncio.sleep(max(start + VISIT_PERIOD * i / len(nodes) - time.monotonic(), 0))
                self.last = time.monotonic()
            self.flush()
            self.last = time.monotonic()
            await asyncio.sleep(max(start + VISIT_PERIOD - time.monotonic(), 0))

    def visit(self, node: NodeView) -> None:
        timers, now = self._timers_of(node), time.monotonic()
        has_new_epochs = node.epochs != timers.epochs
        if has_new_epochs:
            timers.note_epochs(node, now)
        self._check_link(node, timers, has_new_epochs)
        self.shelves.end_due(node.name)
        change_key, fleet_period = self.change_key(node), len(self._fleet.nodes) / MOST_STATUS_RATE
        period = LONGEST_STATUS_PERIOD if self._inbox.behind else min(fleet_period, LONGEST_STATUS_PERIOD)
        if change_key != timers.change_key or period <= VISIT_PERIOD or now - timers.posted > period - VISIT_PERIOD / 2:
            timers.posted, timers.change_key = now, change_key
            self._post(node, timers)
        if node.model is None:
            return
        if now - timers.rotated >= PEAK_PERIOD:
            timers.rotated = now
            self._fleet.rotate_peaks(node.name)
        due = now - timers.saved >= self._settings.state.checkpoint_period and node.epochs != timers.saved_counts[0]
        if due or node.seq != timers.saved_counts[1] or timers.saved_counts[0] <= 0 < node.epochs:
            self.save(node)

    def _post(self, node: NodeView, timers: _NodeTimers) -> None:
        status = self.status(node)
        self._connection.post_status(node.name, encode_status(status))
        self.summaries[node.name] = status.model_copy(update={"tests": [], "sensors": {}, "sources": {}})
        if timers.plotted != timers.live_epochs and node.model:
            timers.plotted = timers.live_epochs
            history = self.histories.get(node.name)
            if history is None or not history.follow_model(node):
                history = self.histories[node.name] = LiveHistory(node)
            history.add(status, self._fleet.take_plot_peaks(node.name))

    def _check_link(self, node: NodeView, timers: _NodeTimers, has_new_epochs: bool) -> None:
        connection = self._connection
        if node.is_active("link"):
            if has_new_epochs:
                self._fleet.clear_link(node.name)
            return
        if node.off:
            return
        # Silence counts only up to the broker's last answer, so that its outage is not blamed on every node.
        start = max(timers.heard, connection.since + (RECONNECT_GRACE if connection.connections > 1 else 0.0))
        # A slow node that was restored has had no chance yet to show that it is slow.
        timeout = max(self._timeout(node), STALE_PERIODS * node.period if timers.live_epochs < 2 else 0.0)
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
        timers.saved, timers.saved_counts = time.monotonic(), (node.epochs, node.seq)
        if node.model and not self.unread:
            self._unsaved[node.name] = checkpoints.pack(node)
        if len(self._unsaved) >= 50 and self.database.ok:
            self.flush()

    def forget(self, name: str) -> None:
        self._timers.pop(name, None)
        self.histories.pop(name, None)
        self.summaries.pop(name, None)
        self._unsaved[name] = None

    def flush(self) -> None:
        """Start writing the unsaved checkpoints. While the disk is slow or full, only each node's latest waits."""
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
        """Post every node as silent, since a retained status must not say `ok` once the monitor has gone."""
        for node in (node for name, node in self._fleet.nodes.items() if name not in self.restoring):
            status = node.status(time.time(), silent=True)
            status.notes.append("The monitor has stopped.")
            self._connection.post_status(node.name, encode_status(status))
