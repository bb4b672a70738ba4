"""What a report plots, gathered as the replay runs.

It follows the monitor's trace, so it sees every epoch, even within a batch, and only what the monitor accepted.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

from navwatch.monitor.fleet import Fleet
from navwatch.monitor.view import Json, NodeView
from navwatch_protocol import Model, codec

from .series import RowBudget, Series

MOST_MARKS = 1000  # of each kind, and of a node's resets
MOST_SERIES = 30_000  # in one report
BAND_SIGMAS = 3  # the half-width of an innovation's band
NOTABLE_RATIO = 0.5  # a sensor is sampled out of turn only when its ratio is over this
NOTABLE_RISE = 1.1  # and has risen by this factor since the last such sample

Message = TypeVar("Message", bound=tuple[str, str, Any])


class Mark(NamedTuple):
    t: float  # s; node time
    kind: str
    text: str


class Key(NamedTuple):
    """`kind` is `estimate` or `innovation`, whose rows end in their band; or `difference`, `ratio` or `flag`."""

    kind: str
    subject: str
    axis: str = ""


class FlightHistory:
    def __init__(self) -> None:
        self.nodes: dict[str, NodeHistory] = {}
        self.marks: list[Mark] = []
        self.marked: Counter[str] = Counter()  # by kind, with those that were not kept
        self._budget = RowBudget()

    def mark(self, t: float, kind: str, text: str = "") -> None:
        if math.isfinite(t):
            self.marked[kind] += 1
            if self.marked[kind] <= MOST_MARKS:
                self.marks.append(Mark(float(t), kind, text[:300]))

    def follow(self, fleet: Fleet, messages: Iterable[Message]) -> Iterator[Message]:
        """Yield the messages, recording each. The caller gives them to `fleet`, whose trace must be `check`."""
        self._fleet = fleet
        for message in messages:
            name, kind, payload = message
            epochs = _notable_epochs(fleet, payload) if kind == "epoch" else []
            if epochs and name in fleet.nodes:
                self._node_history(name).expect(epochs)
            yield message
            if name in fleet.nodes:
                self._node_history(name).note(epochs)
        for history in self.nodes.values():
            history.sample()

    def check(self, check: Json) -> None:
        ratio = check["statistic"] / check["threshold"]
        self._node_history(check["node"]).check(check["t"], check["subject"], check["test"], ratio)

    def _node_history(self, name: str) -> "NodeHistory":
        if (history := self.nodes.get(name)) is None:
            history = self.nodes[name] = NodeHistory(self._fleet.nodes[name], self._budget)
        return history


class NodeHistory:
    """One node's series. They go by name, so they outlast a change of model."""

    def __init__(self, node: NodeView, budget: RowBudget) -> None:
        self.node, self._budget = node, budget
        self.series: dict[Key, Series] = {}
        self.epochs = Series(budget)
        self.resets: list[float] = []  # s; node times
        self.units: dict[str, tuple[str | None, float]] = {}  # by subject: the unit to show, and the factor into it
        self._model: Model | None = None
        self._ratios: dict[tuple[str, str], Series | None] = {}  # by subject and test: where its ratio is plotted
        self._t: float | None = None
        self._count = 0  # epochs seen
        self._due = 0  # the count at which the next sample is due
        self._dense_until = 0  # the count up to which every epoch is sampled, after the first alarm
        self._resets = 0  # as of the last sample
        self._reset_times: set[float] = set()
        self._latest: dict[str, object] = {}  # by subject: a source's last time, or a sensor's last estimate and P1
        self._level: dict[str, float] = {}  # by sensor: the ratio over which it is sampled out of turn

    def expect(self, epochs: list[Json]) -> None:
        self._reset_times = {epoch["t"] for epoch in epochs if epoch.get("reset")}

    def note(self, epochs: list[Json]) -> None:
        """Record a message that the monitor has just taken: its time, and the raw differences in `epochs`."""
        self._tick(self.node.t)
        if epochs and (model := self.node.model) and (now := self.node.t) is not None:
            for epoch in (epoch for epoch in epochs if epoch["t"] <= now):
                for name, sensor in model.sensors.items():
                    for axis, value in zip(sensor.states, _difference(epoch, name, len(sensor.states)), strict=False):
                        self._add(Key("difference", name, axis), epoch["t"], value)

    def check(self, t: float, subject: str, test: str, ratio: float) -> None:
        if t != self._t:
            self._tick(t)
        if (series := self._ratios.get((subject, test))) is not None:
            series.peak(t, ratio)
        if test == "flagged":
            if ratio > 0:
                self._add(Key("flag", subject), t, 0.0)
        elif subject in self._level:
            if series is not None and ratio > self._level[subject]:
                self._level[subject] = NOTABLE_RISE * ratio
                self.sample()
        elif self._latest.get(subject) != t:
            self._latest[subject] = t
            self._add_innovation(subject)

    def sample(self) -> None:
        """Record the sensors' estimates. That needs a status, which is costly, so it thins out as the run goes on."""
        if (t := self.node.t) is None:
            return
        status = self.node.status()
        if status.resets > self._resets and len(self.resets) < MOST_MARKS:
            self.resets.append(t)
        self._resets = status.resets
        for name, sensor in status.sensors.items():
            self.units[name] = sensor.display_unit, sensor.display_scale
            if sensor.estimate and sensor.reference and (now := (sensor.estimate, sensor.P1)) != self._latest.get(name):
                self._latest[name] = now
                for i, axis in enumerate(sensor.states):
                    middle, band = sensor.reference[i], sensor.band[i] if sensor.band else math.nan
                    self._add(Key("estimate", name, axis), t, sensor.estimate[i], middle - band, middle + band)

    def _tick(self, t: float | None) -> None:
        if self.node.model is not self._model:
            self._adopt()
        if t is None or t == self._t:
            return
        self._t, self._count = t, self._count + 1
        self.epochs.add(t, 0.0)
        if not self._dense_until and self.node.seq:  # Its first alarm. A reader will zoom in here.
            self._dense_until = self._count + self._budget.rows // 16
            for series in self.series.values():
                series.focus()
        if self._count >= self._due or self._count < self._dense_until or t in self._reset_times:
            self._due = self._count + 1 + 4 * self._count // self._budget.rows
            self._level = {name: max(level / NOTABLE_RISE, NOTABLE_RATIO) for name, level in self._level.items()}
            self.sample()

    def _adopt(self) -> None:
        """Take up a new model. A subject's ratio is the highest of its tests that can alarm, or of all if none can."""
        self._model = model = self.node.model
        assert model
        self._level = dict.fromkeys(model.sensors, NOTABLE_RATIO)
        self.units |= {name: (source.unit, 1.0) for name, source in model.sources.items()}
        self._ratios = {
            (subject, test): self._series(Key("ratio", subject), 2)
            for subject, roles in self.node.roles.items()
            for test, role in roles.items()
            if test != "flagged" and (role == "alarm" or subject not in self.node.alarming)
        }

    def _add_innovation(self, name: str) -> None:
        assert self._model
        source, sent = self._model.sources[name], self.node.sent(name)
        for channel, d, sigma in zip(source.channels, sent.d.tolist(), sent.sigma.tolist(), strict=True):
            band = BAND_SIGMAS * sigma if sigma > 0 else source.limit or math.nan
            self._add(Key("innovation", name, channel), sent.t, d, -band, band)

    def _add(self, key: Key, t: float, value: float, *band: float) -> None:
        if math.isfinite(value) and (series := self._series(key, 2 + len(band))) is not None:
            series.add(t, value, *band)

    def _series(self, key: Key, width: int) -> Series | None:
        if (series := self.series.get(key)) is None and self._budget.series < MOST_SERIES:
            series = self.series[key] = Series(self._budget, width)
        return series


def _notable_epochs(fleet: Fleet, payload: Any) -> list[Json]:
    """The epochs of a message that have witnesses or a reset."""
    if type(payload) is bytes:
        if b"difference" not in payload and b"reset" not in payload:
            return []
        try:
            payload = fleet.decode(payload, batches=True)
        except ValueError:
            return []
    if type(payload) is codec.Batch:
        columns = {key: column for key, column in payload.columns.items() if key[1] in ("t", "reset", "difference")}
        payload = codec.batch_epochs(codec.Batch(payload.n, columns))
    return [
        epoch
        for epoch in (payload if type(payload) is list else [payload])
        if type(epoch) is dict and ("witnesses" in epoch or epoch.get("reset")) and _is_number(epoch.get("t"))
    ]


def _difference(epoch: Json, sensor: str, axes: int) -> list[float]:
    found: Any = epoch
    for key in ("witnesses", sensor, "difference"):
        found = found.get(key) if type(found) is dict else None
    return found if type(found) is list and len(found) == axes and all(map(_is_number, found)) else []


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e300
