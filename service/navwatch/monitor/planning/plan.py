"""A model and settings turned into the state that a node starts with, thresholds and all.

Making a plan can take a fraction of a second, for the thresholds. It touches no node, so any thread may do it.
"""

import dataclasses
import functools
import sys

import numpy as np

from navwatch.compiled import Layout
from navwatch.errors import suggest
from navwatch.monitor import checks
from navwatch.monitor.alarms.drift_clearing import DriftClearing
from navwatch.monitor.alarms.latch import Latch
from navwatch.monitor.checks.detectable_drift import Detectability
from navwatch.monitor.checks.family import ALARM, Allotment, SensorSetup, SourceSetup, Test
from navwatch.monitor.checks.schedule import Schedule
from navwatch.monitor.glr.signatures import Signatures
from navwatch.monitor.intake.clock import NodeClock
from navwatch.monitor.intake.fields import Epoch, keys
from navwatch.monitor.intake.frames import Framer
from navwatch.monitor.intake.freshness import UpdateTiming
from navwatch.monitor.intake.noise import Noise
from navwatch.monitor.intake.resets import ResetField
from navwatch.monitor.intake.units import Unit
from navwatch.monitor.state import NodeState, WatchedData, WatchedSensor, WatchedSource
from navwatch.monitor.subjects.jumps import Jump
from navwatch.monitor.subjects.observability import Observability
from navwatch.monitor.subjects.raw_differences import Differences
from navwatch.monitor.subjects.sensor import SensorState
from navwatch.monitor.subjects.source import SourceState
from navwatch.monitor.thresholds.learner import FilterConsistency, Learner
from navwatch.monitor.thresholds.parameters import Parameters
from navwatch.monitor.thresholds.scatter import OCTAVES, Scatter
from navwatch_protocol.model import Model, Source

from . import budget
from .config import Detection, Limits


class Plan:
    """A model's thresholds and layout of state. Nodes that share one share its scratch, and so need one thread."""

    def __init__(
        self,
        model: Model,
        detection: Detection,
        limits: Limits,
        parameters: Parameters,
        schedule: Schedule | None = None,
        *,
        calibrating: bool = False,
    ) -> None:
        check_limits(model, limits)
        pinned = schedule.sensors if schedule else {}
        if strangers := pinned.keys() - model.sensors.keys():
            raise ValueError(f"schedule: it is for a sensor {min(strangers)!r}, which the model does not have")
        self.model, self.detection, self.framer = model, detection, Framer(model)
        self._epoch, self._noise = Epoch.planned(model), Noise.planned(model)
        self.parameters, self._calibrating, self._pinned = parameters, calibrating, pinned.keys()
        self._learns = calibrating or (detection.learn and detection.pfa is None)
        allotted = budget.allot(model, detection)
        self.sensors = {
            name: SensorSetup(
                name=name,
                subject=sensor,
                model=model,
                epoch=self._epoch,
                allotted=allotted[name],
                anchor_period=budget.anchor_period(sensor, detection),
                schedule=pinned.get(name),
            )
            for name, sensor in model.sensors.items()
        }
        self.sources = {
            name: SourceSetup(
                name=name,
                subject=source,
                model=model,
                epoch=self._epoch,
                allotted=allotted[name],
                window=detection.window,
                long_window=detection.mean_window,
                noise=self._noise,
            )
            for name, source in model.sources.items()
        }
        sources = [self._source(setup) for setup in self.sources.values()]
        learners = [source.learner for source in sources]
        self._blueprint = NodeState(
            epoch=self._epoch,
            clock=NodeClock(least_period=1 / model.rate),
            unit=Unit(declared="rate" in model.model_fields_set),
            sensors=[self._sensor(setup) for setup in self.sensors.values()],
            sources=sources,
            data=WatchedData(latch=self._latch([]), timing=UpdateTiming()),
            reset_field=ResetField(),
            consistency=FilterConsistency(
                parameters=parameters, sources=learners, calibrating=calibrating, conservative=model.conservative
            ),
            signatures=Signatures.planned(model, self._noise, on=False, learns=False),
        )
        self.layout = Layout(self._blueprint)
        setups: dict[str, SensorSetup | SourceSetup] = {**self.sensors, **self.sources}
        # By subject, the role of each test that is not off, in the order of its latch.
        self.roles = {name: {test: allotted[name][test].role for test in setup.tests} for name, setup in setups.items()}
        # The subjects that have a test that alarms.
        self.alarming = frozenset(name for name, roles in self.roles.items() if "alarm" in roles.values())
        self.notes = [  # warnings for the node's status
            f"{name}: the pinned schedule is for a Pfa of {one.pfa:.2g}, more than its share of the budget."
            for name, one in pinned.items()
            if one.pfa > 1.01 * allotted[name]["cr2"].pfa
        ]
        for name, setup in setups.items():
            known = [*setup.trackers, "signature", "noise", "long_run", "roughness"]
            if unknown := [key for key in setup.subject.levels if key not in known and not key.startswith("rung_")]:
                self.notes.append(f"{name}: the level {unknown[0]!r} means nothing; {suggest(unknown[0], known)}")

    @functools.cached_property
    def layout_with_signatures(self) -> Layout[NodeState]:
        signatures = Signatures.planned(self.model, self._noise, on=True, learns=self._learns)
        return Layout(dataclasses.replace(self._blueprint, signatures=signatures))

    def _learner(self, setup: SensorSetup | SourceSetup, scatter: Scatter, tolerance: float) -> Learner:
        learns = self._calibrating or (self._learns and not setup.subject.is_tuned and setup.name not in self._pinned)
        trackers = [tracker for trackers in setup.trackers.values() for tracker in trackers]
        learner = Learner.planned(trackers, scatter, tolerance, learns=learns)
        return dataclasses.replace(learner, calibrated=bool(setup.subject.levels))

    def _latch(self, tests: list[Test]) -> Latch:
        return Latch(
            confirm=sys.maxsize if self._calibrating else self.detection.confirm,
            clear_ratio=self.detection.clear_ratio,
            clear_time=self.detection.clear_time,
            tests=tests,
            alarming=[test for test in tests if test.role == ALARM],
        )

    def _sensor(self, setup: SensorSetup) -> WatchedSensor:
        state = SensorState.planned(self.model, setup.subject, self._epoch, self._noise)
        families = checks.planned(checks.SensorChecks, setup)
        outside = checks.planned(checks.OutsideChecks, setup)
        difference = self._epoch.fields[keys(self.model).index((setup.name, "difference"))]
        return WatchedSensor(
            learner=self._learner(setup, Scatter.planned(state.n, 1), self.parameters.sensor_tolerance),
            outside=outside,
            differences=Differences.planned(difference, state.n),
            state=state,
            observability=Observability.planned(state.n),
            checks=families,
            latch=self._latch(list(setup.tests.values())),
            clearing=DriftClearing(swept=np.zeros(state.n), furthest=np.zeros(state.n), settled=np.zeros(state.n)),
            detectability=Detectability.planned(state, sum(family.references() for family in checks.each(families))),
        )

    def _source(self, setup: SourceSetup) -> WatchedSource:
        raw = checks.planned(checks.InnovationChecks, setup)
        raw_tests = len(setup.tests)
        whitened = checks.planned(checks.WhitenedChecks, setup)
        own_tests = len(setup.tests)
        outside = checks.planned(checks.OutsideChecks, setup)
        return WatchedSource(
            learner=self._learner(setup, Scatter.planned(setup.s, OCTAVES), self.parameters.source_tolerance),
            outside=outside,
            state=SourceState.planned(self.model, setup.name, self._epoch, setup.window, setup.long_window),
            raw=raw,
            whitened=whitened,
            tests_raw=raw_tests > 0,
            tests_whitened=own_tests > raw_tests,
            latch=self._latch(list(setup.tests.values())),
            needed=np.zeros(setup.s),
            jump=Jump(),
        )


def source_threshold(test: str, pfa: float, channels: int, detection: Detection, past: int) -> float:
    """The exact threshold of a source's test after `past` epochs. A per-component test has `channels` components."""
    names = [str(i) for i in range(channels)]
    model = Model(states=names, sources={"source": Source(channels=names)})
    setup = SourceSetup(
        name="source",
        subject=model.sources["source"],
        model=model,
        epoch=Epoch.planned(model),
        allotted={name: Allotment("alarm" if name == test else "off", pfa) for name in checks.SOURCE_TESTS},
        window=detection.window,
        long_window=detection.mean_window,
        noise=Noise.planned(model),
    )
    return float(checks.family_of(test, checks.planned(checks.WhitenedChecks, setup)).threshold(test, setup, past))


def check_limits(model: Model, limits: Limits) -> None:
    limits.check("states", len(model.states), "the number of states")
    limits.check("states", len(model.noise_inputs or ()), "the number of noise inputs")
    limits.check("subjects", len(model.sensors) + len(model.sources), "the number of sensors and sources")
    limits.check("subjects", len(model.devices), "the number of devices")
    for name, source in model.sources.items():
        limits.check("channels", len(source.channels), f"the number of channels of {name}")
