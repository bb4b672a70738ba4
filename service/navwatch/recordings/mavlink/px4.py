"""PX4's telemetry. It has no bias and no variance, so all that is tested comes from the log that it can stream."""

from collections.abc import Callable
from typing import Any

from navwatch.errors import InputError
from navwatch.recordings.px4 import ulog
from navwatch.recordings.reading import Message

from .chunks import Chunks
from .clock import Tick
from .frames import Frame
from .vehicle import Autopilot, Listener

CHUNKS = ("LOGGING_DATA", "LOGGING_DATA_ACKED")  # the messages that carry the log
_SLOW_LINK_LOSS = 0.1  # share of the chunks lost, above which the link is reported as too slow
_RECOVERED_LINK_LOSS = 0.02  # and below which that report ends
RATE_TIP = "It needs about 40 kB/s, and may use 70% of MAV_n_RATE: raise that, on USB, Ethernet or a fast serial port."
NOT_ASKED = (
    "PX4's telemetry has no gyro bias or variances, so NOTHING is tested. Start navwatch with --px4-log-stream on a "
    "fast two-way link, or give it the folder of logs on board."
)
_HEADLESS = "Its log stream began before navwatch was listening, and cannot be read without its header."


class Px4(Autopilot):
    """Decodes the log stream. Live, a blind node with the vehicle's name says why there is none, until one comes."""

    FIRMWARE = "PX4"

    def __init__(self, name: str, system: int, component: int, listener: Listener) -> None:
        super().__init__(name, system, component, listener)
        self.chunks = Chunks(self._decoder)
        self.excuse = NOT_ASKED  # why no stream is coming. Whoever asks for one knows better
        self.unusable = ""  # why the last stream could not be monitored
        self._streamed: dict[str, dict[str, Any]] = {}  # by node, the stream's models
        self._slow = False

    def _decoder(self) -> ulog.Decoder:
        self.unusable = ""
        return ulog.Decoder(warn=self.listener.warn, vehicle=self.name)

    def finish(self) -> list[Message]:
        self._decode(self.chunks.finish)
        return super().finish()

    def _take(self, kind: str, frame: Frame) -> None:
        if kind in CHUNKS:
            self._decode(lambda: self.chunks.take(frame))

    def _tick(self, t: float, tick: Tick) -> None:
        if tick == "reboot":
            self.chunks.abandon()
        if self.name in self.models:
            self._epoch(t, {})

    def _decode(self, step: Callable[[], list[Message]]) -> None:
        try:
            messages = step()
        except InputError as error:
            self.unusable, messages = f"Its log stream cannot be monitored: {error}.", []
            self.chunks.abandon()
        for node, kind, payload in messages:
            if kind == "model":
                self._streamed[node] = payload
                self._describe()
            else:
                self._out.append(Message(node, kind, payload | {"boot": self.boot}))

    def _describe(self) -> None:
        notes = self._tell(self._problems())
        for node, model in self._streamed.items():
            self._model(node, model, [*notes, *model.get("notes", [])])
        if self._streamed and self.models.pop(self.name, None):
            self._out.append(Message(self.name, "model", b""))
        elif self.listener.live and not self._streamed:
            model = self._gyro_model(rate=1, q=0)
            self._model(self.name, model, notes or ["Waiting for its log stream; until then NOTHING is tested."])

    def _problems(self) -> list[str]:
        flowing = any(kind in self._due and not self.lacks(kind) for kind in CHUNKS)
        self._slow = self.chunks.loss > (_RECOVERED_LINK_LOSS if self._slow else _SLOW_LINK_LOSS)
        if self.unusable:
            return [self.unusable]
        if flowing and self.chunks.decoding:
            slow = f"The link is too slow for the log stream, and loses much of it, so faults may be missed. {RATE_TIP}"
            return [slow] if self._slow else []
        return [*([_HEADLESS] if flowing else []), *([self.excuse] if self.listener.live and self.excuse else [])]
