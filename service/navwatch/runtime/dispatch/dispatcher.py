"""Routes each message from the broker by its kind: epochs and models through the inbox, the rest at once."""

import asyncio
import functools
import logging
import time
from collections.abc import Callable
from typing import Any

import aiomqtt
from pydantic import ValidationError

from navwatch.monitor.fleet import NOTHING_NEW, Fleet
from navwatch.monitor.view import NodeView
from navwatch.runtime.logs import Throttle, log
from navwatch.runtime.store.journal import Event
from navwatch.settings import Settings
from navwatch_protocol.messages import Alarm, Incident
from navwatch_protocol.topics import Topic, parse_topic, vehicle_name

from . import batch_splitting
from .inbox import Inbox, QueuedMessage
from .latency import Latency
from .planner import Planner

LONGEST_TURN = 0.01  # s; after this, a long message gives way to the other nodes
MOST_REFUSED_NODES = 100  # that are reported
REFUSAL_LIFETIME = 600.0  # s; how long a refused node is reported after its last message


class Dispatcher:
    def __init__(
        self,
        settings: Settings,
        fleet: Fleet,
        throttle: Throttle,
        *,
        installed: Callable[[NodeView], None],
        removed: Callable[[NodeView], None],
        left: Callable[[NodeView], None],
        adopted: Callable[[Event], None],
        commanded: Callable[[NodeView, bytes], None],
    ) -> None:
        self.inbox = Inbox(settings.limits.queue_bytes, self._handle, self._shed)
        self.latency = Latency()
        self._fleet, self._throttle, self._limits = fleet, throttle, settings.limits
        self._installed, self._removed, self._adopted = installed, removed, adopted
        self._left, self._commanded = left, commanded
        self._parse = functools.lru_cache(16384)(functools.partial(parse_topic, prefix=settings.broker.prefix))
        self._refused: dict[str, float] = {}  # by node: when it was last heard, on the monotonic clock
        self.planner = Planner(fleet)
        self._installing: set[asyncio.Task[None]] = set()

    def receive(self, message: aiomqtt.Message) -> None:
        """Called as each message is read from the socket."""
        parsed, payload = self._parse(message.topic.value), message.payload
        if parsed is None:
            return
        name, kind, _ = parsed
        if kind in ("alarm", "incident"):
            if message.retain:
                self._adopt(parsed, payload)
        elif kind == "command":
            self._command(name, payload, message.retain)
        elif kind == "leaving":
            if name in self._fleet.nodes and not message.retain:  # A retained one may be from an earlier voyage.
                self.inbox.put(name, QueuedMessage(kind, b"", time.monotonic()))
        elif (payload or name in self._fleet.nodes) and (node := self._fleet.node(name)):
            self._fleet.count_message(name, kind)
            if len(payload) > self._limits.payload_bytes:  # Refused now, so that it takes no room in the queue.
                self._handle(name, QueuedMessage(kind, payload, time.monotonic()))
            else:
                # Epochs that the broker saved up come before the retained model that they need.
                first = kind == "model" and node.model is None and self.inbox.paused and not self.inbox.holds(name)
                self.inbox.put(name, QueuedMessage(kind, payload, time.monotonic()), first=first)
        else:
            self._refused.pop(name[:80], None)
            if payload and len(self._refused) < MOST_REFUSED_NODES:
                self._refused[name[:80]] = time.monotonic()

    def refused(self) -> list[str]:
        """Nodes that are publishing and are not watched, for their name or for `limits.nodes`."""
        oldest, known = time.monotonic() - REFUSAL_LIFETIME, self._fleet.nodes
        self._refused = {name: when for name, when in self._refused.items() if when > oldest and name not in known}
        return sorted(self._refused)

    def guard(self, node: NodeView, action: Callable[[NodeView], None]) -> None:
        try:
            action(node)
        except Exception:
            self._internal_error(node)

    def _internal_error(self, node: NodeView) -> None:
        """Report the exception being handled. A defect that one node runs into must not stop the others."""
        if self._throttle.allows((node.name, "traceback")):
            log(logging.ERROR, "internal_error", "a defect in navwatch", node=node.name, exc_info=True)
        if node.name in self._fleet.nodes:
            text = "a defect in navwatch stopped a message from being handled; see the log"
            self._fleet.complain(node.name, "internal", text)

    def _handle(self, name: str, message: QueuedMessage) -> QueuedMessage | None:
        if (node := self._fleet.node(name)) is None:
            return None
        try:
            if message.kind == "epoch":
                return self._take_epochs(name, message)
            if message.kind == "leaving":
                self._left(node)
            elif not message.payload:
                self._removed(node)
            elif (published := self._fleet.new_model(name, message.payload)) is not NOTHING_NEW:
                self._take_model(node, published)
        except Exception:
            self._internal_error(node)
        return None

    def _take_epochs(self, name: str, message: QueuedMessage) -> QueuedMessage | None:
        if pieces := message.pieces or batch_splitting.cut(self._fleet, name, message.payload):
            deadline = time.monotonic() + LONGEST_TURN
            for piece in pieces:
                self._fleet.take_epochs(name, piece)
                if time.monotonic() > deadline:
                    return message._replace(pieces=pieces)
        else:
            self._fleet.take_epochs(name, message.payload)
        self.latency.observe(time.monotonic() - message.received)
        return None

    def _take_model(self, node: NodeView, published: Any) -> None:
        """Plan and install a model in the background. Only this node's messages wait meanwhile."""
        self.inbox.hold(node.name)
        task = asyncio.create_task(self._install(node, published))
        self._installing.add(task)
        task.add_done_callback(self._installing.discard)

    async def _install(self, node: NodeView, published: Any) -> None:
        try:
            plan = await self.planner.plan(node.name, published)
            if not isinstance(plan, ValueError):
                plan = batch_splitting.too_heavy(plan.model, self._limits) or plan
            self._fleet.install(node.name, published, plan)
        except Exception:
            self._internal_error(node)
        self.guard(node, self._installed)
        self.inbox.release(node.name)

    def _shed(self, name: str) -> None:
        if name in self._fleet.nodes:
            self._fleet.count_shed(name)
        if self._throttle.allows((name, "shed")):
            log(logging.WARNING, "shed", "out of capacity: dropping this node's oldest messages", node=name)

    def _command(self, name: str, payload: bytes, retained: bool) -> None:
        node = self._fleet.nodes.get(name)
        if node and payload and not retained:
            self._fleet.count_message(name, "command")
            self.guard(node, lambda _: self._commanded(node, payload))
        elif payload and self._throttle.allows((name, "command")):
            why = "it is retained, and so may be old" if retained else "there is no such node"
            log(logging.WARNING, "ignored", f"command: ignored, since {why}", node=name[:64])

    def _adopt(self, where: Topic, payload: bytes) -> None:
        form = Alarm if where.kind == "alarm" else Incident
        try:
            event = form.model_validate_json(payload[: self._limits.payload_bytes])
        except ValidationError:
            return
        names = (event.node, event.subject) if isinstance(event, Alarm) else (vehicle_name(event.vehicle), "")
        if names == (where.node, where.subject) and 0 <= event.seq < 2**53:
            self._adopted(event)

    def close(self) -> None:
        for task in self._installing:
            task.cancel()
        self.planner.close()
