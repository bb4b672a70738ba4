"""A log that is being written, or a folder of them, as a source of messages."""

import asyncio
import time
from pathlib import Path

from navwatch.recordings.following import Follower
from navwatch.recordings.reading import Message, Warn

from .relay import SILENCE_TIMEOUT

POLL_PERIOD = 0.1  # s


class LogTail:
    """Follows a log. An autopilot stops logging once landed, so a log that ends at rest is a vehicle switched off."""

    can_wait = True

    def __init__(self, path: Path, vehicle: str | None, warn: Warn) -> None:
        self._follower = Follower(path, warn=warn, vehicle=vehicle)
        self._heard: dict[str, float] = {}  # s, monotonic; by node, when its last epoch was read
        self._at_rest: dict[str, bool] = {}

    async def read(self) -> list[Message]:
        await asyncio.sleep(POLL_PERIOD if self._follower.caught_up else 0)
        messages, now = self._follower.poll(), time.monotonic()
        for node, kind, payload in messages:
            if kind == "epoch":
                self._heard[node] = now
                self._at_rest[node] = payload.get("at_rest", self._at_rest.get(node, False))
        for node in [
            node for node, heard in self._heard.items() if now - heard > SILENCE_TIMEOUT and self._follower.caught_up
        ]:
            del self._heard[node]
            messages += [Message(node, "leaving", {})] if self._at_rest[node] else []
        return messages

    async def finish(self) -> list[Message]:
        return [Message(node, "leaving", {}) for node in self._heard]

    def close(self) -> None:
        pass
