"""Connections to the broker, for the service and for the commands."""

import asyncio
import contextlib
import random
import socket
from collections.abc import AsyncIterator, Callable, Iterator, Sequence

import aiomqtt

from navwatch.errors import InputError
from navwatch.settings import Broker

Handler = Callable[[aiomqtt.Message], None]
LONGEST_BACKOFF = 5.0  # s
MOST_FILTERS = 8  # in one request; AWS IoT Core takes no more


class Connector:
    """Makes a new client for each connection. It reads the credentials once, so that bad ones show at the start."""

    def __init__(self, settings: Broker) -> None:
        self.settings = settings
        self._credentials, self._tls = settings.credentials(), settings.tls_context()

    def client(
        self, handler: Handler, session: str | None = None, will: aiomqtt.Will | None = None, name: str = "navwatch"
    ) -> aiomqtt.Client:
        """With `session`, the broker keeps the subscriptions and their messages under that name between connections."""

        class HandlerQueue(asyncio.Queue[aiomqtt.Message]):
            """Calls the handler at once. aiomqtt's queue costs more, and when full drops acknowledged messages."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                handler(item)

        address = self.settings.address
        client = aiomqtt.Client(
            address.host,
            address.port,
            username=self._credentials[0],
            password=self._credentials[1],
            tls_context=self._tls,
            identifier=session or f"{name}-{random.getrandbits(48):x}",
            clean_session=session is None,
            will=will,
            keepalive=self.settings.keepalive,
            timeout=self.settings.keepalive,
            queue_type=HandlerQueue,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        client.pending_calls_threshold = 1 << 30
        return client

    @contextlib.asynccontextmanager
    async def once(self, handler: Handler = lambda _: None) -> AsyncIterator[aiomqtt.Client]:
        """One connection for a command, whose failure is the user's to mend."""
        try:
            async with self.client(handler) as client:
                yield client
        except aiomqtt.MqttError as error:
            raise InputError(f"the broker at {self.settings.address}: {error}") from None

    async def follow(self, filters: Sequence[str], handler: Handler, tell: Callable[[str], None]) -> None:
        """Stay subscribed for ever. Only the first connection must succeed."""
        connected, delays = False, backoff()
        while True:
            try:
                async with self.client(handler) as client:
                    await subscribe(client, filters)
                    tell(f"{'reconnected' if connected else 'connected'} to {self.settings.address}")
                    connected, delays = True, backoff()
                    try:
                        await until_lost(client)
                    except aiomqtt.MqttError:
                        tell("lost the broker; messages are being missed until it is back")
            except aiomqtt.MqttError as error:
                if not connected:
                    raise InputError(f"the broker at {self.settings.address}: {error}") from None
            await asyncio.sleep(next(delays))


def backoff() -> Iterator[float]:
    """Delays between attempts to connect, in seconds: exponential backoff with jitter."""
    ceiling = 0.1
    while True:
        yield random.uniform(ceiling / 2, ceiling)
        ceiling = min(2 * ceiling, LONGEST_BACKOFF)


def _requests(filters: Sequence[str]) -> list[list[str]]:
    return [list(filters[start : start + MOST_FILTERS]) for start in range(0, len(filters), MOST_FILTERS)]


async def subscribe(client: aiomqtt.Client, filters: Sequence[str], qos: int = 1) -> list[str]:
    """Returns the filters that the broker refused. Mosquitto refuses none, and withholds the messages instead."""
    answers = await asyncio.gather(*(client.subscribe([(name, qos) for name in some]) for some in _requests(filters)))
    codes = (code for answer in answers for code in answer)
    return [name for name, code in zip(filters, codes, strict=True) if getattr(code, "is_failure", code == 128)]


async def subscribe_or_raise(client: aiomqtt.Client, filters: Sequence[str]) -> None:
    if refused := await subscribe(client, filters):
        raise aiomqtt.MqttError(f"it refused the subscription to {refused[0]}")


async def unsubscribe(client: aiomqtt.Client, filters: Sequence[str]) -> None:
    await asyncio.gather(*map(client.unsubscribe, _requests(filters)))


async def ping(client: aiomqtt.Client) -> None:
    """A round trip that no other client sees, and that comes back behind what the broker has already sent."""
    await client.unsubscribe("navwatch-ping")


async def until_lost(client: aiomqtt.Client) -> None:
    """Raises MqttError when the connection closes. Messages go to the handler, so none comes out here."""
    await anext(client.messages)
