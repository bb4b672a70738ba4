"""What the decoders of the autopilots' logs have in common: bytes go to a parser, and its records onto a timeline."""

from collections.abc import Callable
from typing import Protocol

from navwatch.recordings.reading import Message

from . import series
from .timeline import Timeline


class _Parser(Protocol):
    def feed(self, data: bytes) -> None: ...

    def skip(self) -> None: ...


class LogDecoder:
    _parser: _Parser

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn, self._timeline = warn, Timeline(self._release)
        self._messages: list[Message] = []
        self._warned: set[str] = set()
        """The nodes that are known to have no gyro that can be tested."""

    @property
    def clock(self) -> float:
        """The time that the bytes have reached, which the messages are behind."""
        return self._timeline.clock

    def feed(self, data: bytes) -> list[Message]:
        self._parser.feed(bytes(data))
        messages, self._messages = self._messages, []
        return messages

    def skip(self) -> None:
        self._parser.skip()

    def flush(self) -> list[Message]:
        self._timeline.flush()
        return self.feed(b"") + series.released(self._filters(), self._timeline.horizon, hurry=True)

    def _filters(self) -> list[series.Filter]:
        """Those that have begun."""
        raise NotImplementedError

    def _release(self, now: float) -> None:
        """Add to the messages, now that all records up to that time have been taken."""
        raise NotImplementedError
