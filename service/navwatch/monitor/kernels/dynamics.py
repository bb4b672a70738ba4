"""Carrying a sensor's no-failure references forward in time: mean <- phi mean, P2 <- phi P2 phi' + Q."""

import math

from navwatch.stats.jit import Array, kernel, matrix, vector
from navwatch.stats.linalg import copy, fill, multiply_transposed

from . import records as r
from .fields import gather, has_shape, is_covariance, refuse
from .records import Record, Records


@kernel
def reference(sensor: Record, pool: Array, which: int) -> tuple[Array, Array]:
    m = sensor.m
    return vector(pool, sensor.means + which * m, m), matrix(pool, sensor.P2s + which * m * m, m, m)


@kernel
def _spread(phi: Array, P: Array, Q: Array, scratch: Array) -> None:
    """P <- phi P phi' + Q."""
    multiply_transposed(phi, P, scratch)
    multiply_transposed(phi, scratch, P)
    for i in range(len(P)):
        for j in range(len(P)):
            P[i, j] += Q[i, j]


@kernel
def _double(phi: Array, Q: Array, work: Array) -> None:
    """Turn the transition and noise of one step into those of two."""
    m = len(phi)
    first, second = matrix(work, 0, m, m), matrix(work, m * m, m, m)
    copy(Q, first)
    _spread(phi, Q, first, second)
    for i in range(m):
        for j in range(m):
            first[i, j] = phi[j, i]
    multiply_transposed(phi, first, second)
    copy(second, phi)


@kernel
def _discretise(F: Array, Qc: Array, dt: float, phi: Array, Q: Array, work: Array) -> None:
    """The exact phi and Q over dt: a power series over a short step, doubled until it spans dt."""
    m = len(F)
    norm = 0.0
    for i in range(m):
        for j in range(m):
            norm += abs(F[i, j])
    doublings = 0
    while norm * dt > 0.25 and doublings < 2100:
        dt *= 0.5
        doublings += 1
    power, noise, product = matrix(work, 0, m, m), matrix(work, m * m, m, m), matrix(work, 2 * m * m, m, m)
    for i in range(m):
        for j in range(m):
            phi[i, j] = power[i, j] = 1.0 if i == j else 0.0
            Q[i, j] = noise[i, j] = Qc[i, j] * dt
    for k in range(1, 16):
        multiply_transposed(F, power, product)  # `power` holds the transpose of (F dt)^k / k!.
        for i in range(m):
            for j in range(m):
                power[j, i] = product[i, j] * dt / k
                phi[i, j] += power[j, i]
        multiply_transposed(F, noise, product)
        for i in range(m):
            for j in range(m):
                noise[i, j] = (product[i, j] + product[j, i]) * dt / (k + 1)
                Q[i, j] += noise[i, j]
    for _ in range(doublings):
        _double(phi, Q, work)


@kernel
def _apply(sensor: Record, pool: Array, work: Array) -> None:
    """Move the references by the stored phi and Q, and with them the ceiling on the filter's own sigmas.

    The ceiling assumes the worst correlations and twice the process noise, so only a reset can pass it.
    """
    m = sensor.m
    phi, Q = matrix(pool, sensor.phi, m, m), matrix(pool, sensor.Q, m, m)
    ceiling = vector(pool, sensor.ceiling, m)
    for which in range(r.REFERENCES if sensor.held else r.HELD):
        mean, P2 = reference(sensor, pool, which)
        if sensor.dynamics < r.LINEAR:
            for i in range(m):
                mean[i] *= phi[i, i]
                for j in range(m):
                    P2[i, j] = P2[i, j] * phi[i, i] * phi[j, j] + Q[i, j]
        else:
            row = matrix(mean, 0, 1, m)
            multiply_transposed(phi, row, matrix(work, 0, m, 1))
            copy(matrix(work, 0, 1, m), row)
            _spread(phi, P2, Q, matrix(work, 0, m, m))
    for i in range(m):
        total = 0.0
        for j in range(m):
            if phi[i, j] != 0:
                total += abs(phi[i, j]) * ceiling[j]
        work[i] = math.sqrt(total * total + 2 * Q[i, i])
    for i in range(m):
        ceiling[i] = work[i]


@kernel
def propagate(sensor: Record, pool: Array, work: Array, t: float) -> None:
    """For the three kinds of dynamics that the model gives in full."""
    m, dt = sensor.m, t - sensor.t
    if abs(dt - sensor.step) > 1e-9 * dt:
        sensor.step = dt
        phi, Q = matrix(pool, sensor.phi, m, m), matrix(pool, sensor.Q, m, m)
        first, second = matrix(pool, sensor.parameters, m, m), matrix(pool, sensor.parameters + m * m, m, m)
        if sensor.dynamics == r.LINEAR:
            _discretise(first, second, dt, phi, Q, work)
        else:
            for i in range(m):
                if sensor.dynamics == r.RANDOM_WALK:
                    phi[i, i], Q[i, i] = 1.0, second[i, i] * dt
                else:  # The diagonals hold tau and sigma squared.
                    phi[i, i] = math.exp(-dt / first[i, i])
                    Q[i, i] = -second[i, i] * math.expm1(-2 * dt / first[i, i])
    _apply(sensor, pool, work)
    sensor.t = t


@kernel
def process_noise(
    node: Record, subject: Record, data: Array, fields: Records, const: Array, out: Array, work: Array
) -> int:
    """Put B Q B' over all states in `out`, and leave B Q in `work`. Returns the number of inputs, or 0 if refused."""
    n, B = node.states, fields[r.F_B]
    inputs = n if B.at < 0 else B.columns if 0 < B.columns <= node.inputs else node.inputs
    if B.at >= 0 and not has_shape(subject, fields, r.F_B, n, inputs):
        return 0
    if not has_shape(subject, fields, r.F_Q, inputs, -1):
        return 0
    BQ, Q = matrix(work, 0, n, inputs), matrix(work, n * inputs, inputs, inputs)
    gather(data, fields[r.F_Q], const, Q)
    if not is_covariance(subject, r.F_Q, Q, inputs, False):
        return 0
    if B.at < 0:
        copy(Q, BQ)
        copy(Q, out)
    else:
        multiply_transposed(matrix(data, B.at, n, inputs), Q, BQ)
        multiply_transposed(matrix(data, B.at, n, inputs), BQ, out)
    return int(inputs)


@kernel
def propagate_reported(
    node: Record, sensor: Record, data: Array, fields: Records, const: Array, pool: Array, work: Array, unbroken: bool
) -> bool:
    """For dynamics that each epoch carries. `unbroken` says that seq shows no epoch to have been lost.

    The phi and Q of lost epochs are unknown, so this epoch's stand in for them. A longer interval is taken for
    a loss unless Q has grown with it, which shows that the filter really took one long step.
    """
    m = sensor.m
    whole, order = matrix(work, 0, m, m), vector(pool, sensor.order, m)
    if not has_shape(sensor, fields, r.F_PHI, m, -1):
        return False
    if not process_noise(node, sensor, data, fields, const, whole, vector(work, m * m, len(work) - m * m)):
        return False
    phi, Q = matrix(pool, sensor.phi, m, m), matrix(pool, sensor.Q, m, m)
    gather(data, fields[r.F_PHI], order, phi)
    noise = 0.0
    for i in range(m):
        for j in range(m):
            Q[i, j] = whole[int(order[i]), int(order[j])]
            if not math.isfinite(phi[i, j] + Q[i, j]):
                which = r.F_B if math.isfinite(phi[i, j]) else r.F_PHI
                return refuse(sensor, r.NON_FINITE, which, int(order[i]), phi[i, j] + Q[i, j])
        if i < sensor.n:
            noise += Q[i, i]
    dt, steps = node.t - sensor.t, 1
    if unbroken or sensor.step == 0 or dt < 1.5 * sensor.step or noise > 1.25 * sensor.noise > 0:
        sensor.step = dt
    else:
        steps = round(min(dt / sensor.step, 1e15))
    sensor.t, sensor.noise = node.t, noise
    while steps > 0:
        if steps % 2:
            _apply(sensor, pool, work)
        steps //= 2
        if steps > 0:
            _double(phi, Q, work)
    return True


@kernel
def load_prior(sensor: Record, pool: Array) -> None:
    """Start every reference from the prior. States that it leaves out keep what they have, uncorrelated with it."""
    n = sensor.prior_n
    P = matrix(pool, sensor.prior + n, n, n)
    for which in range(r.HELD):
        mean, P2 = reference(sensor, pool, which)
        for i in range(n):
            mean[i] = pool[sensor.prior + i]
            for j in range(sensor.m):
                P2[i, j] = P2[j, i] = P[i, j] if j < n else 0.0
    fill(matrix(pool, sensor.ceiling, 1, sensor.m), math.inf)
    sensor.t = sensor.prior_t
