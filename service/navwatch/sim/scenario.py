"""What a scenario takes and gives."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from navwatch.compiled import Array
from navwatch_protocol.codec import Batch, Column, Key

FaultKind = Literal["none", "step", "ramp", "noise", "outliers", "stuck"]
OUTLIER_SHARE = 0.01  # of the samples after the onset


@dataclass(frozen=True)
class Fault:
    kind: FaultKind = "none"
    size: float = 0.0  # a step's height, a ramp's slope, the factor on the noise's sigma, or an outlier's sigmas
    onset: float = 0.0  # s
    part: str | None = None  # one of the scenario's `parts`, if not its usual one for that kind of fault

    def offset(self, t: Array) -> Array:
        shape = {"step": np.ones_like(t), "ramp": t - self.onset}.get(self.kind, np.zeros_like(t))
        return np.where(t >= self.onset, self.size * shape, 0.0)

    def noise(self, t: Array, rng: np.random.Generator) -> Array:
        """The faulty channel's measurement noise, in sigmas."""
        noise, after = rng.standard_normal(len(t)), t >= self.onset
        if self.kind == "noise":
            noise[after] *= self.size
        if self.kind == "outliers":
            hit = after & (rng.random(len(t)) < OUTLIER_SHARE)
            noise[hit] += self.size * rng.choice([-1.0, 1.0], hit.sum())
        return noise

    @property
    def stuck_from(self) -> float:
        return self.onset if self.kind == "stuck" else np.inf


@dataclass
class Run:
    """A filter's outputs, a row for each epoch."""

    columns: dict[Key, Array]  # by source ("" for none) and field
    error: Array  # the estimate minus the truth, which a real filter never knows

    @property
    def t(self) -> Array:
        return self.columns["", "t"]

    def epochs(self) -> Iterator[dict[str, Any]]:
        for k in range(len(self.t)):
            epoch: dict[str, Any] = {"innovations": {}}
            for (source, name), column in self.columns.items():
                (epoch["innovations"].setdefault(source, {}) if source else epoch)[name] = column[k]
            yield epoch

    def batches(self, size: int = 1000) -> Iterator[Batch]:
        for start in range(0, len(self.t), size):
            parts = {key: np.ascontiguousarray(column[start : start + size]) for key, column in self.columns.items()}
            yield Batch(len(parts["", "t"]), {key: Column(a.shape[1:], a.ravel(), None) for key, a in parts.items()})


@dataclass(frozen=True)
class Scenario:
    node: str
    model: dict[str, Any]
    dt: float  # s between epochs
    duration: float  # s; the default
    sizes: dict[FaultKind, float]  # the default size of each kind of fault
    # From a number of steps, faults and seeds, a run for each pair. A run depends on its own pair alone.
    simulate: Callable[[int, Sequence[Fault], Sequence[int]], list[Run]]
    parts: dict[str, str] = field(default_factory=dict)  # where else a fault can be put, and the subject of each

    def runs(self, duration: float, fault: Fault | Sequence[Fault], seeds: Sequence[int]) -> list[Run]:
        faults = [fault] * len(seeds) if isinstance(fault, Fault) else fault
        return self.simulate(max(round(duration / self.dt), 1), faults, seeds)
