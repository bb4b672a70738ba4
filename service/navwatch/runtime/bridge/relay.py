"""Carries a source's messages to the broker until it is told to stop."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import Protocol

from navwatch.recordings.reading import Message

from .mqtt_publisher import MqttPublisher

SILENCE_TIMEOUT = 5.0  # s; a vehicle is then no longer being heard. The monitor's link alarm takes twice that
MOST_BACKLOG_BYTES = 1 << 18  # with more waiting for the broker, a source that can wait is not read
FLUSH_TIMEOUT = 5.0  # s; for the broker to take anything at the end


class Source(Protocol):
    can_wait: bool  # nothing is lost if it is not read for a while

    async def read(self) -> list[Message]:
        """What has come, within a second or so."""

    async def finish(self) -> list[Message]:
        """The last messages, with `leaving` for each node that is still being heard."""

    def close(self) -> None: ...


async def relay(source: Source, publisher: MqttPublisher, stop: asyncio.Event, warn: Callable[[str], None]) -> None:
    sending = asyncio.create_task(publisher.run())
    try:
        while not (stop.is_set() or sending.done()):
            if source.can_wait and publisher.size > MOST_BACKLOG_BYTES:
                await asyncio.sleep(0.02)
            else:
                publisher.put(await source.read())
        last = await source.finish()
        if not sending.done():
            publisher.put(last)
            if not await publisher.flush(FLUSH_TIMEOUT):
                warn("the broker did not take the last messages, so the vehicles will count as lost")
    finally:
        sending.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await sending
