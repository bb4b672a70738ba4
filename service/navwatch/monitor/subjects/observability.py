"""Whether the filter can see each of a sensor's axes now.

What a reference shows was learnt may have been learnt long ago. An axis is in sight only while measurements are
still taking variance off it.
"""

from typing import Self

import numpy as np

from navwatch.compiled import Struct, Times, Vector
from navwatch.compiled.jit import kernel
from navwatch.monitor.intake.freshness import STALE_SECONDS, usual_interval
from navwatch.stats.cr2 import MU_FLOOR

from .sensor import RUNNING, SensorState, is_restarting

LEAST_GAIN = MU_FLOOR - 1
"""The share of P1 that must be learnt for it to count."""
PATIENCE = 5
"""An axis is lost after this many of its usual intervals between lessons."""
DEBT = 0.2
"""Variance that grows with no noise to explain it is set against later learning, up to this share of P1."""


class Observability(Struct):
    t: Times
    interval: Vector
    """For each axis: when its last lesson ended, and the usual time between them."""
    learnt: Vector
    added: Vector
    """Since then: the variance that measurements have taken off it, and that noise has put on."""
    gained: Times
    """The last epoch at which they took off a fair part of what it put on."""

    @classmethod
    def planned(cls, n: int) -> Self:
        return cls(t=np.zeros(n), interval=np.zeros(n), learnt=np.zeros(n), added=np.zeros(n), gained=np.zeros(n))


@kernel
def note_gain(sight: Observability, sensor: SensorState) -> None:
    for i in range(sensor.n):
        if is_restarting(sensor, i):
            sight.learnt[i] = sight.added[i] = 0.0
            if sensor.phase != RUNNING:
                sight.t[i] = sensor.t
            continue
        gain, noise = sensor.predicted[i] - sensor.P1[i, i], sensor.dynamics.step.Q[i, i]
        if gain > 0.5 * noise:
            sight.gained[i] = sensor.t
        learnt = sight.learnt[i] + gain
        sight.learnt[i] = learnt if learnt > -DEBT * sensor.P1[i, i] else -DEBT * sensor.P1[i, i]
        sight.added[i] += noise
        if sight.learnt[i] > LEAST_GAIN * sensor.P1[i, i]:
            usual = max(sight.interval[i], sensor.pulse.interval, STALE_SECONDS / PATIENCE)
            sight.interval[i] = usual_interval(usual, sensor.t - sight.t[i])  # A blind spell can only double it.
            sight.t[i], sight.learnt[i], sight.added[i] = sensor.t, 0.0, 0.0


@kernel
def is_observable(sight: Observability, sensor: SensorState, i: int) -> bool:
    """A settled filter may be slow over a lesson, but it keeps up with the noise."""
    patience = max(STALE_SECONDS, PATIENCE * sight.interval[i])
    keeping_up = sensor.t - sight.gained[i] <= patience and sight.learnt[i] > 0.5 * sight.added[i] > 0
    return bool(keeping_up or sensor.t - sight.t[i] <= patience) and not sensor.absent[i]
