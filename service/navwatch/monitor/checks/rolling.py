"""CR2 against two references that start again each period, half a period apart."""

from typing import ClassVar, Self

from navwatch.monitor.dynamics import Reference, carry
from navwatch.monitor.intake.flaws import SOUND
from navwatch.monitor.memory import Fixed, Struct, Time
from navwatch.monitor.sensor import SensorState, anchor, anchor_reset_axes
from navwatch.stats.jit import kernel
from navwatch_protocol.model import Role

from .drift import SensorFamily, keep, record
from .family import OFF, SensorSetup, Test
from .outlook import Outlook, consider
from .regions import Comparison, Level, compare, conclude


class Roller(Struct):
    reference: Reference
    found: Comparison
    due: Time = 0.0


class Rolling(SensorFamily):
    TESTS: ClassVar[dict[str, Role]] = {"cr2_rolling": "alarm"}

    cr2_rolling: Test
    period: Fixed[float]
    clear_ratio: Fixed[float]
    rollers: list[Roller]

    @classmethod
    def planned(cls, setup: SensorSetup) -> Self:
        m = len(setup.model.propagated_states(setup.subject))
        level = Level.planned(setup, setup.allotted["cr2_rolling"].pfa / 2)
        rollers = [Roller(reference=Reference.blank(m), found=Comparison(level=level)) for _ in range(2)]
        test = setup.test("cr2_rolling")
        return cls(cr2_rolling=test, period=setup.anchor_period, clear_ratio=setup.clear_ratio, rollers=rollers)

    @kernel
    def step(self, sensor: SensorState) -> None:
        t, on = sensor.t, self.cr2_rolling.role != OFF and sensor.flaw.kind == SOUND
        for i in range(2):
            roller = self.rollers[i]
            if sensor.restart_all:
                anchor(sensor, roller.reference)
                roller.due = t + 0.5 * (i + 1) * self.period
            else:
                carry(sensor.dynamics, sensor.dynamics.step, roller.reference)
                anchor_reset_axes(sensor, roller.reference)
                roller.due = min(roller.due, t + self.period)
            if on:
                compare(sensor, roller.reference, roller.found)
                conclude(roller.found, roller.reference, t)
        if on:
            first, second = self.rollers[0].found, self.rollers[1].found
            first.observable = second.observable = first.observable or second.observable
            record(self.cr2_rolling, second if second.ratio >= first.ratio else first, t)
        for roller in self.rollers:  # One that holds evidence of a fault is kept.
            if on and t >= roller.due and roller.found.ratio <= (self.clear_ratio if sensor.alarmed else 1.0):
                anchor(sensor, roller.reference)
                roller.found.ratio = 0.0
                roller.due = t + self.period - (t - roller.due) % self.period

    @kernel
    def offer(self, sensor: SensorState) -> None:
        for roller in self.rollers:
            keep(sensor, self.cr2_rolling, roller.reference, roller.found)

    @kernel
    def survey(self, outlook: Outlook) -> None:
        for roller in self.rollers:
            if self.cr2_rolling.role != OFF:
                age = outlook.sensor.t - roller.reference.born
                consider(outlook, self.cr2_rolling, roller.reference, roller.found, (1 + age) / (2 + age))
