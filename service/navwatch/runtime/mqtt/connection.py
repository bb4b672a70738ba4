"""The service's connection to the broker: kept up, watched, and announced."""

import asyncio
import contextlib
import hashlib
import logging
import time
from collections.abc import Callable, Mapping, Sequence

import aiomqtt
from pydantic import ValidationError

from navwatch.monitor.view import NodeView
from navwatch.runtime.logs import Throttle, log
from navwatch.runtime.store.journal import Entry
from navwatch.settings import Settings
from navwatch_protocol.topics import service_topic, topic

from . import clients
from .flood_isolation import FloodIsolation
from .instance_lock import InstanceClaim, InstanceLock
from .outbox import Outbox


class Connection:
    def __init__(
        self,
        whole: Settings,
        handler: clients.Handler,
        nodes: Mapping[str, NodeView],
        outbox: Outbox,
        standing: Callable[[], Sequence[Entry]],
    ) -> None:
        self.settings = settings = whole.broker
        self.up = asyncio.Event()  # set while connected and subscribed
        self.listening = False  # likewise, but from just before `online` is sent: earlier messages were saved up
        self.ousted = False  # another service is running under this one's name
        self.connections = 0  # made so far
        self.since = -float("inf")  # s, monotonic; when this connection was made
        self.heard = -float("inf")  # s, monotonic; when the broker last answered
        self._connector, self._outbox, self._standing = clients.Connector(settings), outbox, standing
        self.flood_isolation = FloodIsolation(whole, self._connector, handler, nodes)
        self._statuses: dict[str, bytes] = {}
        self._status_waiting = asyncio.Event()
        self._online = service_topic(settings.instance, prefix=settings.prefix)
        self._claim_topic = topic(settings.instance, "claim", prefix=settings.prefix)
        self._lock = InstanceLock(settings)
        self._found: InstanceClaim | None = None  # the claim that the broker had retained
        self._client: aiomqtt.Client | None = None
        self._throttle = Throttle()

    def post_status(self, node: str, payload: bytes) -> None:
        """Queue a status. Only a node's latest waits, so a slow broker costs no memory."""
        self._statuses[node] = payload
        self._status_waiting.set()

    def _filters(self, kind: str, subject: str = "") -> list[str]:
        return [topic(node, kind, subject, prefix=self.settings.prefix) for node in self.settings.nodes or ["+"]]

    def _hear(self, message: aiomqtt.Message) -> None:
        if message.topic.value != self._claim_topic:
            self.flood_isolation.hear(message)
        elif message.retain:
            with contextlib.suppress(ValidationError):
                self._found = InstanceClaim.model_validate_json(message.payload)

    async def run(self) -> None:
        """Connect, and reconnect, until another service ousts this one."""
        settings, delays = self.settings, clients.backoff()
        # A session keeps its subscriptions, so another prefix or list of nodes must have another session.
        scope = hashlib.sha256(repr((settings.prefix, sorted(settings.nodes))).encode()).hexdigest()[:8]
        will = aiomqtt.Will(self._online, b"offline", qos=1, retain=True)
        while not self.ousted:
            try:
                async with self._connector.client(self._hear, f"{settings.instance}-{scope}", will) as client:
                    await self._serve(client)
            except* aiomqtt.MqttError as errors:
                cause = errors.exceptions[0]
                if self._throttle.allows(str(cause)):
                    message = f"no connection to the broker at {settings.address} ({cause}); NOT monitoring, retrying"
                    log(logging.ERROR, "broker_down", message)
            if self.heard - self.since > 1:
                self.since, delays = self.heard, clients.backoff()
            await asyncio.sleep(next(delays))

    async def _claim(self, client: aiomqtt.Client) -> bool:
        self._found = None
        await clients.subscribe(client, [self._claim_topic], qos=0)
        await clients.ping(client)
        if self._lock.has_rival(self._found):
            return False
        await client.publish(self._claim_topic, self._lock.renew().model_dump_json(), retain=True)
        return True

    async def _serve(self, client: aiomqtt.Client) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                lost = tasks.create_task(clients.until_lost(client))
                if not await self._claim(client):
                    self.ousted = True
                    lost.cancel()
                    return
                # Events are read back, in case the broker has later ones than a lost or outdated journal.
                incidents = topic("+", "incident", prefix=self.settings.prefix)
                await clients.subscribe(client, [*self._filters("alarm", "+"), incidents], qos=0)
                # Commands are QoS 0 so that most brokers do not save them up while the service is away.
                await clients.subscribe(client, self._filters("command"), qos=0)
                await clients.subscribe_or_raise(client, self._filters("model"))
                await self.flood_isolation.begin(client)
                tasks.create_task(self.flood_isolation.serve(client))
                self.listening = True
                await client.publish(self._online, b"online", qos=1, retain=True)
                self._client, self.connections = client, self.connections + 1
                self.since = self.heard = time.monotonic()
                self.up.set()
                if self._throttle.allows("up"):
                    log(logging.INFO, "broker_up", f"subscribed to {self.settings.prefix} at {self.settings.address}")
                tasks.create_task(self._outbox.send_forever(lambda e: self._publish(client, e), self._standing()))
                tasks.create_task(self._send_statuses(client))
                while True:  # The client's own keep-alive can take more than two periods to notice silence.
                    await asyncio.sleep(min(self.settings.keepalive / 4, 1.0))
                    await clients.ping(client)
                    self.heard = time.monotonic()
        finally:
            self._client, self.listening = None, False
            self.up.clear()

    async def _publish(self, client: aiomqtt.Client, entry: Entry) -> None:
        await client.publish(entry.topic(self.settings.prefix), entry.message, qos=1, retain=True)

    async def _send_statuses(self, client: aiomqtt.Client) -> None:
        while True:
            await self._status_waiting.wait()
            self._status_waiting.clear()
            while self._statuses:
                node = next(iter(self._statuses))
                name = topic(node, "status", prefix=self.settings.prefix)
                await client.publish(name, self._statuses.pop(node), retain=True)

    async def sign_off(self) -> bool:
        """Wait for all that is going out, and say `offline`: a clean exit sends no will. False if that failed."""
        while self._client and (self._outbox or self._statuses):  # noqa: ASYNC110 - two queues, at exit only
            await asyncio.sleep(0.01)
        try:
            if client := self._client:
                await client.publish(self._online, b"offline", qos=1, retain=True)
        except aiomqtt.MqttError:
            return False
        return client is not None
