"""How an epoch's estimate comes into a sensor's state: whether it is usable and fresh, and which axes it has."""

from navwatch.compiled import kernel
from navwatch.monitor.intake import validation
from navwatch.monitor.intake.fields import gather
from navwatch.monitor.intake.freshness import FRESH, HELD, freshness
from navwatch.monitor.intake.rounding import EXACT_DIGITS, digits
from navwatch.monitor.intake.validation import SQUARE, VECTOR, fits, has_shape, is_absent, variance_of
from navwatch.stats.cr2 import MU_FLOOR
from navwatch.stats.linalg import cholesky, copy, copy_vector, invert_lower

from .dynamics import REPORTED, accumulate_reported, step_to
from .sensor import AFRESH, FROM_PRIOR, RUNNING, UNSTARTED, SensorState, predict


@kernel
def _read(sensor: SensorState) -> bool:
    """Copy the epoch's x and P into the sensor's state. False if they are flawed or not fresh."""
    epoch, flaw, order, n = sensor.epoch, sensor.flaw, sensor.dynamics.order, sensor.n
    if not (has_shape(flaw, epoch.x, epoch.states, VECTOR) and has_shape(flaw, epoch.P, epoch.states, SQUARE)):
        return False
    x, P1 = sensor.sent.mean, sensor.sent.P2
    for i in range(len(x)):
        x[i] = epoch.x.values[order[i]]
    gather(epoch.P, order, P1, len(x))
    width = _pick_axes(sensor)
    if not (validation.is_covariance(flaw, epoch.P, P1, n, True) and validation.is_finite(flaw, epoch.x, x, n)):
        return False
    if not cholesky(P1, sensor.root):
        return validation.refuse(flaw, validation.INDEFINITE, epoch.P, 0, 0.0)
    if not _is_fresh(sensor):
        return False
    copy(sensor.root, sensor.W)
    invert_lower(sensor.W)
    for i in range(n):
        sensor.absent[i] = sensor.lacking[i]
        if sensor.absent[i]:
            sensor.W[i, i] = 0.0
    sensor.width = width
    copy_vector(x, sensor.x)
    copy(P1, sensor.P1)
    sensor.diagonal = epoch.P.columns == VECTOR
    return True


@kernel
def _pick_axes(sensor: SensorState) -> int:
    """Put stand-ins for the axes that were not sent, unless none was. Returns how many were."""
    x, P1, width, largest = sensor.sent.mean, sensor.sent.P2, 0, 0.0
    for i in range(sensor.n):
        sensor.lacking[i] = is_absent(x[i], P1[i, i])
        if not sensor.lacking[i]:
            width, largest = width + 1, max(largest, P1[i, i])
    for i in range(sensor.n):
        if width and sensor.lacking[i]:
            x[i] = 0.0
            for j in range(len(x)):
                P1[i, j] = P1[j, i] = largest if i == j else 0.0
    return width


@kernel
def _is_fresh(sensor: SensorState) -> bool:
    """Whether the estimate is news. A running filter changes x or P, but a rounded x may rest, and a reset zero it."""
    timing, P1 = sensor.timing, sensor.sent.P2
    timing.latest = FRESH
    if sensor.resolution > 0 or sensor.phase != RUNNING:
        return True
    changed, grown = False, False
    for i in range(sensor.n):
        if not sensor.lacking[i]:
            changed, grown = changed or P1[i, i] != sensor.P1[i, i], grown or P1[i, i] > 2 * sensor.P1[i, i]
            if timing.digits_seen < EXACT_DIGITS:
                timing.digits_seen = max(timing.digits_seen, digits(sensor.x[i]))
    found = freshness(sensor.sent.mean, sensor.x, sensor.lacking)
    if timing.digits_seen == EXACT_DIGITS and not (changed if found == HELD else grown):
        timing.latest = found
    return timing.latest == FRESH


@kernel
def _coast(sensor: SensorState) -> None:
    """Propagate each absent axis with no measurement, so that its references still hold when it is back."""
    for i in range(sensor.n):
        if sensor.absent[i]:
            for j in range(len(sensor.x)):
                sensor.P1[i, j] = sensor.P1[j, i] = sensor.previous_P1[i, j]
            sensor.x[i], sensor.P1[i, i] = predict(sensor, i)


@kernel
def note_absent_axes(sensor: SensorState) -> None:
    """Record each absent axis as a flaw."""
    epoch, order = sensor.epoch, sensor.dynamics.order
    for i in range(sensor.n):
        if sensor.absent[i]:
            validation.note_absent(
                sensor.flaw, epoch.x, epoch.P, i, epoch.x.values[order[i]], variance_of(epoch.P, order[i])
            )


@kernel
def _start(sensor: SensorState, t: float) -> None:
    """Choose whether the references start from the model's prior, or from this first estimate."""
    dynamics = sensor.dynamics
    # One reported step cannot carry a prior over an unknown number of them.
    bridged = sensor.epoch.phi.present and (dynamics.span > 0 or t - sensor.prior_t <= 10)
    usable = len(sensor.prior.mean) > 0 and sensor.prior_t <= t and not sensor.declared
    if usable and (dynamics.kind != REPORTED or bridged):
        sensor.phase, dynamics.t = FROM_PRIOR, sensor.prior_t
    else:
        sensor.phase, dynamics.t = AFRESH, t


@kernel
def read_estimate(sensor: SensorState, t: float) -> bool:
    """Take in the epoch. Returns whether it has a usable estimate, to which the dynamics' step then leads."""
    epoch, dynamics = sensor.epoch, sensor.dynamics
    usable = (epoch.x.present or epoch.P.present) and _read(sensor)
    starting = usable and sensor.phase == UNSTARTED
    if starting:
        _start(sensor, t)
    stepping = dynamics.kind == REPORTED and sensor.phase != UNSTARTED and t > dynamics.t
    if stepping and (epoch.phi.present or (usable and not sensor.declared)):
        unbroken = epoch.unbroken and not starting
        usable &= accumulate_reported(dynamics, epoch, sensor.flaw, sensor.n, t, unbroken)
    if usable:
        step_to(dynamics, t)
        sensor.t = t
        if sensor.width < sensor.n and sensor.phase == RUNNING:
            _coast(sensor)
    return usable


def continues(sensor: SensorState, epochs: float) -> bool | None:
    """Whether the epoch's estimate is where so many usual steps could have led. None if there is nothing to go by."""
    x, P, states = sensor.epoch.x, sensor.epoch.P, sensor.epoch.states
    usable = x.present and P.present and fits(x, states, VECTOR) and fits(P, states, SQUARE)
    if not (usable and sensor.phase == RUNNING):
        return None
    axes = [(i, int(sensor.dynamics.order[i])) for i in range(sensor.n) if not sensor.absent[i]]
    axes = [(i, state) for i, state in axes if not is_absent(x.values[state], variance_of(P, state))]
    sent = [float(x.values[state]) for _, state in axes]
    if not any(sent) or sent == [sensor.x[i] for i, _ in axes] or sensor.timing.latest != FRESH:
        return None
    for i, state in axes:
        noise, before = epochs * float(sensor.dynamics.step.Q[i, i]), float(sensor.P1[i, i])
        reach = 3 * epochs * float(sensor.recent_step[i]) + sensor.resolution
        if not abs(float(x.values[state]) - float(sensor.x[i])) <= reach:
            return False
        if not variance_of(P, state) * (1 - float(sensor.rounding_share[i])) <= MU_FLOOR * (before + 2 * noise):
            return False
    return True if sensor.recent_step.any() else None
