"""Messages waiting for the monitor: bounded in bytes, served fairly, and shed from whoever has the most waiting.

While the monitor keeps up, a message is handled as it is read. When it does not, half of the time still goes to
reading, since the broker's queue is shared by all nodes and drops without regard to whose flood filled it.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

MESSAGE_OVERHEAD = 200  # bytes; the memory that a waiting message takes beyond its payload
DRAIN_TIME = 0.0003  # s; how long messages are handled before the socket is read again
LONG_DRAIN_TIME = 0.1  # s; a drain that took longer is followed by a pause
PAUSE_AFTER_LONG_DRAIN = 0.02  # s; lets an HTTP request have the several turns of the loop that it needs


class QueuedMessage(NamedTuple):
    kind: str  # the last part of its topic
    payload: bytes
    received: float  # s, monotonic
    pieces: Iterator[Any] | None = None  # what is left of a long message that has been begun


class _Queue:
    def __init__(self) -> None:
        self.messages: deque[QueuedMessage] = deque()
        self.size = 0  # bytes


class Inbox:
    def __init__(
        self, limit: int, handle: Callable[[str, QueuedMessage], QueuedMessage | None], shed: Callable[[str], None]
    ) -> None:
        """`handle` returns what it has left of a message, which is then the first in its node's next turn."""
        self.size = 0  # bytes waiting
        self.paused = True  # messages are queued, and none is handled
        self._limit, self._handle, self._shed = limit, handle, shed
        self._queues: dict[str, _Queue] = {}
        self._turns: dict[str, None] = {}  # the nodes that have messages and are not held, in serving order
        self._held: set[str] = set()
        self._scheduled = self._arriving = False
        self._rest_until = 0.0  # s, monotonic; until then the time goes to reading the socket

    def has(self, node: str) -> bool:
        return node in self._queues or node in self._held

    def holds(self, node: str) -> bool:
        return node in self._held

    @property
    def busy(self) -> bool:
        return bool(self._queues or self._held)

    @property
    def behind(self) -> bool:
        """Whether a backlog is building towards the limit, other than for nodes that are being held."""
        return bool(self._turns) and self.size > self._limit // 16

    def put(self, node: str, message: QueuedMessage, *, first: bool = False) -> None:
        if message.received >= self._rest_until and not (self._turns or self.paused or node in self._held):
            self._serve(node, message)
            now = time.monotonic()
            self._rest_until = now + (now - message.received) / 2
            return
        self._arriving = True
        model_waits = node in self._queues and self._queues[node].messages[0].kind == "model"
        self._add(node, message, first and not model_waits)
        while self.size > self._limit:
            heavy = node in self._queues and self._queues[node].size * 2 >= self.size
            self._shed_from(node if heavy else max(self._queues, key=lambda name: self._queues[name].size))

    def hold(self, node: str) -> None:
        """Keep a node's messages back while its thresholds are being worked out."""
        self._held.add(node)
        self._turns.pop(node, None)

    def release(self, node: str) -> None:
        self._held.discard(node)
        self._wake(node)

    def resume(self) -> None:
        self.paused = False
        for node in self._queues:
            self._wake(node)

    def _serve(self, node: str, message: QueuedMessage) -> None:
        if left := self._handle(node, message):
            self._add(node, left, first=True)

    def _add(self, node: str, message: QueuedMessage, first: bool) -> None:
        queue = self._queues.get(node) or self._queues.setdefault(node, _Queue())
        if first:
            queue.messages.appendleft(message)
        else:
            queue.messages.append(message)
        queue.size += len(message.payload) + MESSAGE_OVERHEAD
        self.size += len(message.payload) + MESSAGE_OVERHEAD
        self._wake(node)

    def _wake(self, node: str) -> None:
        if node in self._queues and node not in self._held:
            self._turns.setdefault(node)
            if not (self._scheduled or self.paused):
                self._scheduled = True
                asyncio.get_running_loop().call_soon(self._drain)

    def _take(self, node: str, position: int = 0) -> QueuedMessage:
        queue = self._queues[node]
        message = queue.messages[position]
        del queue.messages[position]
        queue.size -= len(message.payload) + MESSAGE_OVERHEAD
        self.size -= len(message.payload) + MESSAGE_OVERHEAD
        if not queue.messages:
            del self._queues[node]
            self._turns.pop(node, None)
        return message

    def _shed_from(self, node: str) -> None:
        """Drop the oldest sixteenth of the node's queue. A model is dropped only for a later one."""
        queue = self._queues[node]
        target = queue.size * 15 // 16
        while queue.size > target:
            kept = len(queue.messages) > 1 and queue.messages[0].kind == "model" != queue.messages[1].kind
            self._take(node, int(kept))
            self._shed(node)

    def _drain(self) -> None:
        start = now = time.monotonic()
        if not (self._arriving and start < self._rest_until):
            while self._turns and now - start < DRAIN_TIME:
                node = next(iter(self._turns))
                del self._turns[node]
                self._serve(node, self._take(node))
                self._wake(node)
                now = time.monotonic()
            self._rest_until = now + (now - start)
            self._arriving = True  # Give the socket one turn of the loop to show whether more is coming.
        else:
            self._arriving = False
        self._scheduled = bool(self._turns)
        if self._scheduled and now - start > LONG_DRAIN_TIME:
            asyncio.get_running_loop().call_later(PAUSE_AFTER_LONG_DRAIN, self._drain)
        elif self._scheduled:
            asyncio.get_running_loop().call_soon(self._drain)
