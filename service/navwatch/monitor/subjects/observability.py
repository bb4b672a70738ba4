"""Whether the filter can see each of a sensor's axes now. A heuristic.

A reference may show learning that is long past. So an axis counts as observable only while measurements are still
reducing its variance: by one counted gain in every few usual intervals, or fast enough to keep up with the noise.
"""

from typing import Self

import numpy as np

from navwatch.compiled import Struct, Times, Vector, kernel
from navwatch.monitor.intake.freshness import STALE_SECONDS, usual_interval
from navwatch.stats.cr2 import MU_FLOOR

from .sensor import RUNNING, SensorState, is_restarting

MIN_VARIANCE_GAIN = MU_FLOOR - 1  # the share of P1 that measurements must take off, to count as a gain
PATIENCE_INTERVALS = 5  # an axis is lost after this many of its usual intervals between gains
MAX_VARIANCE_DEBT = 0.2  # share of P1; growth that no noise explains is set against later gains, up to this


class Observability(Struct):
    """Each array has one entry for each axis."""

    t: Times  # s; when the last gain was counted
    interval: Vector  # s; the usual time between gains
    learnt: Vector  # the variance that measurements have taken off since then
    added: Vector  # the variance that process noise has put on since then
    gained: Times  # s; the last epoch at which they took off over half of what it put on

    @classmethod
    def planned(cls, n: int) -> Self:
        return cls(t=np.zeros(n), interval=np.zeros(n), learnt=np.zeros(n), added=np.zeros(n), gained=np.zeros(n))


@kernel
def note_gain(observability: Observability, sensor: SensorState) -> None:
    """Add up the variance that this estimate's measurements took off each axis."""
    learnt, added, interval = observability.learnt, observability.added, observability.interval
    for i in range(sensor.n):
        if is_restarting(sensor, i):
            learnt[i] = added[i] = 0.0
            if sensor.phase != RUNNING:
                observability.t[i] = sensor.t
            continue
        P1 = sensor.P1[i, i]
        gain, noise = sensor.predicted[i] - P1, sensor.dynamics.step.Q[i, i]
        if gain > 0.5 * noise:
            observability.gained[i] = sensor.t
        learnt[i] = learnt[i] + gain if learnt[i] + gain > -MAX_VARIANCE_DEBT * P1 else -MAX_VARIANCE_DEBT * P1
        added[i] += noise
        if learnt[i] > MIN_VARIANCE_GAIN * P1:
            usual = max(interval[i], sensor.timing.interval, STALE_SECONDS / PATIENCE_INTERVALS)
            interval[i] = usual_interval(usual, sensor.t - observability.t[i])  # A blind spell can only double it.
            observability.t[i], learnt[i], added[i] = sensor.t, 0.0, 0.0


@kernel
def is_observable(observability: Observability, sensor: SensorState, i: int) -> bool:
    """Whether axis i has had a recent gain, or keeps up with the noise, as a settled filter with slow gains does."""
    patience = max(STALE_SECONDS, PATIENCE_INTERVALS * observability.interval[i])
    learnt, added = observability.learnt[i], observability.added[i]
    keeping_up = sensor.t - observability.gained[i] <= patience and learnt > 0.5 * added > 0
    return bool(keeping_up or sensor.t - observability.t[i] <= patience) and not sensor.absent[i]
