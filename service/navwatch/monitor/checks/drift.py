"""What the families that test a sensor have in common: their interface, and the words for a drift."""

import math

import numpy as np

from navwatch.compiled import kernel
from navwatch.monitor.subjects.dynamics import Reference
from navwatch.monitor.subjects.sensor import SensorState
from navwatch.monitor.subjects.wording import Display, display, duration
from navwatch.stats import cr2
from navwatch.stats.linalg import copy, copy_vector

from .family import ALARM, OK, UNOBSERVABLE, Family, Finding, SensorSetup, Test, check
from .regions import Comparison


class SensorFamily(Family):
    """Tests of a sensor that share their state. Each family has three kernels:

    `step(sensor)` brings its references up to the new estimate, and checks.
    `offer(sensor)` calls `offer_reference` with the reference that the estimate is furthest from.
    `assess(detectability)` calls `assess_reference` with each reference, for the status.
    """

    def references(self) -> int:
        """The greatest number of references that `assess` goes through."""
        return 1

    def words(self, name: str, test: Test, sensor: SensorState, setup: SensorSetup) -> Finding:
        """The finding of a drift alarm: the axis that is most sigmas from the held reference."""
        n, held, say = sensor.n, sensor.held, shown_as(setup.subject.unit, sensor).say
        w = sensor.x[:n] - held.reference.mean[:n]
        P1, P2 = sensor.P1.diagonal()[:n], held.reference.P2.diagonal()[:n]
        sigma = setup.subject.sigma_scale * np.sqrt(held.scales * np.maximum(P2 - P1, (cr2.MU_FLOOR - 1) * P1))
        i = int(np.argmax(np.abs(w) / sigma))
        axis = setup.subject.states[i]
        what = (
            f"{setup.name} drift on {axis}: the filter's estimate has moved {say(w[i], '+')} in "
            f"{duration(sensor.t - held.reference.born)}, where {say(sigma[i])} is normal; it lags, so a drift "
            "itself may be far larger"
        )
        return Finding(what, axis, float(w[i]), float(sigma[i]), held.onset)


def shown_as(unit: str | None, state: object) -> Display:
    """The unit for a subject's values. A sensor's suits the filter's own sigma."""
    return display(unit, math.sqrt(state.P1[0, 0])) if isinstance(state, SensorState) else display(unit)


@kernel
def record_comparison(test: Test, comparison: Comparison, t: float) -> None:
    """Record a comparison as a check. A quiet one is unobservable if the filter has learnt nothing."""
    check(test, comparison.statistic, comparison.K1, t)
    if test.state == OK and not comparison.observable:
        test.state = UNOBSERVABLE


@kernel
def offer_reference(sensor: SensorState, test: Test, reference: Reference, comparison: Comparison) -> None:
    """Make a reference the held one, unless one offered before has exceeded for longer, or by more."""
    held = sensor.held
    if test.role == ALARM and (test.run > held.run or (test.run == held.run and comparison.ratio > held.ratio)):
        held.run, held.age, held.b2 = test.run, sensor.t - reference.born, comparison.level.b2
        for i in range(sensor.n):
            held.scales[i] = comparison.trackers[i].scale
        copy_vector(reference.mean, held.reference.mean)
        copy(reference.P2, held.reference.P2)
        held.reference.born, held.ratio, held.onset = reference.born, comparison.ratio, comparison.onset
