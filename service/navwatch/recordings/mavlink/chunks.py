"""Puts PX4's log stream back together: a ULog in numbered chunks, of which some come twice and some never."""

import contextlib
from collections.abc import Callable

from navwatch.errors import InputError
from navwatch.recordings.autopilot.decoding import LogDecoder
from navwatch.recordings.px4.records import MAGIC
from navwatch.recordings.reading import Message

from .frames import Frame

_SEQUENCE_WRAP = 1 << 16  # of LOGGING_DATA.sequence
_MAX_LATE_CHUNKS = 256  # one up to this far behind is a repeat, or was overtaken. One further behind follows a long gap
_LOSS_WINDOW = 1000  # chunks over which the loss is measured: about seven seconds


class Chunks:
    def __init__(self, decoder: Callable[[], LogDecoder]) -> None:
        self.lost = 0  # chunks, in all
        self.loss = 0.0  # the share of the last window that was lost
        self._new = decoder
        self._decoder: LogDecoder | None = None
        self._next = 0  # the sequence number that is due
        self._adrift = False  # no message has started since a gap
        self._window = [0, 0]  # the chunks lost and received in this window

    @property
    def decoding(self) -> bool:
        """Whether a stream's header has come. It is sent once, and nothing can be read without it."""
        return self._decoder is not None

    def take(self, chunk: Frame) -> list[Message]:
        """Decodes a chunk. Raises InputError if the log cannot be monitored."""
        data, messages = bytes(chunk.data[: chunk.length]), []
        if chunk.sequence == 0 and data.startswith(MAGIC) and not (self.decoding and self._next == 1):
            with contextlib.suppress(InputError):  # The last stream may have ended before its data began.
                messages = self.finish()
            self._decoder, self._next, self._adrift = self._new(), 0, False
        missed = (chunk.sequence - self._next) % _SEQUENCE_WRAP
        if self._decoder is None or missed >= _SEQUENCE_WRAP - _MAX_LATE_CHUNKS:
            return messages
        self._next = (chunk.sequence + 1) % _SEQUENCE_WRAP
        self._count(missed)
        if missed or self._adrift:
            self._adrift = chunk.first_message_offset >= len(data)  # It is 255 if no message starts in the chunk.
            if self._adrift:
                return messages
            self._decoder.skip()
            data = data[chunk.first_message_offset :]
        return messages + self._decoder.feed(data)

    def finish(self) -> list[Message]:
        """Ends the stream, and gives what was held back. To end inside a message is no damage."""
        decoder, self._decoder = self._decoder, None
        if decoder is None:
            return []
        decoder.skip()
        return decoder.finish()

    def abandon(self) -> None:
        self._decoder = None

    def _count(self, missed: int) -> None:
        """Measures the loss. One outage counts for little, since it says nothing of the link's speed."""
        self.lost += missed
        lost, came = self._window[0] + min(missed, _LOSS_WINDOW // 20), self._window[1] + 1
        self._window = [lost, came]
        if lost + came >= _LOSS_WINDOW:
            self.loss, self._window = lost / (lost + came), [0, 0]
