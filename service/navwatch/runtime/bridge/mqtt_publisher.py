"""The bridge's connection to the broker. Messages wait for it in order, in bounded memory."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import aiomqtt
from pydantic import ValidationError

from navwatch.recordings.reading import Message
from navwatch.runtime.mqtt import clients
from navwatch.settings import Broker
from navwatch_protocol import Incident, codec
from navwatch_protocol.topics import topic

ROOM = 16 << 20
"""Bytes that may wait: about two hours of one vehicle's telemetry, or some minutes of a log stream."""
BATCH = 100
_OVERHEAD = 150


class _Waiting(NamedTuple):
    node: str
    kind: str
    data: bytes
    single: bool = False
    """It is one epoch in JSON, and so can go in a list with others."""
    repeatable: bool = True
    """The monitor would know a second copy for one. Epochs with no `seq` would look like a restart."""


class MqttPublisher:
    def __init__(
        self, broker: Broker, tell: Callable[[str], None], incident: Callable[[Incident], None] | None = None
    ) -> None:
        self.size = self.dropped = 0
        """The bytes that are waiting, and the epoch messages that there was no room for."""
        self._broker, self._dialler, self._tell, self._incident = broker, clients.Dialler(broker), tell, incident
        self._queue: deque[_Waiting] = deque()
        self._models: dict[str, bytes] = {}
        """By node, the last to have left the queue. A broker that comes back may have lost it."""
        self._owed: dict[str, bytes] = {}
        self._sources: dict[str, dict[str, Any]] = {}
        self._sending: deque[_Waiting] = deque()
        self._work, self._idle = asyncio.Event(), asyncio.Event()
        self._idle.set()
        self._trouble = ""

    def put(self, messages: Iterable[Message]) -> None:
        for node, kind, payload in messages:
            if kind == "unreadable":
                continue
            if kind == "model" and isinstance(payload, dict):
                payload = self._with_earlier_sources(node, payload)
            data = payload if isinstance(payload, bytes) else codec.encode_json(payload)
            single = kind == "epoch" and isinstance(payload, dict)
            self._queue.append(_Waiting(node, kind, data, single, kind != "epoch" or (single and "seq" in payload)))
            self.size += len(data) + _OVERHEAD
            self._work.set()
            self._idle.clear()
        while self.size > ROOM:
            if (oldest := self._pop()).kind == "model":
                self._owed[oldest.node] = oldest.data
            elif oldest.kind == "epoch":
                if not self.dropped:
                    self._tell("too much is waiting for the broker, so the oldest epochs are being dropped")
                self.dropped += 1

    def _with_earlier_sources(self, node: str, model: dict[str, Any]) -> dict[str, Any]:
        """A new log names a source only once it is fused, and a model without it would end its standing alarm."""
        sources = self._sources[node] = self._sources.get(node, {}) | model.get("sources", {})
        return model | {"sources": sources} if sources else model

    async def flush(self, patience: float) -> bool:
        """Waits until the broker has acknowledged everything, or has taken nothing for so many seconds."""
        before = None
        while not self._idle.is_set() and before != (before := (self.size, len(self._sending))):
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._idle.wait(), patience)
        return self._idle.is_set()

    async def run(self) -> None:
        """For ever, whether the broker is there at first or not."""
        delays = clients.backoff()
        while True:
            try:
                async with self._dialler.client(self._hear) as client, asyncio.TaskGroup() as tasks:
                    tasks.create_task(clients.until_lost(client))
                    if self._incident:
                        await clients.subscribe(client, [topic("+", "incident", prefix=self._broker.prefix)])
                    if self._trouble:
                        self._tell(f"connected to the broker at {self._broker.address}")
                    self._trouble, self._owed, delays = "", dict(self._models), clients.backoff()
                    await self._send(client)
            except* aiomqtt.MqttError as errors:
                if not self._trouble:
                    self._trouble = f"no connection to the broker at {self._broker.address} ({errors.exceptions[0]})"
                    self._tell(f"{self._trouble}; NOT monitoring until it is back")
            await asyncio.sleep(next(delays))

    def _pop(self) -> _Waiting:
        oldest = self._queue.popleft()
        self.size -= len(oldest.data) + _OVERHEAD
        if oldest.kind == "model":
            self._models[oldest.node] = oldest.data
        return oldest

    async def _send(self, client: aiomqtt.Client) -> None:
        """One message at a time, so that a node's `leaving` goes only after its last epoch has been acknowledged."""
        while True:
            if self._owed:
                node = next(iter(self._owed))
                await self._publish(client, _Waiting(node, "model", self._owed.pop(node)))
            elif self._sending:
                if self._sending[0].repeatable:
                    await self._publish(client, self._sending[0])
                    self._sending.popleft()
                else:
                    await self._publish(client, self._sending.popleft())
            elif self._queue:
                self._sending += self._gather()
            else:
                self.dropped = 0
                self._idle.set()
                self._work.clear()
                await self._work.wait()

    def _gather(self) -> list[_Waiting]:
        """The next message, or the next run of epochs as a list for each node."""
        if not self._queue[0].single:
            return [self._pop()]
        runs: dict[str, list[_Waiting]] = {}
        for _ in range(BATCH):
            if self._queue and self._queue[0].single:
                runs.setdefault(self._queue[0].node, []).append(self._pop())
        return [
            run[0]._replace(data=b"[%b]" % b",".join(one.data for one in run)) if len(run) > 1 else run[0]
            for run in runs.values()
        ]

    async def _publish(self, client: aiomqtt.Client, message: _Waiting) -> None:
        name = topic(message.node, message.kind, prefix=self._broker.prefix)
        await client.publish(name, message.data, qos=1, retain=message.kind == "model")

    def _hear(self, message: aiomqtt.Message) -> None:
        """A retained incident that is over was told of long ago."""
        if self._incident and message.topic.value.endswith("/incident"):
            with contextlib.suppress(ValidationError):
                incident = Incident.model_validate_json(message.payload)
                if incident.active or not message.retain:
                    self._incident(incident)
