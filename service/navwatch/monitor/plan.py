"""A model and settings turned into the records and tables that the kernels run on.

Making a plan can take a fraction of a second, for the thresholds. It touches no node, so any thread may do it.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from navwatch.stats import innovation_laws as laws
from navwatch.stats.jit import Array
from navwatch_protocol.codec import ARRAY_FIELDS, SCALAR_FIELDS, SOURCE_FIELDS, Key
from navwatch_protocol.model import Covariance, GaussMarkov, Linear, Model, RandomWalk, Role, Sensor, Source

from . import thresholds
from .catalogue import BANK_TESTS, BANKS, ROLES
from .config import Detection, Limits
from .kernels import records as r
from .kernels.components import SQUARES
from .kernels.records import Record
from .kernels.sensors import OWN_WORK
from .schedule import Schedule, SensorSchedule


class Slot(NamedTuple):
    """A test that is not off, and its place among the node's test records."""

    at: int
    subject: str
    test: str
    role: Role
    pfa: float


class Plan:
    """Read-only once made, apart from scratch space, so that nodes with the same model share one."""

    def __init__(self, model: Model, detection: Detection, limits: Limits, schedule: Schedule | None = None) -> None:
        check_limits(model, limits)
        self.model, self.detection = model, detection
        self.names = [*model.sensors, *model.sources, "data"]
        self.slots: list[Slot] = []
        self.slices: dict[str, dict[str, slice]] = {name: {} for name in self.names}
        """Where each subject's changing arrays lie in the pool."""
        self.keys: list[Key] = [("", field) for field in SCALAR_FIELDS + ARRAY_FIELDS]
        self.keys += [(name, field) for name in model.sources for field in SOURCE_FIELDS]
        self.index: dict[str, Any] | None = None
        """Kept here by `checkpoint`."""
        self.field_ids = {key: i for i, key in enumerate(self.keys)}

        n = len(model.states)
        inputs = len(model.noise_inputs) if model.noise_inputs else n
        self.node = np.zeros(1, r.NODE)
        _set(self.node[0], states=n, inputs=inputs, sensors=len(model.sensors), sources=len(model.sources))
        _set(self.node[0], window=detection.window, long_window=detection.mean_window, confirm=detection.confirm)
        _set(self.node[0], clear_ratio=detection.clear_ratio, clear_time=detection.clear_time)
        _set(self.node[0], least_period=1 / model.rate, seq=np.nan, boot=np.nan)

        allotted = thresholds.allot(model, detection)
        self.subjects = np.zeros(len(self.names), r.SUBJECT)
        self.tests = np.zeros(sum(map(len, allotted.values())), r.TEST)
        widest = max([n, inputs, 3, *(len(source.channels) for source in model.sources.values())])
        self._parts: list[Array] = []
        self._size = 0
        self._tables: dict[thresholds.Table, int] = {}
        self._const_size = identity = max(widest, 256)
        first = 0
        for record, name in zip(self.subjects, self.names[:-1], strict=False):
            record["first_test"] = first
            if name in model.sensors:
                self._add_sensor(record, name, model.sensors[name], schedule.sensors.get(name) if schedule else None)
            else:
                self._add_source(record, name, model.sources[name], allotted[name])
            self._add_tests(record, name, allotted[name])
            first += len(allotted[name])
        if schedule and (strangers := schedule.sensors.keys() - model.sensors.keys()):
            raise ValueError(f"schedule: it is for a sensor {min(strangers)!r}, which the model does not have")

        self.notes = [
            f"{name}: the pinned schedule is for a Pfa of {pinned.pfa:.2g}, more than its share of the budget."
            for name, pinned in (schedule.sensors.items() if schedule else ())
            if pinned.pfa > 1.01 * allotted[name]["cr2"].pfa
        ]
        self.places = {(slot.subject, slot.test): slot.at for slot in self.slots}
        self.alarming = {slot.subject for slot in self.slots if slot.role == "alarm"}
        """The subjects that have a test that alarms."""
        self.pool = np.concatenate([*self._parts, [0.0]])
        del self._parts
        self.const = _const(identity, tuple(self._tables))
        self.fields = np.zeros(len(self.keys), r.FIELD)
        self.work = _work(OWN_WORK + 6 * widest * widest + 4 * widest)

    def _constant(self, values: ArrayLike) -> int:
        self._parts.append(np.asarray(values, dtype=float).ravel())
        self._size += self._parts[-1].size
        return self._size - self._parts[-1].size

    def _variable(self, subject: str, name: str, size: int) -> int:
        start = self._constant(np.zeros(size))
        self.slices[subject][name] = slice(start, start + size)
        return start

    def _add_sensor(self, record: Record, name: str, sensor: Sensor, schedule: SensorSchedule | None) -> None:
        written = self.model.propagated_states(sensor)
        states = sensor.states + [state for state in written if state not in sensor.states]
        order = [written.index(state) for state in states]
        n, m = len(sensor.states), len(states)
        _set(record, n=n, m=m, scale2=sensor.sigma_scale**2, resolution=sensor.resolution)
        _set(record, period=thresholds.anchor_period(sensor, self.detection))
        _set(record, order=self._constant([self.model.states.index(state) for state in states]))
        match sensor.dynamics:
            case GaussMarkov(sigma=sigma, tau=tau):
                with np.errstate(over="ignore"):
                    kind, pair = r.GAUSS_MARKOV, [np.eye(m) * tau, (np.eye(m) * sigma) ** 2]
            case RandomWalk(q=q):
                kind, pair = r.RANDOM_WALK, [np.eye(m), np.eye(m) * q]
            case Linear(F=F, Qc=Qc):
                kind, pair = r.LINEAR, [square(value)[np.ix_(order, order)] for value in (F, Qc)]
            case _:
                kind, pair = r.REPORTED, []
                record["step"] = 1 / self.model.rate if "rate" in self.model.model_fields_set else 0.0
        _set(record, dynamics=kind, parameters=self._constant(pair))
        if prior := sensor.prior:
            pick = order if len(prior.P) == m else list(range(n))
            mean = np.array(prior.mean or [0.0] * len(pick))[pick]
            values = np.concatenate([mean, square(prior.P)[np.ix_(pick, pick)].ravel()])
            _set(record, prior=self._constant(values), prior_n=len(pick), prior_t=prior.t)
        if schedule:
            if schedule.states != sensor.states or prior is None:
                raise ValueError(f"schedule: sensor {name!r} must have a prior, and the states {schedule.states}")
            _set(record, schedule=self._constant(schedule.rows()), schedule_rows=len(schedule.t))
        sizes = {"x": m, "P1": m * m, "ceiling": m, "phi": m * m, "Q": m * m}
        for part, size in (sizes | {"means": r.REFERENCES * m, "P2s": r.REFERENCES * m * m}).items():
            record[part] = self._variable(name, part, size)

    def _add_source(self, record: Record, name: str, source: Source, tests: dict[str, thresholds.Allotment]) -> None:
        s, window = len(source.channels), self.detection.window
        on = {test for test, allotment in tests.items() if allotment.role != "off"}
        _set(record, n=s, scale2=source.sigma_scale**2, field=self.field_ids[name, "d"], whitens=bool(on - {"limit"}))
        record["radius2"] = source.sigma_scale**2 * laws.chi2(s, laws.OUTLIER_LEVEL)
        ring = (max(window, self.detection.mean_window) + 1) * (r.RING_Z + s)
        for part, size in {"d": s, "L": s * s, "sum": s, "long_sum": s, "scatter": s * s, "ring": ring}.items():
            record[part] = self._variable(name, part, size)
        for i, bank in enumerate(BANKS):
            used = [f"{bank}_{test}" in on for test in BANK_TESTS]
            record["width"][i] = width = len(self.components(name, bank)) if any(used) else 0
            if any(used[r.BANK_REGIONAL_CHI2 :]):
                record["bank_remembers"][i] = 1
                record["bank"][i] = self._variable(name, bank, width * (SQUARES + window))

    def _add_tests(self, record: Record, name: str, tests: dict[str, thresholds.Allotment]) -> None:
        for position, (test, (role, pfa)) in enumerate(tests.items()):
            if role == "off":
                continue
            if sensor := self.model.sensors.get(name):
                level, table = thresholds.sensor_threshold(test, pfa, len(sensor.states), sensor.sigma_scale)
            else:
                width = max(len(self.components(name, test.partition("_")[0])), 1)
                level, table = thresholds.source_threshold(test, pfa, self.model.sources[name], self.detection, width)
            if table and table not in self._tables:
                self._tables[table] = self._const_size
                self._const_size += table[0](*table[1]).size
            at = int(record["first_test"]) + position
            _set(self.tests[at], role=ROLES.index(role), level=level, table=self._tables[table] if table else 0)
            self.slots.append(Slot(at, name, test, role, pfa))
            if role == "alarm":
                record["alarming"] = position + 1

    def components(self, source: str, bank: str) -> list[str]:
        """The names of what a bank of component tests points at."""
        if bank == "state":
            return self.model.states
        if bank == "process":
            return self.model.noise_inputs or [f"noise input {i + 1}" for i in range(len(self.model.states))]
        return self.model.sources[source].channels


def check_limits(model: Model, limits: Limits) -> None:
    limits.check("states", len(model.states), "the number of states")
    limits.check("states", len(model.noise_inputs or ()), "the number of noise inputs")
    limits.check("subjects", len(model.sensors) + len(model.sources), "the number of sensors and sources")
    limits.check("subjects", len(model.devices), "the number of devices")
    for name, source in model.sources.items():
        limits.check("channels", len(source.channels), f"the number of channels of {name}")


def square(value: Covariance) -> Array:
    """A matrix, from itself or from its diagonal."""
    array = np.array(value, dtype=float)
    return np.diag(array) if array.ndim == 1 else array


def _set(record: Record, **values: float) -> None:
    for field, value in values.items():
        record[field] = value


@functools.lru_cache(maxsize=64)
def _const(identity: int, tables: tuple[thresholds.Table, ...]) -> Array:
    return np.concatenate([np.arange(float(identity)), *(make(*arguments) for make, arguments in tables)])


@functools.cache
def _work(size: int) -> Array:
    """Scratch space. Plans share it, so all of a process's nodes must be run from one thread."""
    return np.zeros(size)
