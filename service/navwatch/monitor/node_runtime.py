"""A plan in use: one node's state, with its subjects by name."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from navwatch.compiled import plain, reset

from . import checkpoint, checks
from .alarms import drift_clearing, findings
from .alarms.latch import Latch
from .checks.drift import shown_as
from .checks.family import ALARM, NO_DATA, OK, Test
from .intake import devices
from .intake.freshness import stale_after
from .intake.timekeeper import Losses, Timekeeper
from .planning.plan import Plan
from .state import NodeState, WatchedSensor, WatchedSource
from .subjects.estimates import continues
from .subjects.jumps import is_recent
from .subjects.sensor import UNSTARTED
from .subjects.wording import Display
from .thresholds.calibration_stats import SIGNATURES, CalibrationStats, Place


class NodeRuntime:
    """A node's live state. It is made afresh for a new model, and when the node first needs room for signatures."""

    def __init__(self, plan: Plan, stored: dict[str, Any] | None = None, *, signatures: bool = False) -> None:
        signatures = signatures or checkpoint.has_signatures(plan, stored or {})
        self.plan, self.state = plan, (plan.layout_with_signatures if signatures else plan.layout).new()
        if stored:
            checkpoint.restore(self.state, plan, stored)
        self.clock = self.state.clock
        estimates_continue, is_copy = partial(_continues, self.state), partial(_is_copy, self.state)
        self.timekeeper = Timekeeper(self.clock, self.state, estimates_continue, is_copy)
        self.sensors = dict(zip(plan.sensors, self.state.sensors, strict=True))
        self.sources = dict(zip(plan.sources, self.state.sources, strict=True))
        self.subjects: dict[str, WatchedSensor | WatchedSource] = {**self.sensors, **self.sources}
        self.latches: dict[str, Latch] = {name: subject.latch for name, subject in self.subjects.items()}
        # The tests that are not off, by subject and name.
        self.tests = {name: dict(zip(plan.roles[name], own.tests, strict=True)) for name, own in self.latches.items()}
        self.latches["data"] = self.state.data.latch

    def dump(self) -> dict[str, Any]:
        return checkpoint.dump(self.state, self.plan)

    def all_tests(self) -> Iterator[tuple[str, str, Test]]:
        return ((subject, name, test) for subject, tests in self.tests.items() for name, test in tests.items())

    def stale_after(self, interval: float) -> float:
        return stale_after(max(interval, 1 / self.plan.model.rate))

    def is_calm(self) -> bool:
        return all(latch.is_calm() for latch in self.latches.values())

    @property
    def period(self) -> float:
        """The usual seconds between epochs, and no less than the model allows."""
        return max(self.clock.period, self.clock.least_period)

    def device_kind(self, name: str) -> str:
        return devices.device_kind(name, self.plan.model.devices)

    def highest_ratio(self, name: str) -> float:
        """The highest ratio among a subject's tests that alarm."""
        return max((test.ratio for test in self.latches[name].alarming), default=0.0)

    def is_weighed(self, name: str) -> bool:
        """Whether signatures cover what a subject has lately done."""
        if not (self.state.signatures.on and name in self.sources):
            return self.state.signatures.on
        source = self.sources[name].state
        weighed = self.state.signatures.aids[list(self.sources).index(name)].t
        return weighed >= source.t or source.t < self.clock.t - self.stale_after(source.timing.interval)

    def display(self, name: str) -> Display:
        setup = self.plan.sensors.get(name) or self.plan.sources[name]
        return shown_as(setup.subject.unit, self.subjects[name].state)

    def finding(self, name: str) -> str | None:
        """What the tests of a subject in alarm find now. None if they have not run."""
        alarming = {key: test for key, test in self.tests[name].items() if test.role == ALARM and test.state >= OK}
        if any(test.run for test in alarming.values()):
            return str(self.alarm_fields(name)["message"])
        return findings.abated(name, alarming) if alarming else None

    def alarm_fields(self, name: str) -> findings.Fields:
        """The words and figures for the alarm of a subject whose tests are exceeding."""
        subject, setup = self.subjects[name], self.plan.sensors.get(name) or self.plan.sources[name]
        groups = [subject.checks] if isinstance(subject, WatchedSensor) else [subject.raw, subject.whitened]
        fields = findings.alarm_fields(
            self.tests[name],
            self.plan.detection.confirm,
            lambda test, record: checks.family_of(test, *groups, subject.outside).words(
                test, record, subject.state, setup
            ),
        )
        witnesses = {name: self.sources[name]} if name in self.sources else self.sources
        jumps = {key: s.jump.t for key, s in witnesses.items() if is_recent(s.jump, s.state, fields["onset"])}
        return fields | {"jumps": jumps}

    def calibration_stats(self) -> CalibrationStats:
        """What has been learnt so far, and which peak trackers are behind each key of each subject's `levels`."""
        signatures, plan = self.state.signatures, self.plan
        places: dict[str, dict[str, Place]] = {name: {} for name in self.subjects}
        for name, setup in (plan.sensors | plan.sources).items():
            first, family = 0, self.subjects[name].outside.signature
            for key, trackers in setup.trackers.items():
                places[name][key], first = Place(name, slice(first, first + len(trackers))), first + len(trackers)
            if signatures.on and (family.source < 0 or signatures.aids[family.source].has_H):
                places[name]["signature"] = Place(SIGNATURES, slice(family.first, family.first + family.width))
                if family.source >= 0:
                    noise = len(signatures.learner.trackers) - len(self.sources) + family.source
                    places[name]["noise"] = Place(SIGNATURES, slice(noise, noise + 1))
        learners = {name: subject.learner for name, subject in self.subjects.items()} | {SIGNATURES: signatures.learner}
        return CalibrationStats(learners, places, list(self.sources), signatures.history.unit, plan.parameters)

    def overrule(self, name: str, active: bool) -> None:
        """Set a subject's latch whatever its tests say, as when the journal is later than the checkpoint."""
        latch = self.latches[name]
        latch.active, latch.quiet = active, -1.0
        if sensor := self.sensors.get(name):
            # With its references lost or out of date, a sensor could take the drift for normal and clear.
            lost = drift_clearing.FORGOTTEN if sensor.state.phase == UNSTARTED else drift_clearing.UNCONFIRMED
            sensor.clearing.kind = lost if active else drift_clearing.FREE

    def rearm(self, name: str) -> None:
        """Forget a subject's past, but for its tests' records. A sensor starts again from its next estimate."""
        self.clock.jump_unconfirmed = False
        if name == "data":
            reset(self.state.data)
            reset(self.state.unit)
            self.clock.refused_run, self.timekeeper.losses = 0, Losses()
            for subject in self.subjects.values():
                subject.state.flaw.run = 0
            return
        records = [(test, plain(test)) for test in self.tests[name].values()]
        reset(self.subjects[name])
        self.state.signatures.history.count, self.state.consistency.changed = 0, True
        for test, record in records:
            test.restore(record | {"ratio": 0.0, "run": 0, "state": NO_DATA})
        if sensor := self.sensors.get(name):
            sensor.state.declared = True


def _continues(state: NodeState, epochs: float) -> bool | None:
    """Whether the estimates have moved as if only that many epochs had passed. None if no sensor can tell."""
    answers = {continues(sensor.state, epochs) for sensor in state.sensors} - {None}
    return all(answers) if answers else None


def _is_copy(state: NodeState) -> bool:
    """Whether the epoch in hand only repeats the last estimates and innovations."""
    x, sources = state.epoch.x, [source.state for source in state.sources]
    pairs = [(x.values[sensor.state.dynamics.order], sensor.state.x) for sensor in state.sensors if x.present]
    pairs += [(source.sent_d.values[: source.s], source.d) for source in sources if source.sent_d.present]
    return all(((sent == known) | np.isnan(sent) | (sent == 0)).all() for sent, known in pairs)
