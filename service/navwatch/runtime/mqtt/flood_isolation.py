"""A connection of its own for a node that floods.

A broker keeps one queue for each client, and drops whatever overflows it, whoever sent it. No filter can leave one
node out, so while any node is apart, the shared connection subscribes to each of the others by name.
"""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import aiomqtt

from navwatch.monitor.view import NodeView
from navwatch.runtime.logs import Throttle, log
from navwatch.settings import Settings
from navwatch_protocol.topics import parse_topic, topic

from . import clients

MOVED_KINDS = ("epoch", "leaving")  # the topics that move with a node
MOST_ISOLATED_NODES = 4  # a flood must also be at least one part in this many of all that is arriving
SAMPLE_MESSAGES = 300  # between looks for a flood; Mosquitto's default queue holds 1,000
LEAST_FLOOD_RATE = 500.0  # messages/s; a flood must also be at twice the model's rate
FIRST_CALM_TIME = 1.0  # s; below half the flood rate for this long, a node goes back. It doubles with each new flood
LONGEST_CALM_TIME = 300.0  # s
RETRY_TIME = 30.0  # s; after a failure to isolate a node
POLL_PERIOD = 0.05  # s
QUIET_PINGS = 4  # with no message between, they show a queue to be empty. A busy broker may answer one or two early


class Handover:
    """Moves a node between connections. Both bring its messages for a moment, so the new one's wait their turn."""

    def __init__(self, deliver: clients.Handler, room: int) -> None:
        self._deliver, self._room = deliver, room
        self._delivered: list[int] = []  # hashes of the payloads that the old connection has brought
        self._waiting: list[aiomqtt.Message] | None = []  # from the new one; None once it has taken over

    def from_old(self, message: aiomqtt.Message) -> None:
        if self._waiting is not None:
            self._delivered.append(hash(message.payload))
        self._deliver(message)

    def from_new(self, message: aiomqtt.Message) -> None:
        if self._waiting is None:
            self._deliver(message)
        elif self._room > 0:
            self._room -= len(message.payload) + 1000
            self._waiting.append(message)

    async def finish(self, old: aiomqtt.Client) -> None:
        """Wait for the old connection, which has unsubscribed, to run dry. Then deliver what it did not bring."""
        try:
            quiet = 0
            while quiet < QUIET_PINGS:
                count = len(self._delivered)
                await asyncio.sleep(POLL_PERIOD)
                await clients.ping(old)
                quiet = quiet + 1 if count == len(self._delivered) else 0
        finally:
            waiting, delivered = self._waiting or [], set(self._delivered)
            self._waiting, self._delivered = None, []
            first = max((i + 1 for i, message in enumerate(waiting) if hash(message.payload) in delivered), default=0)
            for message in waiting[first:]:
                self._deliver(message)


@dataclass
class _IsolatedNode:
    from_shared: clients.Handler  # takes its messages from the shared connection
    from_own: clients.Handler  # takes them from its own
    apart: bool = False  # the shared connection is to do without this node
    heard: int = 0  # messages on its own connection in this poll


@dataclass
class _Backoff:
    calm: float = FIRST_CALM_TIME  # s; how long it must be calm to go back
    barred_until: float = -float("inf")  # s, monotonic; it is not isolated again before this


class FloodIsolation:
    def __init__(
        self, settings: Settings, connector: clients.Connector, handler: clients.Handler, nodes: Mapping[str, NodeView]
    ) -> None:
        self._settings, self._room = settings.broker, settings.limits.queue_bytes
        self._connector, self._handler, self._nodes = connector, handler, nodes
        self._isolated: dict[str, _IsolatedNode] = {}
        self._by_topic: dict[str, _IsolatedNode] = {}
        self._backoffs: dict[str, _Backoff] = {}
        self._sample: list[str] = []
        self._sampled = time.monotonic()
        self._subscribed: set[str] = set()
        self._subscribing = asyncio.Lock()
        self._tasks: asyncio.TaskGroup | None = None
        self._client: aiomqtt.Client | None = None
        self._closing = False
        self._throttle = Throttle()

    def is_isolated(self, node: str) -> bool:
        return node in self._isolated and self._isolated[node].apart

    def hear(self, message: aiomqtt.Message) -> None:
        """Take a message from the shared connection."""
        name = message.topic.value
        if name in self._by_topic:
            return self._by_topic[name].from_shared(message)
        self._sample.append(name)
        if len(self._sample) >= SAMPLE_MESSAGES:
            self._look_for_flood()
        self._handler(message)

    async def begin(self, client: aiomqtt.Client) -> None:
        """Subscribe on a new connection, whose session may have been left in the middle of a flood."""
        self._subscribed = set()
        await self._resubscribe(client)
        await clients.unsubscribe(client, sorted(set(self._filters(*self._nodes)) - self._subscribed))

    async def serve(self, client: aiomqtt.Client) -> None:
        """Isolate nodes for as long as the shared connection lasts."""
        try:
            async with asyncio.TaskGroup() as self._tasks:
                self._client = client
                while True:
                    await asyncio.sleep(POLL_PERIOD)
                    if self._isolated:
                        await self._resubscribe(client)  # New nodes are not heard until they are named.
        finally:
            self._tasks = self._client = None
            self._isolated, self._by_topic = {}, {}

    async def close(self) -> None:
        """Bring every node back, so that the broker saves its messages while the service is away."""
        self._closing = True
        while self._isolated:  # noqa: ASYNC110 - at exit only
            await asyncio.sleep(POLL_PERIOD)

    def _filters(self, *nodes: str) -> list[str]:
        return [topic(node, kind, prefix=self._settings.prefix) for node in nodes for kind in MOVED_KINDS]

    def _flood_rate(self, node: str) -> float:
        model = self._nodes[node].model if node in self._nodes else None
        return max(LEAST_FLOOD_RATE, 2 * model.rate if model else 0.0)

    def _look_for_flood(self) -> None:
        ((name, count),), now = Counter(self._sample).most_common(1), time.monotonic()
        span, self._sampled, self._sample = now - self._sampled, now, []
        parsed = parse_topic(name, prefix=self._settings.prefix)
        if not (parsed and parsed.kind == "epoch" and self._tasks and self._client and not self._closing):
            return
        node = parsed.node
        floods = count >= SAMPLE_MESSAGES / MOST_ISOLATED_NODES and count >= span * self._flood_rate(node)
        crowds_others = len(self._nodes) - len(self._isolated) > (node in self._nodes)
        if floods and crowds_others and len(self._isolated) < MOST_ISOLATED_NODES:
            if len(self._backoffs) > 1000:
                self._backoffs.clear()
            if now >= self._backoffs.setdefault(node, _Backoff()).barred_until:
                isolated = self._isolated[node] = _IsolatedNode(self._handler, self._handler)
                self._by_topic |= dict.fromkeys(self._filters(node), isolated)
                self._tasks.create_task(self._carry(self._client, node, isolated, self._backoffs[node]))

    async def _carry(self, shared: aiomqtt.Client, node: str, isolated: _IsolatedNode, backoff: _Backoff) -> None:
        def hear(message: aiomqtt.Message) -> None:
            isolated.heard += 1
            isolated.from_own(message)

        try:
            async with self._connector.client(hear, name=self._settings.instance) as own, asyncio.TaskGroup() as tasks:
                lost = tasks.create_task(clients.until_lost(own))
                await self._move_out(shared, own, node, isolated)
                await self._until_calm(node, isolated, backoff.calm)
                await self._move_back(shared, own, node, isolated)
                lost.cancel()
            backoff.calm = min(2 * backoff.calm, LONGEST_CALM_TIME)
        except* aiomqtt.MqttError as errors:
            backoff.barred_until = time.monotonic() + RETRY_TIME
            self._log(node, f"it floods, and could not be kept apart from the others: {errors.exceptions[0]}")
        isolated.apart, isolated.from_shared = False, self._handler
        await self._resubscribe(shared)
        del self._isolated[node]
        self._by_topic = {name: other for name, other in self._by_topic.items() if other is not isolated}

    async def _move_out(self, shared: aiomqtt.Client, own: aiomqtt.Client, node: str, isolated: _IsolatedNode) -> None:
        handover = Handover(self._handler, self._room)
        isolated.from_shared, isolated.from_own = handover.from_old, handover.from_new
        await _subscribe(own, self._filters(node))
        isolated.apart = True
        await self._resubscribe(shared)
        self._log(node, "it floods, so it has been moved to a connection of its own")
        await handover.finish(shared)
        # A model may have been dropped from the full queue, and subscribing again brings the retained ones.
        nodes = self._settings.nodes or ["+"]
        await clients.subscribe(shared, [topic(name, "model", prefix=self._settings.prefix) for name in nodes])

    async def _until_calm(self, node: str, isolated: _IsolatedNode, calm: float) -> None:
        """Wait for `calm` seconds with no flood. It counts polls, so that a stall does not pass for calm."""
        ticks = 0
        while ticks * POLL_PERIOD < calm and not self._closing:
            isolated.heard = 0
            await asyncio.sleep(POLL_PERIOD)
            ticks = 0 if isolated.heard > POLL_PERIOD * self._flood_rate(node) / 2 else ticks + 1

    async def _move_back(self, shared: aiomqtt.Client, own: aiomqtt.Client, node: str, isolated: _IsolatedNode) -> None:
        handover = Handover(self._handler, self._room)
        isolated.from_shared, isolated.from_own, isolated.apart = handover.from_new, handover.from_old, False
        try:
            await self._resubscribe(shared)
            await clients.unsubscribe(own, self._filters(node))
        finally:
            await handover.finish(own)

    async def _resubscribe(self, client: aiomqtt.Client) -> None:
        """Update the shared subscriptions, adding before dropping so that no message falls between."""
        async with self._subscribing:
            apart = {node for node, isolated in self._isolated.items() if isolated.apart}
            nodes = self._settings.nodes or (self._nodes if apart else ["+"])
            wanted = set(self._filters(*(node for node in nodes if node not in apart)))
            gained, lost = sorted(wanted - self._subscribed), sorted(self._subscribed - wanted)
            self._subscribed |= wanted
            await _subscribe(client, gained)
            self._subscribed = wanted
            await clients.unsubscribe(client, lost)

    def _log(self, node: str, text: str) -> None:
        if self._throttle.allows((node, text)):
            log(logging.WARNING, "flood", f"{node[:64]}: {text}", node=node[:64])


async def _subscribe(client: aiomqtt.Client, filters: list[str]) -> None:
    """Subscribe, and raise only if epochs are refused. If an ACL bars `leaving`, nodes that leave count as lost."""
    epochs = [name for name in filters if name.endswith("/epoch")]
    others = sorted(set(filters) - set(epochs))
    await asyncio.gather(clients.subscribe_or_raise(client, epochs), clients.subscribe(client, others))
