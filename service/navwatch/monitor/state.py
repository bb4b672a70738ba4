"""One node's changing arrays, and the few things that Python does to them."""

from typing import Self

import numpy as np

from navwatch.stats.jit import Array

from .kernels import records as r
from .kernels.records import Record
from .plan import Plan

STALE_SECONDS = 10.0
STALE_PERIODS = 10


class State:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.nodes, self.subjects = plan.node.copy(), plan.subjects.copy()
        self.tests, self.pool = plan.tests.copy(), plan.pool.copy()
        self.node: Record = self.nodes[0]
        self.arguments = (self.nodes, self.subjects, self.tests, self.pool, plan.const, plan.fields, plan.work)

    @property
    def t(self) -> float | None:
        return float(self.node["t"]) if self.node["epochs"] else None

    def subject(self, name: str) -> Record:
        return self.subjects[self.plan.names.index(name)]

    def array(self, subject: str, name: str) -> Array:
        return self.pool[self.plan.slices[subject][name]]

    def reference(self, sensor: str, which: int) -> tuple[Array, Array, Array, Array]:
        """The estimate, P1, and one reference's mean and P2, over the sensor's own states."""
        record = self.subject(sensor)
        n, m = int(record["n"]), int(record["m"])
        return (
            self.array(sensor, "x")[:n],
            self.array(sensor, "P1").reshape(m, m)[:n, :n],
            self.array(sensor, "means").reshape(-1, m)[which, :n],
            self.array(sensor, "P2s").reshape(-1, m, m)[which, :n, :n],
        )

    def ring(self, source: str) -> Array:
        """The rows of a source's ring that have been written, oldest first."""
        record = self.subject(source)
        rows = self.array(source, "ring").reshape(-1, r.RING_Z + record["n"])
        count = int(record["count"])
        return rows[np.arange(max(count - len(rows), 0), count) % len(rows)]

    def is_calm(self) -> bool:
        return bool((self.tests["ratio"][self.tests["role"] == r.ALARM] < self.node["clear_ratio"]).all())

    def stale_after(self, interval: float) -> float:
        return max(STALE_SECONDS, STALE_PERIODS * max(interval, 1 / self.plan.model.rate))

    def copy(self) -> Self:
        other = type(self)(self.plan)
        other._take(self)
        return other

    def _take(self, other: Self) -> None:
        for mine, theirs in zip(self.arguments[:4], other.arguments[:4], strict=True):
            mine.view(np.uint8)[:] = theirs.view(np.uint8)

    def roll_back(self, earlier: Self) -> None:
        """Undo an epoch. Counters and alarms have been published, and so stay as they are."""
        for field in ("checks", "exceedances"):
            earlier.tests[field] = self.tests[field]
        for field in ("epochs", "resets", "lost"):
            earlier.nodes[field] = self.nodes[field]
        earlier.subjects["active"] = self.subjects["active"]
        self._take(earlier)

    def shift_time(self, by: float) -> None:
        """Move every remembered time, so that the past leads up to a clock that has started again."""
        for records, fields in (
            (self.nodes, ["t"]),
            (self.tests, ["t", "since"]),
            (self.subjects, ["t", "fed_t", "unused_t", "jump_t", "anchor_t", "due", "calm_t"]),
        ):
            for field in fields:
                records[field] += by
        for name in self.plan.model.sources:
            self.array(name, "ring")[r.RING_T :: r.RING_Z + self.subject(name)["n"]] += by

    def rearm(self, name: str) -> None:
        """Forget a subject's past. A sensor's references start again from its next estimate."""
        index = self.plan.names.index(name)
        self.subjects[index] = self.plan.subjects[index]
        for part in self.plan.slices[name].values():
            self.pool[part] = 0.0
        for slot in self.plan.slots:
            if slot.subject == name:
                for field in ("ratio", "run", "state"):
                    self.tests[slot.at][field] = 0
        self.subjects[index]["restart"] = name in self.plan.model.sensors
        if name == "data":
            self.subjects["bad_run"] = self.node["refused_run"] = 0
