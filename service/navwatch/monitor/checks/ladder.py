"""The `cr2_rolling` test: CR2 against a ladder of references, so that one was taken shortly before any drift began.

A later reference has swallowed part of the drift, and an earlier one has gathered more P2. So there is a rung for each
age A = A0, 2 A0, 4 A0... It takes an anchor every A / 2, and compares with the one whose age is in [A, 1.5 A). Its
statistic hardly changes in A / 16, so it is checked only that often, at a Pfa that is so much the larger. Once it
exceeds, it is checked every epoch. The formula and Kerr's paper are in `regions`.
"""

import math
from typing import ClassVar, Self

from navwatch.compiled import Fixed, Saved, Scratch, Struct, kernel
from navwatch.monitor.intake.validation import NO_FLAW
from navwatch.monitor.subjects.anchors import Anchors, drop_anchor, follow_step, propagate_anchor, rewind, take_anchor
from navwatch.monitor.subjects.dynamics import Reference, is_independent
from navwatch.monitor.subjects.sensor import SensorState, has_overflowed
from navwatch.monitor.thresholds.peaks import DRIFT
from navwatch.stats import cr2
from navwatch_protocol.model import GaussMarkov, Role, Sensor

from .detectable_drift import Detectability, assess_reference
from .drift import SensorFamily, offer_reference, record_comparison
from .family import OFF, Allotment, SensorSetup, Test, warm_up
from .regions import Comparison, Cr2Thresholds, compare, note_ratio

MIN_RUNG_EPOCHS = 8  # no rung is younger than this many epochs
MAX_RUNG_AGE = 86400.0  # s
CHECKS_PER_AGE = 16  # a quiet rung is checked this many times in the time of its age
MAX_ANCHOR_BYTES = 64 << 20  # for one node
PREFERRED_RUNG_AGE = 600.0  # s; a model too large for all its rungs keeps those nearest to this age


def ages(sensor: Sensor, rate: float, period: float | None) -> list[float]:
    """The rungs' ages: powers of two seconds, up to a day, the period, or the age at which P2 has stopped growing."""
    oldest = min(period or MAX_RUNG_AGE, MAX_RUNG_AGE)
    if isinstance(sensor.dynamics, GaussMarkov):
        tau = sensor.dynamics.tau
        oldest = min(oldest, 4 * (max(tau) if isinstance(tau, list) else tau))
    last = math.floor(math.log2(max(oldest, 1e-6)))
    return [2.0**k for k in range(min(math.ceil(math.log2(MIN_RUNG_EPOCHS / rate)), last), last + 1)]


def levels(sensor: Sensor, rate: float, period: float | None, allotment: Allotment) -> dict[float, float]:
    """Each rung's Pfa, by its age. They share the test's budget equally."""
    rungs = [] if allotment.role == "off" else ages(sensor, rate, period)
    return {age: allotment.pfa_every(age / CHECKS_PER_AGE) / len(rungs) for age in rungs}


def anchor_age(age: float, elapsed: float) -> float:
    """The age of the anchor that a rung compares with, `elapsed` seconds after the first estimate."""
    return age + elapsed % (age / 2)


class Rung(Struct):
    age: Fixed[float]  # s; A
    in_use: bool = False  # it has an anchor, and is not idle
    comparison: Comparison  # the latest


class Ladder(SensorFamily):
    TESTS: ClassVar[dict[str, Role]] = {"cr2_rolling": "alarm"}
    SHARES: ClassVar[dict[str, float]] = {"cr2_rolling": 5.0}  # it is many tests in one

    cr2_rolling: Test  # shows the highest of the rungs' latest ratios
    anchors: Anchors  # shared by all the rungs
    rungs: list[Rung]  # the youngest first
    elapsed: float = 0.0  # s; from the anchors' start to the previous estimate
    check_all: bool = False  # every rung is to be checked at the next estimate
    exceeding: bool = False  # some rung exceeded at the last
    reference: Scratch[Reference]  # an anchor propagated to the present, over the sensor's axes
    whole: Scratch[Reference]  # the same, over all the propagated states

    @classmethod
    def planned(cls, setup: SensorSetup) -> Self:
        sensor, m = setup.subject, len(setup.model.propagated_states(setup.subject))
        pfa = levels(sensor, setup.model.rate, setup.anchor_period, setup.allotted["cr2_rolling"])
        # An anchor has up to three m by m matrices, and a rung two anchors.
        room = max(MAX_ANCHOR_BYTES // (len(setup.model.sensors) * 6 * 8 * m * m) - 1, 1)
        pfa = {
            age: pfa[age] for age in sorted(sorted(pfa, key=lambda age: abs(math.log(age / PREFERRED_RUNG_AGE)))[:room])
        }
        rungs = []
        for age in pfa:
            trackers = setup.tracker(f"rung_{age:g}", DRIFT, age, len(sensor.states))
            level = Cr2Thresholds.planned(setup, pfa[age])
            rungs.append(Rung(age=age, comparison=Comparison(level=level, trackers=trackers)))
        return cls(
            cr2_rolling=setup.test("cr2_rolling"),
            # Of a rung's three anchors, the rung below has the youngest too.
            anchors=Anchors.planned(2 * len(pfa) + 2, m, is_independent(sensor)),
            rungs=rungs,
            reference=Reference.blank(len(sensor.states)),
            whole=Reference.blank(m),
        )

    def references(self) -> int:
        return len(self.rungs)

    def restore(self, saved: Saved) -> None:
        """Take the stored state. If other settings give other rungs, they have yet to be checked."""
        super().restore(saved)
        self.check_all |= len(saved["rungs"]) != len(self.rungs)

    @kernel
    def step(self, sensor: SensorState) -> None:
        anchors, test = self.anchors, self.cr2_rolling
        if test.role == OFF:
            anchors.count = 0
            return
        if sensor.restart_all or (anchors.count == 0 and not sensor.held.away):
            anchors.count, anchors.start, self.elapsed, self.check_all = 0, sensor.t, 0.0, True
            take_anchor(anchors, sensor, 0.0, self.rungs[len(self.rungs) - 1].age)
        else:
            follow_step(anchors, sensor)
        if sensor.held.away:
            _suspend_rungs(self, sensor)
        else:
            _check_due_rungs(self, sensor)
        if sensor.held.comparable:
            _compare_with_held(self, sensor)
        strongest = _strongest(self)
        if strongest >= 0 and sensor.flaw.kind == NO_FLAW:
            record_comparison(test, self.rungs[strongest].comparison, sensor.t)
        else:
            test.ratio, test.run = 0.0, 0
            warm_up(test, sensor.t)

    @kernel
    def offer(self, sensor: SensorState) -> None:
        strongest = _strongest(self)
        rewind(self.anchors)
        if strongest >= 0 and propagate_anchor(self.anchors, sensor, self.rungs[strongest].age, self.whole):
            offer_reference(sensor, self.cr2_rolling, self.whole, self.rungs[strongest].comparison)

    @kernel
    def assess(self, detectability: Detectability) -> None:
        sensor = detectability.sensor
        rewind(self.anchors)
        for rung in self.rungs:
            if rung.in_use and sensor.held.comparable and _is_held_rung(self, sensor, rung):
                assess_reference(detectability, self.cr2_rolling, sensor.held.reference, rung.comparison, rung.age)
            elif rung.in_use and propagate_anchor(self.anchors, sensor, rung.age, self.reference):
                assess_reference(detectability, self.cr2_rolling, self.reference, rung.comparison, rung.age)


@kernel
def _has_passed_multiple(before: float, now: float, period: float) -> bool:
    """Whether a multiple of the period has passed. One that has not rules out those of all longer periods."""
    return now >= (math.floor(before / period) + 1) * period


@kernel
def _check_due_rungs(ladder: Ladder, sensor: SensorState) -> None:
    """Check the rungs that are due or exceeding, and take an anchor for those that want one."""
    anchors, before, now = ladder.anchors, ladder.elapsed, sensor.t - ladder.anchors.start
    due, exceeding, wanted = True, False, 0.0
    rewind(anchors)
    for rung in ladder.rungs:
        due = due and _has_passed_multiple(before, now, rung.age / CHECKS_PER_AGE)
        if not (due or ladder.check_all or ladder.exceeding):
            break
        if due or ladder.check_all or rung.comparison.ratio > 1:
            _check_rung(ladder, sensor, rung)
            exceeding = exceeding or rung.comparison.ratio > 1
        if due and _has_passed_multiple(before, now, rung.age / 2):
            wanted = rung.age
    ladder.elapsed, ladder.check_all, ladder.exceeding = now, False, exceeding
    if wanted:
        for index in range(anchors.count - 1, -1, -1):  # After a gap, an old anchor may be all the evidence there is.
            one = anchors.kept[index]
            if now - one.slot >= 1.5 * one.rung and (not exceeding or anchors.count == len(anchors.kept)):
                drop_anchor(anchors, sensor, index)
        take_anchor(anchors, sensor, now - min(now % (wanted / 2), sensor.timing.interval), wanted)


@kernel
def _check_rung(ladder: Ladder, sensor: SensorState, rung: Rung) -> None:
    """Compare the estimate with a rung's anchor, unless the rung is idle.

    It is idle if the epochs are too far apart for it, or the filter has learnt nothing in its time. The oldest never
    is, so that an estimate which moves for no reason is still seen.
    """
    reference, A = ladder.reference, rung.age
    oldest = ladder.rungs[len(ladder.rungs) - 1].age == A or sensor.t - ladder.anchors.start < 2 * A
    rung.in_use, rung.comparison.ratio = False, 0.0
    if not (oldest or 0.75 * MIN_RUNG_EPOCHS * sensor.timing.interval <= A):
        return
    if not (propagate_anchor(ladder.anchors, sensor, A, reference) and (oldest or sensor.t - reference.born < 2 * A)):
        return
    rung.in_use = oldest
    for i in range(sensor.n):
        rung.in_use = rung.in_use or reference.P2[i, i] > cr2.MU_FLOOR * sensor.P1[i, i]
        reference.mean[i] += sensor.outlier_shift[i]  # A young rung would take an outlier's shift for a drift.
    rung.in_use = rung.in_use and not has_overflowed(sensor, reference)
    if rung.in_use:
        compare(sensor, reference, rung.comparison)
        note_ratio(rung.comparison, reference, sensor.t)


@kernel
def _suspend_rungs(ladder: Ladder, sensor: SensorState) -> None:
    """Idle the rungs, and drop anchors that took the drift for normal: its end would look like a new drift."""
    anchors = ladder.anchors
    while anchors.count and anchors.kept[anchors.count - 1].reference.born > sensor.held.reference.born:
        drop_anchor(anchors, sensor, anchors.count - 1)
    for rung in ladder.rungs:
        rung.in_use, rung.comparison.ratio = False, 0.0
    ladder.elapsed, ladder.check_all = sensor.t - anchors.start, True


@kernel
def _is_held_rung(ladder: Ladder, sensor: SensorState, rung: Rung) -> bool:
    """Whether it is the rung that raised the alarm, or else the nearest that there is."""
    age = min(max(sensor.held.age, ladder.rungs[0].age), ladder.rungs[len(ladder.rungs) - 1].age)
    return rung.age <= age < 2 * rung.age


@kernel
def _compare_with_held(ladder: Ladder, sensor: SensorState) -> None:
    """Give the held reference to the rung that raised the alarm, or the fault would roll out of the ladder."""
    for rung in ladder.rungs:
        if _is_held_rung(ladder, sensor, rung):
            compare(sensor, sensor.held.reference, rung.comparison)
            note_ratio(rung.comparison, sensor.held.reference, sensor.t)
            rung.in_use = True


@kernel
def _strongest(ladder: Ladder) -> int:
    """The index of the rung in use that has the highest ratio, or -1."""
    best, ratio = -1, -1.0
    for k in range(len(ladder.rungs)):
        if ladder.rungs[k].in_use and ladder.rungs[k].comparison.ratio >= ratio:
            best, ratio = k, ladder.rungs[k].comparison.ratio
    return best
