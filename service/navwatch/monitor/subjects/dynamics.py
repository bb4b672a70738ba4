"""How a sensor's states move when nothing has failed: x <- phi x, P <- phi P phi' + Q."""

import math
from typing import Self

import numpy as np

from navwatch.compiled import Array, Fixed, Indices, Matrix, Scratch, Struct, Time, Vector, kernel, zeros
from navwatch.monitor.intake.fields import Epoch, gather
from navwatch.monitor.intake.noise import Noise, read_noise
from navwatch.monitor.intake.validation import NON_FINITE, TRANSITION, Flaw, has_shape, refuse
from navwatch.stats.linalg import copy, copy_vector, fill, identity, multiply, multiply_vector
from navwatch_protocol.model import GaussMarkov, Linear, Model, RandomWalk, Sensor, square

INDEPENDENT, LINEAR, REPORTED = range(3)  # kinds of dynamics: diagonal F, any constant F, or phi and Q in each epoch
MAX_DOUBLINGS = 64  # of a step in discretising; dynamics that need more come out, and are reported, as not finite


class Step(Struct):
    """The dynamics over one span of time."""

    phi: Matrix  # the transition matrix
    Q: Matrix  # the covariance of the process noise

    @classmethod
    def none(cls, size: int) -> Self:
        return cls(phi=np.eye(size), Q=np.zeros((size, size)))


class Reference(Struct):
    """What the states would be with no failure, given only what was known when it was born."""

    mean: Vector  # in the sensor's unit
    P2: Matrix  # its covariance
    born: Time = 0.0  # s; when it started from an estimate or the prior

    @classmethod
    def blank(cls, size: int) -> Self:
        return cls(mean=np.zeros(size), P2=np.zeros((size, size)))


class Dynamics(Struct):
    """The model dx/dt = F x + noise, or the reported one, and the step that it gives to the latest estimate."""

    kind: Fixed[int]  # INDEPENDENT (a random walk or a Gauss-Markov drift), LINEAR or REPORTED
    m: Fixed[int]  # the number of states that are propagated
    order: Fixed[Indices]  # their places among the model's states, the sensor's own first
    F: Fixed[Matrix]  # 1/s
    Qc: Fixed[Matrix] = zeros("m", "m")  # unit²/s; the spectral density of the noise
    step: Step  # from the sensor's previous estimate to `t`
    t: Time = 0.0  # s; where that step ends
    span: float = 0.0  # s; the length of the last step
    gathering: bool = False  # epochs have reported steps since the last estimate
    last_noise: float = 0.0  # the trace of the last reported Q, over the sensor's axes
    noise: Scratch[Noise]  # the epoch's B Q B'
    latest: Scratch[Step]  # the epoch's phi and Q, over the m states
    A: Scratch[Matrix] = zeros("m", "m")  # for products
    B: Scratch[Matrix] = zeros("m", "m")  # for products
    C: Scratch[Matrix] = zeros("m", "m")  # for products

    @classmethod
    def planned(cls, model: Model, sensor: Sensor, noise: Noise) -> Self:
        states, order = propagation_order(model, sensor)
        m, span = len(states), 0.0
        F, Qc = np.zeros((2, m, m))
        match sensor.dynamics:
            case GaussMarkov(sigma=sigma, tau=tau):
                with np.errstate(all="ignore"):
                    rate = np.ones(m) / tau
                    kind, F, Qc = INDEPENDENT, np.diag(-rate), np.diag(2 * rate * np.square(sigma))
            case RandomWalk(q=q):
                kind, Qc = INDEPENDENT, np.eye(m) * q
            case Linear() as linear:
                kind, F, Qc = LINEAR, square(linear.F)[np.ix_(order, order)], square(linear.Qc)[np.ix_(order, order)]
            case _:
                kind, span = REPORTED, 1 / model.rate if "rate" in model.model_fields_set else 0.0
        places = np.array([model.states.index(state) for state in states])
        step, latest = Step.none(m), Step.none(m)
        return cls(kind=kind, m=m, order=places, F=F, Qc=Qc, step=step, span=span, noise=noise, latest=latest)

    @classmethod
    def of(cls, F: list[list[float]] | None, noise: Noise) -> Self:
        """The dynamics of a whole filter's errors, with no noise."""
        m = len(F or ())
        step, latest, rates = Step.none(m), Step.none(m), np.reshape(F or [], (m, m))
        return cls(kind=LINEAR, m=m, order=np.arange(m), F=rates, step=step, noise=noise, latest=latest)


def is_independent(sensor: Sensor) -> bool:
    return isinstance(sensor.dynamics, GaussMarkov | RandomWalk)


def propagation_order(model: Model, sensor: Sensor) -> tuple[list[str], list[int]]:
    """The states to propagate, the sensor's own first, and the place of each where the dynamics are written."""
    written = model.propagated_states(sensor)
    states = sensor.states + [state for state in written if state not in sensor.states]
    return states, [written.index(state) for state in states]


@kernel
def _propagate_covariance(dynamics: Dynamics, step: Step, P: Array) -> None:
    """P <- phi P phi' + Q, where P may be the step's own Q."""
    multiply(step.phi, P.T, dynamics.A)
    multiply(step.phi, dynamics.A.T, dynamics.B)
    for i in range(len(P)):
        for j in range(len(P)):
            P[i, j] = dynamics.B[i, j] + step.Q[i, j]


@kernel
def append_step(dynamics: Dynamics, step: Step, later: Step) -> None:
    """Extend a step by the later one, which may be itself: phi <- phi2 phi, Q <- phi2 Q phi2' + Q2."""
    _propagate_covariance(dynamics, later, step.Q)
    multiply(later.phi, step.phi, dynamics.A)
    copy(dynamics.A, step.phi)


@kernel
def propagate_diagonal(step: Step, reference: Reference, out: Reference) -> None:
    """out <- the reference after a step whose phi is diagonal. `out` may be the reference itself."""
    phi, n = step.phi, len(out.mean)
    for i in range(n):
        out.mean[i] = phi[i, i] * reference.mean[i]
        for j in range(n):
            out.P2[i, j] = reference.P2[i, j] * phi[i, i] * phi[j, j] + step.Q[i, j]


@kernel
def propagate(dynamics: Dynamics, reference: Reference) -> None:
    """Bring a reference from the previous estimate's time to this one's."""
    step = dynamics.step
    if dynamics.kind == INDEPENDENT:
        propagate_diagonal(step, reference, reference)
    else:
        multiply_vector(step.phi, reference.mean, dynamics.A[0])
        copy_vector(dynamics.A[0], reference.mean)
        _propagate_covariance(dynamics, step, reference.P2)


@kernel
def reset_step(step: Step) -> None:
    """Make it the step over no time: phi = I, Q = 0."""
    identity(step.phi)
    fill(step.Q, 0.0)


@kernel
def discretise_diagonal(dynamics: Dynamics, dt: float, step: Step) -> None:
    """The step over dt for independent axes: phi = exp(f dt), Q = Qc (phi² - 1) / 2f, or Qc dt if f = 0."""
    for i in range(len(step.phi)):
        f = dynamics.F[i, i]
        change = math.expm1(f * dt) if f else 0.0
        step.phi[i, i] = 1 + change
        step.Q[i, i] = dynamics.Qc[i, i] * (change * (2 + change) / (2 * f) if f else dt)


@kernel
def _discretise_linear(dynamics: Dynamics, dt: float, step: Step) -> None:
    """The exact phi and Q over dt: a power series over a short step, doubled until it spans dt."""
    F, phi, Q, m = dynamics.F, step.phi, step.Q, dynamics.m
    norm = 0.0
    for i in range(m):
        for j in range(m):
            norm += abs(F[i, j])
    doublings = 0
    while norm * dt > 0.25 and doublings < MAX_DOUBLINGS:
        dt *= 0.5
        doublings += 1
    power, noise, product = dynamics.A, dynamics.B, dynamics.C
    for i in range(m):
        for j in range(m):
            phi[i, j] = power[i, j] = 1.0 if i == j else 0.0
            Q[i, j] = noise[i, j] = dynamics.Qc[i, j] * dt
    for k in range(1, 16):
        multiply(F, power, product)
        for i in range(m):
            for j in range(m):
                power[i, j] = product[i, j] * dt / k
                phi[i, j] += power[i, j]
        multiply(F, noise, product)
        for i in range(m):
            for j in range(m):
                noise[i, j] = (product[i, j] + product[j, i]) * dt / (k + 1)
                Q[i, j] += noise[i, j]
    for _ in range(doublings):
        append_step(dynamics, step, step)


@kernel
def step_to(dynamics: Dynamics, t: float) -> None:
    """Make `step` the one that leads from the previous estimate to this one."""
    dt = t - dynamics.t
    if dynamics.kind == REPORTED:
        if not dynamics.gathering:
            reset_step(dynamics.step)
    elif abs(dt - dynamics.span) > 1e-9 * dt:
        dynamics.span = dt
        if dynamics.kind == LINEAR:
            _discretise_linear(dynamics, dt, dynamics.step)
        else:
            discretise_diagonal(dynamics, dt, dynamics.step)
    dynamics.t, dynamics.gathering = t, False


@kernel
def _read_step(dynamics: Dynamics, epoch: Epoch, flaw: Flaw) -> bool:
    """Fill `latest` from the epoch's phi and Q. Returns whether they are usable."""
    order, latest, m = dynamics.order, dynamics.latest, dynamics.m
    if not (has_shape(flaw, epoch.phi, m, TRANSITION) and read_noise(dynamics.noise, epoch, flaw)):
        return False
    gather(epoch.phi, order, latest.phi, m)
    for i in range(m):
        for j in range(m):
            latest.Q[i, j] = dynamics.noise.BQB[order[i], order[j]]
            both = latest.phi[i, j] + latest.Q[i, j]
            if not math.isfinite(both):
                field = epoch.B if math.isfinite(latest.phi[i, j]) else epoch.phi
                return refuse(flaw, NON_FINITE, field, order[i], both)
    return True


@kernel
def accumulate_reported(dynamics: Dynamics, epoch: Epoch, flaw: Flaw, axes: int, t: float, unbroken: bool) -> bool:
    """Add the phi and Q that an epoch carries to `step`.

    Those of lost epochs are unknown, so this epoch's stand in for them. A longer interval is taken for a loss
    unless the noise on the sensor's axes has grown with it, which shows that the filter really took one long step.
    """
    if not _read_step(dynamics, epoch, flaw):
        return False
    step, latest, dt = dynamics.step, dynamics.latest, t - dynamics.t
    noise, steps = 0.0, 1
    for i in range(axes):
        noise += latest.Q[i, i]
    if unbroken or dynamics.span == 0 or dt < 1.5 * dynamics.span or noise > 1.25 * dynamics.last_noise > 0:
        dynamics.span = dt
    else:
        steps = round(min(dt / dynamics.span, 1e15))
    dynamics.t, dynamics.last_noise = t, noise
    while steps > 0:
        if steps % 2 and dynamics.gathering:
            append_step(dynamics, step, latest)
        elif steps % 2:
            copy(latest.phi, step.phi)
            copy(latest.Q, step.Q)
            dynamics.gathering = True
        steps //= 2
        if steps > 0:
            append_step(dynamics, latest, latest)
    return True
