"""What the decoders of the autopilots' logs have in common: bytes go to a parser, and its records onto a timeline."""

import itertools
from collections.abc import Iterator
from typing import Any, Protocol

from navwatch.errors import InputError
from navwatch.recordings.reading import Message, Reading, Warn

from .series import Filter
from .timeline import Timeline
from .witnesses import GyroDifference, Witnesses

NO_BIAS_WARNING_DELAY = 30.0  # s; how long a filter may run with no testable gyro bias before that is warned of


class _Parser(Protocol):
    def feed(self, data: bytes) -> None: ...

    def skip(self) -> None: ...


class LogDecoder:
    """Turns one log's bytes, in pieces of any size from a file or a link, into messages, in bounded memory.

    The messages do not depend on where the pieces end. Each public method may raise InputError.
    """

    _parser: _Parser

    def __init__(self, warn: Warn, vehicle: str | None) -> None:
        self._warn, self._vehicle_name, self._timeline = warn, vehicle, Timeline(self._release)
        self._filters: dict[int, Filter] = {}  # by PX4's instance or ArduPilot's core, in order of number
        self._messages: list[Message] = []  # released, and not yet given out
        self._warned: set[str] = set()  # the nodes that were reported to have no testable gyro

    @property
    def clock(self) -> float:
        """The log time that the bytes have reached. The messages lag behind it."""
        return self._timeline.clock

    def read(self, reading: Reading) -> Iterator[Message]:
        """Decodes a whole file. One that gives no message at all is refused at once, before any iteration."""
        messages = self._read(reading)
        return itertools.chain(list(itertools.islice(messages, 1)), messages)

    def _read(self, reading: Reading) -> Iterator[Message]:
        try:
            for piece in reading.pieces():
                yield from self.feed(piece)
            yield from self.finish()
        except InputError as error:
            raise reading.refuse(str(error)) from None

    def feed(self, data: bytes) -> list[Message]:
        self._parser.feed(bytes(data))
        messages, self._messages = self._messages, []
        return messages

    def skip(self) -> None:
        """Notes that bytes were lost. The next piece must begin with a whole record."""
        self._parser.skip()

    def flush(self) -> list[Message]:
        """Gives all that is held back, for a log that has stalled. More may still be fed."""
        self._timeline.flush()
        return self.feed(b"") + self._due(self._timeline.horizon, hurry=True)

    def finish(self) -> list[Message]:
        """Gives all that is held back, for a log that has ended, and warns of what could not be tested."""
        raise NotImplementedError

    def _release(self, now: float) -> None:
        """Adds to the messages, now that all records up to that time have been handled."""
        raise NotImplementedError

    def _add_filter(self, number: int, stem: str, difference: GyroDifference, **model: Any) -> Filter:
        node = f"{self._vehicle_name}-{stem}{number}" if self._vehicle_name else f"{stem}{number}"
        ekf = Filter(node, self._timeline, Witnesses(difference), **model)
        self._filters = dict(sorted((self._filters | {number: ekf}).items()))
        return ekf

    def _running(self) -> list[Filter]:
        """The filters that have given an estimate or an innovation."""
        return [ekf for ekf in self._filters.values() if ekf.began is not None]

    def _due(self, now: float, *, hurry: bool = False) -> list[Message]:
        """New models, then the filters' epochs in order of time."""
        timed = [item for ekf in self._running() for item in ekf.release(now, hurry=hurry)]
        return [message for _, message in sorted(timed, key=lambda item: item[0])]

    def _warn_of_losses(self, damage: str, *, is_cut: bool) -> None:
        if is_cut:
            self._warn("the log is cut short; everything up to the cut was read")
        if damage:
            self._warn(damage)
        if self._timeline.setbacks:
            self._warn("the log's time goes back, so its records are out of order and some were not tested")
