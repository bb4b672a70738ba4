"""A test in the broker's place, for a service or its parts with no broker."""

import asyncio
import contextlib
from types import SimpleNamespace

import aiomqtt

from navwatch.runtime.service import Service
from navwatch.settings import Settings
from navwatch_protocol.codec import encode_json


def idle_connection(post_status=lambda *_: None):
    """For housekeeping that is driven by hand."""
    flood_isolation = SimpleNamespace(is_isolated=lambda _: False)
    return SimpleNamespace(
        since=0, heard=0, connections=1, up=asyncio.Event(), flood_isolation=flood_isolation, post_status=post_status
    )


@contextlib.asynccontextmanager
async def restored_service(directory, **settings):
    """Started from its stored state, and not connected."""
    service = Service(Settings(state={"directory": directory}, **settings))
    await service._restore()
    service.started = True
    await service._restore_nodes()
    service.dispatcher.inbox.resume()
    try:
        yield service
    finally:
        service.dispatcher.close()
        await service.outbox.close(broker_alive=False)
        await service.housekeeping.close()


async def until(condition):
    async with asyncio.timeout(10):
        while not condition():  # noqa: ASYNC110 - nothing to wait on
            await asyncio.sleep(0.005)


def deliver(service, topic, payload, retain=False):
    data = payload if isinstance(payload, bytes) else encode_json(payload)
    service.dispatcher.receive(aiomqtt.Message(f"navwatch/{topic}", data, 1, retain, 0, None))
