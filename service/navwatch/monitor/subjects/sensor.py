"""What is known of one sensor: the filter's estimate of its states, and whether the filter has been reset."""

import math
from typing import Self

import numpy as np

from navwatch.compiled import Fixed, Indices, Matrix, Scratch, Struct, Time, Vector, kernel, zeros
from navwatch.monitor.intake.fields import Epoch
from navwatch.monitor.intake.freshness import UpdateTiming
from navwatch.monitor.intake.noise import Noise
from navwatch.monitor.intake.rounding import rounding_step
from navwatch.monitor.intake.validation import Flaw
from navwatch.stats.cr2 import MU_FLOOR
from navwatch.stats.linalg import copy, copy_vector
from navwatch_protocol.model import Model, Sensor, square

from .dynamics import INDEPENDENT, Dynamics, Reference, propagation_order

RESET_VARIANCE_GROWTH = 1.1  # P1 must pass its ceiling by this factor to count as a reset
MAX_ROUNDING_SHARE = 0.25  # a round variance that falls is taken as rounded if its step is under this share of it
MIN_SHIFT_SHARE = 1e-6  # an outlier's shift is forgotten when its square is under this share of the variance

# How the references stand. In the middle two phases, they are to start with the next usable estimate.
UNSTARTED, AFRESH, FROM_PRIOR, RUNNING = range(4)


class HeldReference(Struct):
    """The reference from which the estimate had moved furthest when the alarm was raised."""

    reference: Reference  # propagated to the present
    run: int = 0  # its test's run of exceedances then
    ratio: float = 0.0  # its ratio then
    age: float = 0.0  # s; its age then
    b2: float = 0.0  # sigmas squared; its exact threshold for one axis
    scales: Vector  # the learnt factor on that threshold, for each axis
    onset: Time = 0.0  # s; when the estimate ceased to be close to it
    comparable: bool = False  # the alarm stands, and the filter has not been reset since
    away: bool = False  # the alarm stands, and the estimate has not come back to rest


class SensorState(Struct):
    """The filter's latest estimate of one sensor, in the sensor's unit."""

    n: Fixed[int]  # the number of its axes
    m: Fixed[int]  # the number of states that are propagated with it, of which its axes come first
    scale2: Fixed[float]  # the factor on variances that the model gives: `sigma_scale` squared
    resolution: Fixed[float]  # the step to which the estimate is rounded, or 0
    prior: Fixed[Reference]  # over as many of the states as the model gives it for, which may be none
    prior_t: Fixed[float]  # s; when the prior holds
    epoch: Fixed[Epoch]  # the one that is being run
    dynamics: Dynamics  # of the m states
    flaw: Flaw  # what is wrong with the epoch's x or P, if anything
    timing: UpdateTiming  # of its usable estimates

    t: Time = 0.0  # s; when the latest estimate came
    x: Vector = zeros("m")  # that estimate
    P1: Matrix = zeros("m", "m")  # its covariance
    W: Matrix = zeros("n", "n")  # the inverse of the Cholesky factor of P1
    diagonal: bool = False  # only variances were sent, so the correlations are unknown
    by_axis: bool = False  # each axis has its own thresholds, since the filter's covariances are not trusted
    absent: Indices = zeros("n")  # the axes that it lacks; they coast untested, and their rows of W are zero
    width: int = 0  # how many axes it has
    unknown: Indices = zeros("n")  # the axes that have been absent ever since the references started
    rounding_share: Vector = zeros("n")  # the share of each variance by which rounding has been seen to move it
    previous_x: Vector = zeros("m")  # the estimate before it
    previous_P1: Matrix = zeros("m", "m")  # and its covariance
    after_outlier: bool = False  # an outlier has come since the previous estimate, and may have shifted this one
    predicted: Vector = zeros("n")  # each axis's variance before the measurements since the previous estimate
    moved: Vector = zeros("n")  # how far those measurements moved each axis
    recent_step: Vector = zeros("n")  # the largest of each axis's recent movements from one estimate to the next
    outlier_shift: Vector = zeros("n")  # what is left in each axis of the movements that outliers caused
    held: HeldReference  # meaningful while a drift alarm stands

    phase: int = UNSTARTED  # UNSTARTED, AFRESH, FROM_PRIOR or RUNNING
    declared: bool = False  # the filter has said that it was reset, and has sent no usable estimate since
    restart_all: bool = False  # every reference starts again from this estimate
    restart_axis: Indices = zeros("n")  # the axes on which every reference starts again
    sent: Scratch[Reference]  # the epoch's x and P, before they are known to be usable
    lacking: Scratch[Indices] = zeros("n")  # the axes that those lack
    root: Scratch[Matrix] = zeros("n", "n")  # the Cholesky factor of that P

    @classmethod
    def planned(cls, model: Model, sensor: Sensor, epoch: Epoch, noise: Noise) -> Self:
        n, m = len(sensor.states), len(model.propagated_states(sensor))
        return cls(
            n=n,
            m=m,
            scale2=sensor.sigma_scale**2,
            resolution=sensor.resolution,
            prior=_prior(model, sensor),
            prior_t=sensor.prior.t if sensor.prior else 0.0,
            epoch=epoch,
            dynamics=Dynamics.planned(model, sensor, noise),
            flaw=Flaw(),
            timing=UpdateTiming(),
            width=n,
            held=HeldReference(reference=Reference.blank(m), scales=np.ones(n)),
            sent=Reference.blank(m),
        )


def _prior(model: Model, sensor: Sensor) -> Reference:
    if sensor.prior is None:
        return Reference.blank(0)
    _, order = propagation_order(model, sensor)
    pick = order if len(sensor.prior.P) == len(order) else list(range(len(sensor.states)))
    mean = np.array(sensor.prior.mean or [0.0] * len(pick))
    return Reference(mean=mean[pick], P2=square(sensor.prior.P)[np.ix_(pick, pick)])


@kernel
def detect_reset(sensor: SensorState) -> bool:
    """Decide which references start again. Returns whether P1 grew faster than the process noise allows.

    Each variance has the ceiling (sum over j of |phi[i, j]| sigma[j])² + 2 Q[i, i]. That assumes the worst correlations
    and twice the noise, so only a reset, or a step in the last digit that was printed, can pass it.
    """
    step, before, P1, reset_axes = sensor.dynamics.step, sensor.previous_P1, sensor.P1, 0
    for i in range(sensor.n):
        carried = 0.0
        for j in range(len(before)):
            if step.phi[i, j] != 0:
                carried += abs(step.phi[i, j]) * math.sqrt(before[j, j])
        ceiling, rounding = carried * carried + 2 * step.Q[i, i], 0.0
        if P1[i, i] > MU_FLOOR * ceiling:
            rounding = rounding_step(before[i, i], P1[i, i])
        passed = P1[i, i] - rounding > RESET_VARIANCE_GROWTH * ceiling
        if passed or rounding > 0:
            sensor.rounding_share[i] = 0.0 if passed else rounding / P1[i, i]
        elif before[i, i] > MU_FLOOR * P1[i, i]:
            share = rounding_step(P1[i, i], before[i, i]) / P1[i, i]
            if 0 < share < MAX_ROUNDING_SHARE:
                sensor.rounding_share[i] = share
        sensor.restart_axis[i] = (passed or sensor.unknown[i]) and sensor.phase == RUNNING and not sensor.absent[i]
        reset_axes += sensor.restart_axis[i]
    # Where the axes are independent, those that were not reset keep their evidence.
    whole = reset_axes == sensor.width or (reset_axes > 0 and sensor.dynamics.kind != INDEPENDENT)
    sensor.restart_all = whole or sensor.declared or sensor.phase != RUNNING
    for i in range(sensor.n):
        sensor.unknown[i] = sensor.absent[i] and (sensor.unknown[i] or sensor.restart_all)
    return reset_axes > 0


@kernel
def predict(sensor: SensorState, i: int) -> tuple[float, float]:
    """An axis's mean and variance, from the previous estimate and no measurement since."""
    phi, before = sensor.dynamics.step.phi, sensor.previous_P1
    mean, variance = 0.0, sensor.dynamics.step.Q[i, i]
    for j in range(len(before)):
        if phi[i, j] != 0:
            mean += phi[i, j] * sensor.previous_x[j]
            for k in range(len(before)):
                variance += phi[i, j] * before[j, k] * phi[i, k] if phi[i, k] != 0 else 0.0
    return mean, variance


@kernel
def note_update(sensor: SensorState) -> None:
    """Work out what the measurements since the previous estimate have done: `predicted`, `moved`, `outlier_shift`.

    A filter forgets an error as fast as it learns, so an outlier's shift fades by P1 over the predicted variance. If
    the outlier was the start of a real step, the estimate stays where it went, and shows that as the shift fades.
    """
    phi = sensor.dynamics.step.phi
    for i in range(sensor.n):
        mean, variance = predict(sensor, i)
        sensor.predicted[i], sensor.moved[i] = variance, sensor.x[i] - mean
        if sensor.after_outlier or sensor.outlier_shift[i] != 0:
            shift = sensor.outlier_shift[i] * phi[i, i] * min(sensor.P1[i, i] / variance, 1.0)
            shift += sensor.moved[i] if sensor.after_outlier else 0.0
            matters = not is_restarting(sensor, i) and MIN_SHIFT_SHARE < shift * shift / variance < math.inf
            sensor.outlier_shift[i] = shift if matters else 0.0


@kernel
def is_restarting(sensor: SensorState, i: int) -> bool:
    return bool(sensor.restart_all or sensor.restart_axis[i] != 0)


@kernel
def finish_estimate(sensor: SensorState) -> None:
    """Make this estimate the previous one, once the tests have had it."""
    for i in range(sensor.n):
        moved = abs(sensor.x[i] - sensor.previous_x[i])
        sensor.recent_step[i] = 0.0 if is_restarting(sensor, i) else max(moved, 0.9 * sensor.recent_step[i])
    copy_vector(sensor.x, sensor.previous_x)
    copy(sensor.P1, sensor.previous_P1)
    sensor.phase, sensor.declared, sensor.after_outlier = RUNNING, False, False


@kernel
def has_overflowed(sensor: SensorState, reference: Reference) -> bool:
    total = 0.0
    for i in range(sensor.n):
        total += reference.mean[i] + reference.P2[i, i]
    return not math.isfinite(total)


@kernel
def reanchor(sensor: SensorState, reference: Reference) -> None:
    """Start a reference again at the estimate: mean = x and P2 = P1, which keeps x - mean exactly N(0, P2 - P1)."""
    copy_vector(sensor.x, reference.mean)
    copy(sensor.P1, reference.P2)
    reference.born = sensor.t


@kernel
def reanchor_reset_axes(sensor: SensorState, reference: Reference) -> None:
    for i in range(sensor.n):
        if sensor.restart_axis[i]:
            reference.mean[i] = sensor.x[i]
            for j in range(sensor.n):
                reference.P2[i, j] = reference.P2[j, i] = sensor.P1[i, j]
