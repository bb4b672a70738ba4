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
from navwatch_protocol import Incident, codec, topic

MOST_QUEUE_BYTES = 16 << 20  # about two hours of one vehicle's telemetry, or some minutes of a log stream
MOST_BATCH_EPOCHS = 100
_MESSAGE_OVERHEAD = 150  # bytes; the memory that a waiting message takes beyond its payload


class _Outgoing(NamedTuple):
    node: str
    kind: str
    data: bytes
    single: bool = False  # it is one epoch in JSON, and so can go in a list with others
    repeatable: bool = True  # a second copy would be known for one; epochs with no `seq` would look like a restart


class MqttPublisher:
    def __init__(
        self, broker: Broker, tell: Callable[[str], None], incident: Callable[[Incident], None] | None = None
    ) -> None:
        self.size = 0  # bytes waiting
        self.dropped = 0  # epoch messages that there was no room for, since the queue was last empty
        self._broker, self._connector, self._tell, self._incident = broker, clients.Connector(broker), tell, incident
        self._queue: deque[_Outgoing] = deque()
        self._models: dict[str, bytes] = {}  # by node, the last to leave the queue; a restarted broker may lack it
        self._owed: dict[str, bytes] = {}  # models that must be sent before anything else
        self._sources: dict[str, dict[str, Any]] = {}  # by node, every source that its models have named
        self._sending: deque[_Outgoing] = deque()  # out of the queue, and not yet acknowledged
        self._work, self._idle = asyncio.Event(), asyncio.Event()
        self._idle.set()
        self._trouble = ""  # why there is no connection, once that has been reported

    def put(self, messages: Iterable[Message]) -> None:
        for node, kind, payload in messages:
            if kind == "unreadable":
                continue
            if kind == "model" and isinstance(payload, dict):
                payload = self._with_earlier_sources(node, payload)
            data = payload if isinstance(payload, bytes) else codec.encode_json(payload)
            single = kind == "epoch" and isinstance(payload, dict)
            self._queue.append(_Outgoing(node, kind, data, single, kind != "epoch" or (single and "seq" in payload)))
            self.size += len(data) + _MESSAGE_OVERHEAD
            self._work.set()
            self._idle.clear()
        while self.size > MOST_QUEUE_BYTES:
            if (oldest := self._pop()).kind == "model":
                self._owed[oldest.node] = oldest.data
            elif oldest.kind == "epoch":
                if not self.dropped:
                    self._tell("too much is waiting for the broker, so the oldest epochs are being dropped")
                self.dropped += 1

    def _with_earlier_sources(self, node: str, model: dict[str, Any]) -> dict[str, Any]:
        """Keep the node's earlier sources. A new log names one only once it is fused, which would end its alarm."""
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
        """Publish for ever, whether the broker is there at first or not."""
        delays = clients.backoff()
        while True:
            try:
                async with self._connector.client(self._hear) as client, asyncio.TaskGroup() as tasks:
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

    def _pop(self) -> _Outgoing:
        oldest = self._queue.popleft()
        self.size -= len(oldest.data) + _MESSAGE_OVERHEAD
        if oldest.kind == "model":
            self._models[oldest.node] = oldest.data
        return oldest

    async def _send(self, client: aiomqtt.Client) -> None:
        """Send one message at a time, so that a node's `leaving` goes only after its last epoch is acknowledged."""
        while True:
            if self._owed:
                node = next(iter(self._owed))
                await self._publish(client, _Outgoing(node, "model", self._owed.pop(node)))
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

    def _gather(self) -> list[_Outgoing]:
        """The next message, or the next run of epochs as a list for each node."""
        if not self._queue[0].single:
            return [self._pop()]
        runs: dict[str, list[_Outgoing]] = {}
        for _ in range(MOST_BATCH_EPOCHS):
            if self._queue and self._queue[0].single:
                runs.setdefault(self._queue[0].node, []).append(self._pop())
        return [
            run[0]._replace(data=b"[%b]" % b",".join(one.data for one in run)) if len(run) > 1 else run[0]
            for run in runs.values()
        ]

    async def _publish(self, client: aiomqtt.Client, message: _Outgoing) -> None:
        name = topic(message.node, message.kind, prefix=self._broker.prefix)
        await client.publish(name, message.data, qos=1, retain=message.kind == "model")

    def _hear(self, message: aiomqtt.Message) -> None:
        """Pass on an incident, unless it is a retained one that is over, and so was announced long ago."""
        if self._incident and message.topic.value.endswith("/incident"):
            with contextlib.suppress(ValidationError):
                incident = Incident.model_validate_json(message.payload)
                if incident.active or not message.retain:
                    self._incident(incident)
