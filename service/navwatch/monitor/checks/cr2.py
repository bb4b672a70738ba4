"""The `cr2` test: Kerr's CR2 against one reference that is never renewed, the model's prior or the first estimate.

The formula and the paper are in `regions`.
"""

import math
from typing import ClassVar, Self

import numpy as np

from navwatch.compiled import Fixed, Matrix, kernel
from navwatch.monitor.intake.validation import NO_FLAW, OVERFLOW, refuse
from navwatch.monitor.subjects.dynamics import Reference, propagate
from navwatch.monitor.subjects.sensor import FROM_PRIOR, SensorState, has_overflowed, reanchor, reanchor_reset_axes
from navwatch.monitor.thresholds.peaks import DRIFT
from navwatch_protocol.model import Role

from .detectable_drift import Detectability, assess_reference
from .drift import SensorFamily, offer_reference, record_comparison
from .family import OFF, SensorSetup, Test
from .regions import Comparison, Cr2Thresholds, compare, note_ratio

SCHEDULE_TOLERANCE = 0.1  # the share by which a variance may differ from the one that a pinned schedule assumes


class Cr2(SensorFamily):
    TESTS: ClassVar[dict[str, Role]] = {"cr2": "alarm"}

    cr2: Test
    reference: Reference  # propagated to the present
    comparison: Comparison  # the latest
    schedule: Fixed[Matrix]  # if one is pinned, rows of t, K1, and the variances of P1 that it assumes
    off_schedule: bool = False  # the schedule does not apply now, so the exact K1 is used

    @classmethod
    def planned(cls, setup: SensorSetup) -> Self:
        sensor, schedule = setup.subject, setup.schedule
        if schedule and (schedule.states != sensor.states or sensor.prior is None):
            raise ValueError(f"schedule: sensor {setup.name!r} must have a prior, and the states {schedule.states}")
        trackers = setup.tracker("cr2", DRIFT, math.inf, len(sensor.states))
        return cls(
            cr2=setup.test("cr2"),
            reference=Reference.blank(len(setup.model.propagated_states(sensor))),
            comparison=Comparison(level=Cr2Thresholds.planned(setup, setup.allotted["cr2"].pfa), trackers=trackers),
            schedule=schedule.rows() if schedule else np.zeros((0, 2)),
        )

    @kernel
    def step(self, sensor: SensorState) -> None:
        reference = self.reference
        if sensor.restart_all:
            reanchor(sensor, reference)
        if sensor.phase == FROM_PRIOR:
            _load_prior(sensor, reference)
        if sensor.phase == FROM_PRIOR or not sensor.restart_all:
            propagate(sensor.dynamics, reference)
            reanchor_reset_axes(sensor, reference)
        if has_overflowed(sensor, reference):
            reanchor(sensor, reference)
            sensor.restart_all = True
            refuse(sensor.flaw, OVERFLOW, sensor.epoch.P, 0, 0.0)
        if self.cr2.role != OFF and sensor.flaw.kind == NO_FLAW:
            compare(sensor, reference, self.comparison)
            if len(self.schedule):
                _follow_schedule(self, sensor)
            note_ratio(self.comparison, reference, sensor.t)
            record_comparison(self.cr2, self.comparison, sensor.t)

    @kernel
    def offer(self, sensor: SensorState) -> None:
        offer_reference(sensor, self.cr2, self.reference, self.comparison)

    @kernel
    def assess(self, detectability: Detectability) -> None:
        assess_reference(detectability, self.cr2, self.reference, self.comparison, 0.0)
        detectability.off_schedule = self.off_schedule and len(self.schedule) > 0


@kernel
def _load_prior(sensor: SensorState, reference: Reference) -> None:
    """Set a reference to the model's prior. States that it leaves out keep what they have, uncorrelated with it."""
    prior = sensor.prior
    for i in range(len(prior.mean)):
        reference.mean[i] = prior.mean[i]
        for j in range(len(reference.mean)):
            reference.P2[i, j] = reference.P2[j, i] = prior.P2[i, j] if j < len(prior.mean) else 0.0
    reference.born = sensor.prior_t


@kernel
def _follow_schedule(family: Cr2, sensor: SensorState) -> None:
    """Take K1 from the schedule, unless the filter has departed from what it assumed."""
    rows, t = family.schedule, sensor.t
    family.off_schedule = True
    low, high = 0, len(rows) - 1
    from_prior = family.reference.born == sensor.prior_t
    if not (from_prior and rows[low, 0] <= t <= rows[high, 0]) or (sensor.diagonal and sensor.n > 1):
        return
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if rows[middle, 0] <= t else (low, middle)
    part = (t - rows[low, 0]) / (rows[high, 0] - rows[low, 0])
    for i in range(sensor.n):
        assumed = rows[low, 2 + i] + part * (rows[high, 2 + i] - rows[low, 2 + i])
        if abs(sensor.P1[i, i] - assumed) > SCHEDULE_TOLERANCE * assumed:
            return
    family.off_schedule = False
    family.comparison.K1 = sensor.scale2 * (rows[low, 1] + part * (rows[high, 1] - rows[low, 1]))
