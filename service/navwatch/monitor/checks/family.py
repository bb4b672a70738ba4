"""What every family of tests is made of, and what it is planned from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from navwatch.compiled import Fixed, Lasting, Saved, Struct, Time
from navwatch.compiled.jit import Array, kernel
from navwatch.monitor.intake.fields import Epoch
from navwatch.monitor.intake.noise import Noise
from navwatch.monitor.thresholds.peaks import MarginPolicy, PeakTracker, tracker
from navwatch.stats.crossings import Crossing, pfa_for
from navwatch_protocol.messages import State
from navwatch_protocol.model import Model, Role, Sensor, Source

from .schedule import SensorSchedule

ROLES: tuple[Role, ...] = ("off", "advisory", "alarm")
OFF, ADVISORY, ALARM = range(3)
STATES: tuple[State, ...] = ("no_data", "warming_up", "unobservable", "ok", "exceeded")
NO_DATA, WARMING_UP, UNOBSERVABLE, OK, EXCEEDED = range(5)

HUGE = 1e300
"""Stands for a statistic that is infinite or not a number, so that it exceeds and can still be written as JSON."""


class Test(Struct):
    """One named test of one subject: its latest check, and its record."""

    role: Fixed[int]
    level: Fixed[float]
    """The threshold, or the factor on a tabulated one."""
    state: int = NO_DATA
    t: Time = 0.0
    statistic: float = 0.0
    threshold: float = 0.0
    ratio: float = 0.0
    axis: int = 0
    """The component that gave the statistic, in tests that have several."""
    run: int = 0
    since: Time = 0.0
    """How many checks running have exceeded, and from when."""
    checks: Lasting[int] = 0
    exceedances: Lasting[int] = 0
    peak: float = 0.0
    old_peak: float = 0.0
    """The highest ratios of this peak period and the last."""
    plot_peak: float = 0.0
    """The highest since the last plotted point."""
    max_ratio: float = 0.0

    def restore(self, saved: Saved) -> None:
        if self.role != OFF:
            super().restore(saved)


@kernel
def check(test: Test, statistic: float, threshold: float, t: float) -> None:
    """Record one check. Whatever is not a number exceeds."""
    if test.role == OFF:
        return
    ratio = statistic / threshold
    if not (ratio < HUGE and statistic < HUGE and 0 < threshold < HUGE):
        statistic = ratio = HUGE
        threshold = threshold if 0 < threshold < HUGE else 1.0
    test.statistic, test.threshold, test.ratio, test.t = statistic, threshold, ratio, t
    test.checks += 1
    test.peak = max(test.peak, ratio)
    test.plot_peak = max(test.plot_peak, ratio)
    test.max_ratio = max(test.max_ratio, ratio)
    if ratio <= 1:
        test.run, test.state = 0, OK
        return
    if test.run == 0:
        test.since = t
    test.run += 1
    test.exceedances += 1
    test.state = EXCEEDED


@kernel
def warm_up(test: Test, t: float) -> None:
    test.state, test.t = WARMING_UP, t


class Allotment(NamedTuple):
    role: Role
    pfa: float
    """The probability that one check exceeds on a healthy filter."""
    per_second: float = 0.0
    """The test's share of the budget, in false alarms. It is 0 where `pfa` was given instead."""
    lag: int = 0
    """If not 0, `pfa` may be spent on crossings instead: checks that exceed where the one this many before did not."""

    def pfa_every(self, seconds: float) -> float:
        """For a check that is made only this often."""
        return min(max(self.pfa, self.per_second * seconds), 0.5)


Subject = TypeVar("Subject", Sensor, Source)


@dataclass(kw_only=True)
class Setup(Generic[Subject]):
    """One subject as the model and the settings describe it."""

    name: str
    subject: Subject
    model: Model
    epoch: Epoch
    allotted: Mapping[str, Allotment]
    trackers: dict[str, list[PeakTracker]] = field(default_factory=dict)
    """Those that have been made, by their key in the subject's levels."""
    tests: dict[str, Test] = field(default_factory=dict)
    """Those that have been made and are not off."""

    def is_on(self, name: str) -> bool:
        return self.allotted[name].role != "off"

    def test(self, name: str, level: Callable[[float], float] = lambda _: 1.0) -> Test:
        """`level` gives the threshold for a false-alarm probability."""
        role, pfa, *_ = self.allotted[name]
        made = Test(role=ROLES.index(role), level=level(pfa) if self.is_on(name) else 0.0)
        if self.is_on(name):
            self.tests[name] = made
        return made

    def tracker(self, key: str, policy: MarginPolicy, window: float, width: int = 1) -> list[PeakTracker]:
        """For a statistic whose threshold can be learnt or calibrated: one for each axis."""
        self.trackers[key] = [tracker(policy, window, level) for level in self.subject.level(key, width)]
        return self.trackers[key]

    def table(self, name: str, thresholds: Callable[[float], Array]) -> Array:
        return thresholds(self.allotted[name].pfa) if self.is_on(name) else np.zeros(1)

    @property
    def scale2(self) -> float:
        return self.subject.sigma_scale**2


@dataclass(kw_only=True)
class SensorSetup(Setup[Sensor]):
    anchor_period: float | None
    schedule: SensorSchedule | None = None


@dataclass(kw_only=True)
class SourceSetup(Setup[Source]):
    window: int
    long_window: int
    noise: Noise

    @property
    def s(self) -> int:
        return len(self.subject.channels)

    def correlation(self, name: str) -> float:
        """What the test is to allow for. A calibrated level has done that already."""
        return 0.0 if name in self.subject.levels else self.subject.correlation

    def by_width(self, name: str, thresholds: Callable[[int, float], float | Array]) -> Array:
        """A threshold, or a table of them, for each number of channels from 1 and the test's Pfa."""
        pfa = self.allotted[name].pfa
        return np.array([thresholds(s, pfa) if self.is_on(name) else 0.0 for s in range(1, self.s + 1)])

    def tables(self, name: str, thresholds: Callable[[int, float], Array]) -> Array:
        return self.by_width(name, thresholds).reshape(self.s, -1)

    def crossing_pfa(self, name: str, crossing: Crossing, s: int, window: int) -> float:
        """The test's larger Pfa, given the law by which its statistic crosses. That needs white innovations."""
        allotment = self.allotted[name]
        return pfa_for(crossing, s, window, 0 if self.correlation(name) else allotment.lag, allotment.pfa)


class Finding(NamedTuple):
    """What a confirmed exceedance looks like: which axis, how large against what was expected, and since when."""

    what: str
    axis: str | None
    size: float
    expected: float | None
    onset: float


class Family(Struct):
    """Tests that share their state."""

    TESTS: ClassVar[dict[str, Role]]
    """Each test's name and default role."""
    SHARES: ClassVar[dict[str, float]] = {}
    """Default weights in the false-alarm budget, where they are not 1."""
    UNBUDGETED: ClassVar[tuple[str, ...]] = ()
    """Tests that never run on a consistent filter, or have no law, and so take nothing from the budget."""
