"""What every family of tests is made of, and what it is planned from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from navwatch.compiled import Array, Fixed, Lasting, Saved, Struct, Time, kernel
from navwatch.monitor.intake.fields import Epoch
from navwatch.monitor.intake.noise import Noise
from navwatch.monitor.thresholds.peaks import PeakTracker, tracker
from navwatch.stats.crossings import Crossing, pfa_for
from navwatch_protocol.messages import State
from navwatch_protocol.model import Model, Role, Sensor, Source

from .schedule import SensorSchedule

ROLES: tuple[Role, ...] = ("off", "advisory", "alarm")  # by their codes, below
OFF, ADVISORY, ALARM = range(3)
STATES: tuple[State, ...] = ("no_data", "warming_up", "unobservable", "ok", "exceeded")  # by their codes, below
NO_DATA, WARMING_UP, UNOBSERVABLE, OK, EXCEEDED = range(5)

HUGE = 1e300  # stands for a statistic that is infinite or NaN, so that it exceeds and can still be written as JSON


class Test(Struct):
    """One named test of one subject: its latest check, and its record."""

    role: Fixed[int]  # OFF, ADVISORY or ALARM
    level: Fixed[float]  # the exact threshold, or the factor on a tabulated one
    state: int = NO_DATA  # NO_DATA to EXCEEDED
    t: Time = 0.0  # s; when it last ran
    statistic: float = 0.0  # of the latest check
    threshold: float = 0.0  # of the latest check
    ratio: float = 0.0  # statistic / threshold
    axis: int = 0  # the component that gave the statistic, in tests that have several
    run: int = 0  # how many checks running have exceeded
    since: Time = 0.0  # s; when that run began
    checks: Lasting[int] = 0  # how many there have been
    exceedances: Lasting[int] = 0  # how many of them exceeded
    peak: float = 0.0  # the highest ratio of this peak period
    old_peak: float = 0.0  # the highest of the period before
    plot_peak: float = 0.0  # the highest since the last plotted point
    max_ratio: float = 0.0  # the highest ever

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
    """One test's role, and its part of the false-alarm budget."""

    role: Role  # as the model and the settings give it
    pfa: float  # the probability that one check exceeds on a healthy filter
    per_second: float = 0.0  # false alarms; the test's share of the budget, or 0 where `pfa` was given instead
    lag: int = 0  # if not 0, `pfa` may go on crossings: checks that exceed where the one this many before did not

    def pfa_every(self, seconds: float) -> float:
        """The Pfa for a check that is made only this often."""
        return min(max(self.pfa, self.per_second * seconds), 0.5)


Subject = TypeVar("Subject", Sensor, Source)


@dataclass(kw_only=True)
class Setup(Generic[Subject]):
    """One subject as the model and the settings describe it."""

    name: str  # the subject's
    subject: Subject  # its part of the model
    model: Model  # the node's
    epoch: Epoch  # the plan's
    allotted: Mapping[str, Allotment]  # by test
    trackers: dict[str, list[PeakTracker]] = field(default_factory=dict)  # those made so far, by their key in `levels`
    tests: dict[str, Test] = field(default_factory=dict)  # those made so far that are not off

    def is_on(self, name: str) -> bool:
        return self.allotted[name].role != "off"

    def test(self, name: str, level: Callable[[float], float] = lambda _: 1.0) -> Test:
        """Make and register a test. `level` gives its threshold for a false-alarm probability."""
        role, pfa, *_ = self.allotted[name]
        made = Test(role=ROLES.index(role), level=level(pfa) if self.is_on(name) else 0.0)
        if self.is_on(name):
            self.tests[name] = made
        return made

    def tracker(self, key: str, kind: int, window: float, width: int = 1) -> list[PeakTracker]:
        """Make and register peak trackers, one an axis, for a threshold that can be learnt or calibrated."""
        self.trackers[key] = [tracker(kind, window, level) for level in self.subject.level(key, width)]
        return self.trackers[key]

    def table(self, name: str, thresholds: Callable[[float], Array]) -> Array:
        """A table of thresholds at the test's Pfa, or a stand-in if the test is off."""
        return thresholds(self.allotted[name].pfa) if self.is_on(name) else np.zeros(1)

    @property
    def scale2(self) -> float:
        return self.subject.sigma_scale**2


@dataclass(kw_only=True)
class SensorSetup(Setup[Sensor]):
    anchor_period: float | None  # s; the greatest age of a rung, if one is set
    schedule: SensorSchedule | None = None  # of thresholds for `cr2`, if one is pinned


@dataclass(kw_only=True)
class SourceSetup(Setup[Source]):
    window: int  # epochs; M, for the tests of scatter
    long_window: int  # epochs; N, for the tests of the mean and of whiteness
    noise: Noise  # the plan's workspace for B Q B'

    @property
    def s(self) -> int:
        return len(self.subject.channels)

    def correlation(self, name: str) -> float:
        """The lag-1 correlation that a test is to allow for: none if its calibrated level has done so."""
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

    what: str  # the first sentence of the alarm
    axis: str | None  # or channel, if there is one to name
    size: float  # in the subject's unit; NaN if it has none
    expected: float | None  # a healthy sigma, in the same unit
    onset: float  # s


class Family(Struct):
    """Tests that share their state. Each family has a classmethod `planned`, which makes it from a `Setup`."""

    TESTS: ClassVar[dict[str, Role]]  # each test's name and default role
    SHARES: ClassVar[dict[str, float]] = {}  # default weights in the false-alarm budget, where they are not 1
    UNBUDGETED: ClassVar[tuple[str, ...]] = ()  # tests that have no law, or never run on a consistent filter
