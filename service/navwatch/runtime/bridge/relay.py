"""Carries a source's messages to the broker until it is told to stop."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import Protocol

from navwatch.recordings.reading import Message

from .mqtt_publisher import MqttPublisher

SILENT = 5.0
"""Seconds after which a vehicle is no longer being heard. The monitor's link alarm takes twice that."""
BACKLOG = 1 << 18
"""Bytes that may be waiting before a source that can wait is made to."""
PATIENCE = 5.0


class Source(Protocol):
    can_wait: bool
    """Nothing is lost if it is not read for a while."""

    async def read(self) -> list[Message]:
        """What has come, within a second or so."""

    async def finish(self) -> list[Message]:
        """The last messages, with `leaving` for each node that is still being heard."""

    def close(self) -> None: ...


async def relay(source: Source, publisher: MqttPublisher, stop: asyncio.Event, warn: Callable[[str], None]) -> None:
    sending = asyncio.create_task(publisher.run())
    try:
        while not (stop.is_set() or sending.done()):
            if source.can_wait and publisher.size > BACKLOG:
                await asyncio.sleep(0.02)
            else:
                publisher.put(await source.read())
        last = await source.finish()
        if not sending.done():
            publisher.put(last)
            if not await publisher.flush(PATIENCE):
                warn("the broker did not take the last messages, so the vehicles will count as lost")
    finally:
        sending.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await sending
