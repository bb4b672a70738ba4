"""Flight logs hold each quantity as its own time series. This merges them into models and epochs."""

import heapq
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from navwatch.stats.jit import Array

from .reading import Message, Reading

GYRO_STATES = ["gyro_x", "gyro_y", "gyro_z"]


@dataclass
class Series:
    """A row of values, and of their variances if known, for each time in seconds."""

    t: Array
    values: Array
    variances: Array | None

    def where(self, keep: NDArray[Any]) -> "Series":
        return Series(self.t[keep], self.values[keep], None if self.variances is None else self.variances[keep])

    def rows(self, name: str) -> Iterator[tuple[float, str, Any, Any]]:
        for k in np.argsort(self.t, kind="stable"):
            variances = None if self.variances is None else self.variances[k].tolist()
            yield float(self.t[k]), name, self.values[k].tolist(), variances


@dataclass
class Filter:
    """One filter of a log. `model` has all but the rate, which is found from the series."""

    node: str
    model: dict[str, Any]
    estimates: Series | None = None
    innovations: dict[str, Series] = field(default_factory=dict)

    def series(self) -> dict[str, Series]:
        return self.innovations | ({"": self.estimates} if self.estimates else {})

    def epochs(self) -> Iterator[tuple[float, str, dict[str, Any]]]:
        rows = heapq.merge(*(series.rows(name) for name, series in self.series().items()), key=lambda row: row[0])
        for t, group in itertools.groupby(rows, key=lambda row: row[0]):
            epoch: dict[str, Any] = {"t": t}
            for _, name, values, variances in group:
                if name:
                    innovation = {"d": values} if variances is None else {"d": values, "S": variances}
                    epoch.setdefault("innovations", {})[name] = innovation
                else:
                    epoch["x"], epoch["P"] = values, variances
            yield t, self.node, epoch


def gyro(q: float, **more: Any) -> dict[str, Any]:
    """The profile that both autopilots' gyros get. Their bias estimates wander more than their covariance admits."""
    profile = {"anchor_period": 300.0, "sigma_scale": 2.0, "unit": "rad/s"}
    return {"states": GYRO_STATES, "dynamics": {"type": "random_walk", "q": q}} | profile | more


def nearest(times: Array, wanted: Array) -> NDArray[np.intp]:
    """For each wanted time, the index of the nearest of `times`."""
    order = np.argsort(times, kind="stable")
    ordered = times[order]
    return order[np.searchsorted((ordered[1:] + ordered[:-1]) / 2, wanted)]


def messages(reading: Reading, filters: list[Filter]) -> Iterator[Message]:
    """Every model, then all the filters' epochs in order of time."""
    for one in filters:
        intervals = [float(np.median(np.diff(np.unique(s.t)))) for s in one.series().values() if np.ptp(s.t) > 0]
        rate = math.ceil(1 / min(intervals, default=1.0) - 0.05) or 1
        yield Message(one.node, "model", one.model | {"rate": rate})
    times = [t for one in filters for series in one.series().values() for t in (series.t.min(), series.t.max())]
    first, span = min(times), max(times) - min(times) or 1.0
    merged = heapq.merge(*(one.epochs() for one in filters), key=lambda item: item[0])
    for count, (t, node, epoch) in enumerate(merged):
        if not count % 2048:
            reading.progress((t - first) / span)
        yield Message(node, "epoch", epoch)
