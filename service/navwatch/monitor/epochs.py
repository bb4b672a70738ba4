"""The compiled path of an epoch through a node. `advance` is the way in, and `_run_epoch` has the order of work.

Sources come first, then sensors. Each subject is read (`subjects`), tested (`checks`) and learnt from (`thresholds`).
Then `_judge_source` or `_judge_sensor` raises or clears its alarm (`alarms`).
"""

import math

from navwatch.compiled import Array, entry, in_turn, kernel

from .alarms import drift_clearing
from .alarms.latch import NOTHING, Latch, count_quiet, raise_if_confirmed, update_latch
from .checks import InnovationChecks, SensorChecks, WhitenedChecks
from .checks.detectable_drift import begin_assessment
from .checks.flagged import Flagged, follow_flag, is_followed
from .checks.signature import HORIZON, best_fit, check_signature
from .glr.history import backward_pass
from .glr.response import add_innovation
from .glr.signatures import close_epoch, open_epoch, request_history, weigh_channels
from .intake.clock import is_delayed, tick
from .intake.fields import open_frame, scalar, seek
from .intake.freshness import FRESH, STALE_SECONDS, UpdateTiming, is_news, note_data
from .intake.resets import read_reset
from .intake.units import is_slow, judge_unit, vote
from .intake.validation import NO_FLAW, Flaw, count_flaw
from .state import NodeState, WatchedData, WatchedSensor, WatchedSource
from .subjects.estimates import note_absent_axes, read_estimate
from .subjects.jumps import note_jump, note_limit_jump
from .subjects.observability import is_observable, note_gain
from .subjects.raw_differences import note_difference
from .subjects.sensor import SensorState, detect_reset, finish_estimate, is_restarting, note_update
from .subjects.source import SourceState, is_outlier, read_covariance, read_innovation, whiten
from .thresholds.learner import count_sample, learn_from_sensor, learn_from_source, pool_sources, retune

DONE, ODD_TIME, ATTENTION, OUTCOMES = range(4)  # why `advance` stopped, and how many reasons there are


_step_sensor = in_turn(SensorChecks, "step")
_offer = in_turn(SensorChecks, "offer")
_assess = in_turn(SensorChecks, "assess")
_step_raw = in_turn(InnovationChecks, "step")
_step_whitened = in_turn(WhitenedChecks, "step")


@kernel
def _judge_sensor(watched: WatchedSensor) -> None:
    """Raise or clear a sensor's alarm. On raising it, hold the reference that the estimate is furthest from."""
    sensor, latch, clearing = watched.state, watched.latch, watched.clearing
    returned = drift_clearing.has_returned(clearing, sensor, latch.clear_ratio)
    update_latch(latch, sensor.t, note_data(sensor.timing, sensor.t), returned)
    if latch.active and clearing.kind in (drift_clearing.FREE, drift_clearing.UNCONFIRMED):
        sensor.held.run, sensor.held.ratio = -1, 0.0
        _offer(watched.checks, sensor)
        if sensor.held.ratio > latch.clear_ratio:
            drift_clearing.keep_reference(clearing, sensor)
    if not latch.active:
        clearing.kind = drift_clearing.FREE
    sensor.held.away = drift_clearing.has_reference(clearing) and latch.quiet < 0
    if latch.quiet < 0:
        latch.settle = drift_clearing.settling_time(clearing, sensor)


@kernel
def _vote_on_unit(node: NodeState, sensor: SensorState) -> None:
    """Use each axis's movement, against the variance that it is due, as evidence of the unit of node time."""
    for i in range(sensor.n):
        movement, due = sensor.x[i] - sensor.previous_x[i], sensor.predicted[i] - sensor.P1[i, i]
        if movement != 0 and due > 0 and not is_restarting(sensor, i):
            vote(node.unit, node.clock, movement, due)


@kernel
def _run_sensor(node: NodeState, watched: WatchedSensor, t: float) -> bool:
    """Test a sensor's new estimate, if there is one. Returns whether the filter reset without saying so."""
    sensor = watched.state
    if not read_estimate(sensor, t):
        return False
    grew = detect_reset(sensor)
    note_update(sensor)
    drift_clearing.propagate_held(watched.clearing, sensor, grew or sensor.declared)
    _step_sensor(watched.checks, sensor)
    unannounced = grew and not sensor.declared
    note_gain(watched.observability, sensor)
    learn_from_sensor(watched.learner, node.consistency, sensor)
    if is_slow(node.clock):
        _vote_on_unit(node, sensor)
    finish_estimate(sensor)
    if sensor.flaw.kind != NO_FLAW:
        return False
    _judge_sensor(watched)
    note_absent_axes(sensor)
    if sensor.flaw.kind == NO_FLAW:
        sensor.flaw.run = 0
    return unannounced


@kernel
def _judge_source(watched: WatchedSource) -> None:
    """Raise or clear a source's alarm. It cannot clear while a channel that it had when raised is absent."""
    source, latch, whole = watched.state, watched.latch, True
    for i in range(source.s):
        if not latch.active:
            watched.needed[i] = not source.absent[i]
        whole = whole and not (watched.needed[i] and source.absent[i])
    live = note_data(source.timing, source.t)
    if whole or not latch.active:
        update_latch(latch, source.t, live, True)


@kernel
def _run_source(node: NodeState, k: int, t: float) -> bool:
    """Test source k's new innovation, if there is one. Returns whether it was an outlier."""
    watched, signatures = node.sources[k], node.signatures
    source, outlier = watched.state, False
    if not read_innovation(source, t):
        if source.timing.latest != FRESH and watched.tests_whitened:
            read_covariance(source)  # A stale d must not hide a diverged S.
        return False
    _step_raw(watched.raw, source)
    if watched.tests_whitened and whiten(source):
        outlier = is_outlier(source)
        note_jump(watched.jump, source)
        _step_whitened(watched.whitened, source)
        learn_from_source(watched.learner, node.consistency, source)
        if signatures.on:
            add_innovation(signatures.response, signatures.aids[k], source, signatures.history)
        else:
            request_history(signatures, node.epoch, source)
    elif watched.tests_raw:
        note_limit_jump(watched.jump, source, watched.raw.limit.limit.ratio)
    else:
        return False
    _judge_source(watched)
    if source.flaw.kind == NO_FLAW:
        source.flaw.run = 0
    return outlier


@kernel
def _run_flag(flag: Flagged, latch: Latch, timing: UpdateTiming, t: float) -> None:
    """Run a source's `flagged` test. If the filter has given the source up, the flag alone must end the alarm."""
    was_flagged = latch.active and flag.flagged.exceedances > 0
    if was_flagged or is_followed(flag):
        elapsed = follow_flag(flag, t)
        raise_if_confirmed(latch, flag.flagged, 1)
        if was_flagged and not (timing.has_data and t - timing.t < STALE_SECONDS):
            update_latch(latch, t, elapsed, True)


@kernel
def _is_due(node: NodeState) -> bool:
    """Count down to the incident's review. Returns whether that is due, or the signatures want room."""
    node.review -= node.review > 0
    return node.review == 1 or node.signatures.wanted


@kernel
def _count_flaw(data: WatchedData, flaw: Flaw, t: float) -> bool:
    """Count a subject's flaw, if it has one. Returns whether its data has been bad for long enough to alarm."""
    count_flaw(flaw, t)
    data.flaws += flaw.kind != NO_FLAW
    return flaw.run >= data.latch.confirm


@kernel
def _has_source(source: SourceState) -> bool:
    return source.sent_d.present or source.sent_S.present


@kernel
def _has_news(node: NodeState) -> bool:
    """Whether an epoch that is not ahead of the node is ahead of its own subjects. It may repeat the estimate."""
    t, news = scalar(node.epoch.t), False
    for source in node.sources:
        if _has_source(source.state):
            if not is_news(source.state.timing, t):
                return False
            news = True
    for sensor in node.sensors:
        news |= node.epoch.x.present and not node.unit.wrong and is_news(sensor.state.timing, t)
    return news


@kernel
def _run_signatures(node: NodeState, t: float) -> None:
    """Run the `signature` test of every subject on one backward pass, no faster than experience grows."""
    signatures, consistency = node.signatures, node.consistency
    learnt, shortest = signatures.learner.active, 1 / consistency.parameters.fastest_rate
    if 0 <= t - signatures.checked < 0.9 * shortest or not (learnt or signatures.calibrated or consistency.calibrating):
        return
    for k in range(len(node.sources)):  # Wait for the sample that tells whether an outlier is to be withdrawn.
        aid = signatures.aids[k]
        if math.isfinite(aid.outlier_start) and t - aid.t <= 2 * node.sources[k].state.timing.interval:
            return
    signatures.checked, period = t, max(node.clock.period, shortest)
    if not backward_pass(signatures.history, t, HORIZON * period):
        signatures.history.count = 0
        return
    best = best_fit(signatures)
    for sensor in node.sensors:
        check_signature(sensor.outside.signature, signatures, best, learnt and sensor.learner.learns, t)
    for source in node.sources:
        check_signature(source.outside.signature, signatures, best, learnt and source.learner.learns, t)
        raise_if_confirmed(source.latch, source.outside.signature.signature, source.latch.confirm)
    count_sample(signatures.learner, consistency, period)


@kernel
def _run_sources(node: NodeState, t: float) -> bool:
    """Test every source, then fit their signatures together. Returns whether any had an outlier."""
    now, outlier = node.clock.t, False
    if node.signatures.on:
        open_epoch(node.signatures, node.epoch, now)
    for k in range(len(node.sources)):
        source = node.sources[k]
        if _has_source(source.state):
            source.state.timing.last_seen, source.state.timing.lag = t, now - t
            outlier |= _run_source(node, k, t)
        _run_flag(source.outside.flagged, source.latch, source.state.timing, now)
    if node.signatures.on:
        close_epoch(node.signatures, now)
        _run_signatures(node, now)
    return outlier


@kernel
def _run_sensors(node: NodeState, t: float, declared: bool, outlier: bool) -> bool:
    """Test every sensor. Returns whether the filter reset without saying so."""
    now, reset = node.clock.t, False
    for sensor in node.sensors:
        sensor.state.declared |= declared
        sensor.state.after_outlier |= outlier
        flag = sensor.outside.flagged
        if is_followed(flag):
            follow_flag(flag, now)
        if is_news(sensor.state.timing, t) and not node.unit.wrong:
            if node.epoch.x.present:
                sensor.state.timing.last_seen, sensor.state.timing.lag = t, now - t
            reset |= _run_sensor(node, sensor, t)
        if sensor.differences.sent.present:
            note_difference(sensor.differences, sensor.state.flaw, now)
    return reset


@kernel
def _update_thresholds(node: NodeState) -> None:
    """Put what has been learnt into force."""
    consistency = node.consistency
    pool_sources(consistency)
    for source in node.sources:
        retune(source.learner, consistency, 1.0)
        source.state.radius2 = source.state.radii2[source.state.s - 1] * source.learner.outlier_scale
    for sensor in node.sensors:
        retune(sensor.learner, consistency, 1.0)
        sensor.state.by_axis = sensor.learner.active or sensor.learner.calibrated or consistency.calibrating
    if node.signatures.on:
        weigh_channels(node.signatures, consistency)
        retune(node.signatures.learner, consistency, node.signatures.history.unit)


@kernel
def _run_epoch(node: NodeState) -> bool:
    """Run the current epoch, and clear the data alarm if it is time. Returns whether Python has anything to report."""
    clock, data, consistency, t = node.clock, node.data, node.consistency, scalar(node.epoch.t)
    judge_unit(node.unit, clock)
    reset, declared = read_reset(node.reset_field, node.epoch)
    reset, declared = reset or clock.restarted, declared or clock.restarted
    clock.restarted, data.flaws = False, 0
    if node.epoch.at_rest.present:
        consistency.at_rest = scalar(node.epoch.at_rest) > 0
    if consistency.changed:
        _update_thresholds(node)
    reset |= _run_sensors(node, t, declared, _run_sources(node, t))
    if reset:
        node.resets, node.signatures.history.count = node.resets + 1, 0
    events, still_bad, consistency.alarmed = _is_due(node), node.unit.wrong != 0, False
    for source in node.sources:
        still_bad |= _count_flaw(data, source.state.flaw, clock.t)
        events |= source.latch.event != NOTHING
        consistency.alarmed |= source.latch.active
    for sensor in node.sensors:
        still_bad |= _count_flaw(data, sensor.state.flaw, clock.t)
        events |= sensor.latch.event != NOTHING
        consistency.alarmed |= sensor.latch.active
    consistency.ever_alarmed |= consistency.alarmed
    live = note_data(data.timing, clock.t) if clock.t > data.timing.t or not data.timing.has_data else 0.0
    if data.flaws or still_bad:
        data.latch.quiet = -1.0
    elif data.latch.active:
        count_quiet(data.latch, live)
    return events or data.flaws > 0 or data.latch.event != NOTHING or (node.unit.wrong != 0 and not data.latch.active)


@entry
def advance(node: NodeState, frame: Array, first: int, singly: bool) -> int:
    """Run a frame's epochs until one needs Python, or just one.

    Returns k * OUTCOMES + outcome. At ODD_TIME epoch k has not been run; at ATTENTION it has.
    """
    open_frame(node.epoch, frame)
    for k in range(first, int(frame[0])):
        seek(node.epoch, frame, k)
        if not tick(node.clock, node.epoch, is_delayed(node.clock, node.epoch) and _has_news(node)):
            return k * OUTCOMES + ODD_TIME
        if _run_epoch(node) or singly:
            return k * OUTCOMES + ATTENTION
    return DONE


@entry
def assess(watched: WatchedSensor) -> None:
    """Bring a sensor's `Detectability` up to date, for a status."""
    begin_assessment(watched.detectability)
    _assess(watched.checks, watched.detectability)
    for i in range(watched.state.n):
        if not is_observable(watched.observability, watched.state, i):
            watched.detectability.detectable[i] = math.inf
