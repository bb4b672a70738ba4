"""Flight logs hold each quantity as its own time series. This merges them into models and epochs, as they come.

A model grows with its log. The monitor keeps the past of each subject whose own part of it is unchanged.
"""

import itertools
import math
from collections import deque
from statistics import median
from typing import Any

from navwatch.recordings.reading import Message

from .timeline import MAX_TIME_JUMP, Timeline
from .witnesses import Epoch, Witnesses

GYRO_STATES = ["gyro_x", "gyro_y", "gyro_z"]
SOURCE_ROLES = {"mean": "advisory"}  # healthy innovations are strongly correlated, which `mean` takes for an offset
_FIRST_MODEL_DELAY = 0.75  # s; the first epochs wait so long, so that the first model has all that is logged at 1 Hz
_RATE_TOLERANCE = 1.6  # factor by which the model's rate may be low, since a new model costs new thresholds
_RATE_SAMPLES = 32  # latest times of each series, from which its rate is measured
_LATE_OFFSET = 1e-6  # s; a sample that comes late is put this far after the last epoch that was sent


def gyro_sensor(q: float, **more: Any) -> dict[str, Any]:
    """A model's gyro, with process noise q. Both autopilots' biases wander more than their covariance admits."""
    profile = {"anchor_period": 300.0, "sigma_scale": 2.0, "unit": "rad/s"}
    return {"states": GYRO_STATES, "dynamics": {"type": "random_walk", "q": q}} | profile | more


class Filter:
    """Builds one filter's models and epochs from samples in order of time. It is a node from its first sample."""

    def __init__(self, node: str, timeline: Timeline, witnesses: Witnesses, **model: Any) -> None:
        self.node, self.witnesses, self._timeline, self._fixed = node, witnesses, timeline, model
        self.sensors: dict[str, dict[str, Any]] = {}
        self.sources: dict[str, dict[str, Any]] = {}
        self.began: float | None = None  # s; the time of its first estimate or innovation
        self.has_innovations = False
        self._devices: dict[str, set[str]] = {}  # by kind, all that it has used
        self._epochs: dict[float, Epoch] = {}  # by time, those that are not yet released
        self._sent = -math.inf  # s; the time of the last epoch released
        self._model: dict[str, Any] = {}  # the last that was released
        self._revised = False  # a new model is due
        self._times: dict[str, deque[float]] = {}  # s; the latest of each source, and under "" of the estimate
        self._rate_checked = 0.0  # s; when the rate was last measured
        self._paused: set[str] = set()  # the sources whose pause has yet to be sent

    def declare_sensors(self, sensors: dict[str, dict[str, Any]]) -> None:
        """Sets the model's sensors. If they change, waiting estimates no longer fit, and are dropped."""
        if sensors != self.sensors:
            self.sensors, self._revised = sensors, True
            for epoch in self._epochs.values():
                epoch.pop("x", None)
                epoch.pop("P", None)

    def declare_source(self, name: str, source: dict[str, Any]) -> None:
        if source != self.sources.get(name):
            self.sources[name], self._revised = source, True
            for epoch in self._epochs.values():
                epoch.get("innovations", {}).pop(name, None)

    def note_device(self, kind: str, device: str) -> None:
        used = self._devices.setdefault(kind, set())
        if device not in used and len(used) < 4:
            used.add(device)
            self._revised = True

    def estimate(self, t: float, x: list[float], P: list[float]) -> None:
        if not 0 <= self._sent - t < MAX_TIME_JUMP and (epoch := self._sample("", t)):
            epoch["x"], epoch["P"] = x, P

    def innovation(self, t: float, name: str, entry: dict[str, list[float]]) -> None:
        if epoch := self._sample(name, t):
            epoch.setdefault("innovations", {})[name] = entry
            self.has_innovations = True
            self._paused.discard(name)

    def pause(self, name: str) -> None:
        """Notes that the filter chose to stop using the source. Its next epoch says so, with a zero variance."""
        self._paused.add(name)

    def flag(self, t: float, subjects: set[str]) -> None:
        """Sets the subjects that the autopilot takes to be faulty from now on."""
        if subjects != self.witnesses.flagged:
            self.witnesses.flagged = subjects
            if self.began is not None:
                self._epoch(max(t, self._timeline.horizon, self.began))

    def interval(self, name: str) -> float | None:
        """The median time between a source's latest samples, in seconds."""
        steps = [b - a for a, b in itertools.pairwise(self._times.get(name, ())) if b > a]
        return median(steps) if steps else None

    def _sample(self, series: str, t: float) -> Epoch | None:
        """Counts a sample, and gives its epoch. None for a value that has been held since long before."""
        if t < self._timeline.horizon - MAX_TIME_JUMP:
            return None
        if series not in self._times:
            self._times[series] = deque(maxlen=_RATE_SAMPLES)
            self.began = t if self.began is None else self.began
        self._times[series].append(t)
        return self._epoch(t)

    def _epoch(self, t: float) -> Epoch:
        if 0 <= self._sent - t < MAX_TIME_JUMP:
            t = self._sent + _LATE_OFFSET
        epoch = self._epochs.setdefault(t, {"t": t})
        self.witnesses.report(epoch)
        return epoch

    def release(self, now: float, *, hurry: bool = False) -> list[tuple[float, Message]]:
        """Gives out any new models and the waiting epochs, each with the time by which to sort it."""
        if not self._epochs or (not (self._model or hurry) and 0 <= now - (self.began or 0.0) < _FIRST_MODEL_DELAY):
            return []
        epochs, self._epochs = [self._epochs[t] for t in sorted(self._epochs)], {}
        self._sent = epochs[-1]["t"]
        for epoch in epochs if self.sensors else ():
            self.witnesses.compare(epoch)
        for name in sorted(self._paused):
            zeros = [0.0] * len(self.sources[name]["channels"])
            epochs[-1].setdefault("innovations", {})[name] = {"d": zeros, "S": zeros}
        self._paused.clear()
        models = [(-math.inf, Message(self.node, "model", model)) for model in self._models(now)]
        return models + [(epoch["t"], Message(self.node, "epoch", epoch)) for epoch in epochs]

    def _rate(self, fewest: int) -> int | None:
        """The rate in Hz of the fastest series that has at least so many samples."""
        intervals = [self.interval(name) for name, times in self._times.items() if len(times) >= fewest]
        return min(math.ceil(1 / min(known) - 0.05) or 1, 1000) if (known := [i for i in intervals if i]) else None

    def _models(self, now: float) -> list[dict[str, Any]]:
        rate = self._model.get("rate") or self._rate(4) or 2
        if self._model and abs(now - self._rate_checked) > 10:
            self._rate_checked, seen = now, self._rate(_RATE_SAMPLES // 4) or rate
            if seen > rate * _RATE_TOLERANCE or seen < rate / _RATE_TOLERANCE**3:
                rate, self._revised = seen, True
        elif not self._model:
            self._rate_checked = now
        if not self._revised:
            return []
        devices = {kind: " and ".join(sorted(used))[:128] for kind, used in self._devices.items()}
        states = [state for sensor in self.sensors.values() for state in sensor["states"]]
        model = {"states": states, "sensors": self.sensors, "sources": dict(self.sources), "rate": rate} | self._fixed
        # A changed name would tell the monitor of a repair, and end the alarm on the device that has just been given
        # up. To withdraw a name, and to give one for the first time, do not.
        kept = {kind: name for kind, name in devices.items() if self._model.get("devices", {}).get(kind, name) == name}
        self._model, self._revised = model | {"devices": devices}, False
        return [self._model] if kept == devices else [model | {"devices": kept}, self._model]
