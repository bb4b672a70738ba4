"""Builds a node's status message, from which the metrics, the live page and replay's summary are all read."""

import math
from collections.abc import Iterator
from typing import Any, Literal

import msgspec
from pydantic import BaseModel

from navwatch.stats.cr2 import MU_FLOOR
from navwatch_protocol.messages import CheckStatus, SensorStatus, SourceStatus, Status, Thresholds

from .alarms import drift_clearing
from .alarms.book import timestamp
from .checks import OUTSIDE_TESTS
from .checks.components import needs_matrices
from .checks.family import HUGE, NO_DATA, OK, STATES, UNOBSERVABLE, WARMING_UP
from .epochs import assess
from .intake.freshness import HELD, ZEROS, UpdateTiming
from .node import Node
from .node_runtime import NodeRuntime
from .state import WatchedSensor
from .subjects.sensor import SensorState
from .subjects.source import SourceState, whole_dof
from .subjects.wording import ago, seconds
from .thresholds.learner import excess_noise

Json = dict[str, Any]
Cover = Literal["all", "part", "none", "not wanted"]  # how much of a subject is watched by tests that can alarm

_REASONS = {
    WARMING_UP: "its window is still filling",
    UNOBSERVABLE: "the filter has learnt nothing about these states, so a drift would not show",
}
_STALE = {HELD: "its values are frozen: the same ones keep coming", ZEROS: "its values are placeholders: exactly zero"}


def build_status(node: Node, now: float | None = None, *, silent: bool = False, idle: float = 0.0) -> Status:
    """The status at wall time `now`. Node time stands still when epochs stop, so the caller must say if they have.

    `idle` is the seconds since the last epoch. It ages the wording of alarms, but only if the node is `silent` or off.
    """
    runtime, stopped = node.runtime, silent or node.off
    idle = idle if stopped else 0.0
    status = Status(
        node=node.name,
        t=node.t,
        time=None if now is None else timestamp(now),
        health="blind",
        off=node.off,
        epochs=node.epochs,
        rejected=node.rejected,
        resets=runtime.state.resets if runtime else 0,
        lost=runtime.clock.lost if runtime else 0,
        shed=node.shed,
        tests=[],
        sensors={},
        sources={},
        alarms=node.book.visible(None if node.t is None else node.t + idle) if node.book.alarms else [],
        incident=node.book.incident_tie.open_incident(idle),
    )
    status.notes.extend(f"Ignored in the model: {sentence}" for sentence in node.ignored)
    if node.model_problem:
        status.notes.append(f"The model was refused: {node.model_problem}")
    if node.off:
        status.notes.append("The node has been switched off.")
    if runtime is None:
        status.notes.append("The node has no model, so nothing is tested.")
    else:
        _add_subjects(status, runtime, stopped or node.book.is_active("link"))
    if node.model_problem and status.health == "ok":
        status.health = "degraded"
    if any(alarm.active and alarm.kind != "link" for alarm in status.alarms):
        status.health = "alarm"
    return status


def encode_status(status: Status) -> bytes:
    """The JSON that is published. NaN and infinity are written as null."""
    return msgspec.json.encode(status, enc_hook=_published_fields)


def wire_form(status: Status) -> Json:
    """The same message as plain dicts and lists."""
    message: Json = msgspec.to_builtins(status, enc_hook=_published_fields)
    return message


def _published_fields(part: BaseModel) -> Json:
    """Every field, except a running test's `reason` and whatever a sensor has no value for."""
    fields = vars(part)
    if type(part) is CheckStatus and part.reason is None:
        fields = fields.copy()
        del fields["reason"]
    elif type(part) is SensorStatus:
        given = part.model_fields_set
        fields = {name: value for name, value in fields.items() if name in given}
    return fields


def change_key(node: Node) -> object:
    """What decides a status's health and alarms, but for the axes that the filter can see."""
    incident, runtime = node.book.incident_tie.incident_seq(), node.runtime
    if runtime is None:
        return node.book.seq, incident, node.off, node.model_problem
    subjects = []
    for name, subject in runtime.subjects.items():
        timing, state = subject.state.timing, subject.state
        oldest = _oldest(runtime, timing)
        tested = any(test.state >= OK and test.t >= oldest for test in runtime.tests[name].values())
        subjects.append((tested, timing.latest, state.width))
    return node.book.seq, incident, node.off, node.model_problem, id(runtime), subjects


def _oldest(runtime: NodeRuntime, timing: UpdateTiming) -> float:
    """The time before which a subject's data is stale."""
    return runtime.clock.t - timing.lag - runtime.stale_after(timing.interval)


def _add_subjects(status: Status, runtime: NodeRuntime, silent: bool) -> None:
    """Add every sensor and source with its tests, and set the health from how many of them are watched."""
    plan = runtime.plan
    status.notes.extend([*plan.model.notes, *plan.notes])
    intervals = []
    for name, subject in runtime.subjects.items():
        timing = subject.state.timing
        oldest = math.inf if silent else _oldest(runtime, timing)
        cover = (_add_sensor if name in runtime.sensors else _add_source)(status, runtime, name, oldest)
        if cover == "none" and not silent and timing.latest in _STALE:
            status.notes.append(f"{name}: {_STALE[timing.latest]}.")
        if cover in ("all", "part"):
            intervals.append(timing.interval)
        if cover in ("part", "none") and name in plan.alarming:
            status.unwatched.append(name)
    status.unwatched.sort()
    status.health = "blind" if not intervals else "degraded" if status.unwatched else "ok"
    period = min(intervals, default=0.0)
    if 0 < period * plan.model.rate < 0.8 and plan.detection.pfa is None and status.epochs > 20:
        status.notes.append(
            f"Tests run at {1 / period:.3g} Hz, above the model's rate of {plan.model.rate:g} Hz, so false alarms "
            "may exceed the budget."
        )


def _add_source(status: Status, runtime: NodeRuntime, name: str, oldest: float) -> Cover:
    state, channels = runtime.sources[name].state, runtime.plan.model.sources[name].channels
    unused = state.unused and oldest < math.inf
    tests = _tests(runtime, name, oldest, _why_no_data(oldest, unused, state))
    status.tests.extend(tests)
    source = status.sources[name] = SourceStatus(
        channels=channels,
        variance_factor=_variance_factors(state) if state.ring.count and state.timing.t >= oldest else {},
        thresholds=_thresholds(runtime, name),
        lost_since=state.timing.t if _is_lost(runtime, name, oldest) else None,
        excess_noise=excess_noise(runtime.sources[name].learner, runtime.state.consistency),
    )
    if source.excess_noise:
        status.notes.append(
            f"{name} is {source.excess_noise:.2g} times as noisy as its filter states. Its thresholds have learnt that "
            "as normal, so a fault that came with its first samples raises no alarm."
        )
    if (since := source.lost_since) is not None:
        when = ago(since, status.t) if status.time and status.t is not None else f"at {seconds(since)}"
        status.notes.append(f"{name} was lost: its last innovation came {when}.")
    if not _can_alarm(tests):
        return "not wanted" if unused else "none"
    lacking = state.width < state.s and [c for c, t in zip(channels, state.last_seen, strict=True) if t < oldest]
    if not lacking:
        return "all"
    source.unwatched_channels = lacking
    status.notes.append(f"{name}: {' and '.join(lacking)} is absent, so only its other channels are tested.")
    return "part"


def _is_lost(runtime: NodeRuntime, name: str, oldest: float) -> bool:
    """Whether a source that the filter was using has stopped, while the node goes on."""
    state = runtime.sources[name].state
    lost = state.timing.has_data and state.timing.last_seen < oldest < math.inf and not state.unused
    if lost and runtime.device_kind(name) == "compass":  # A filter fuses it now as a field, and now as a heading.
        compasses = (source for other, source in runtime.sources.items() if runtime.device_kind(other) == "compass")
        return all(compass.state.timing.t < oldest for compass in compasses)
    return lost


def _add_sensor(status: Status, runtime: NodeRuntime, name: str, oldest: float) -> Cover:
    watched, model = runtime.sensors[name], runtime.plan.model.sensors[name]
    tests = _tests(runtime, name, oldest, _why_no_data(oldest, False, watched.state))
    status.tests.extend(tests)
    unit, scale = runtime.display(name)
    sensor = status.sensors[name] = SensorStatus(
        states=model.states,
        unit=model.unit,
        display_unit=unit,
        display_scale=scale,
        thresholds=_thresholds(runtime, name),
    )
    if watched.state.timing.has_data and watched.state.timing.t >= oldest:
        _set_estimate(sensor, watched, model.resolution)
        status.notes.extend([f"{name}: {note}." for note in _sensor_notes(sensor, watched, model.resolution)])
    if not _can_alarm(tests):
        return "none"
    if not (unseen := sensor.unwatched_axes):
        return "all"
    reason = f"the filter cannot see {' or '.join(unseen)} now, so a drift there would not show"
    status.notes.append(f"{name}: {reason}.")
    for test in tests:
        if test.state == "ok":  # That is a claim about every axis.
            test.state, test.reason = "unobservable", reason
    return "part" if len(unseen) < len(sensor.states) else "none"


def _can_alarm(tests: list[CheckStatus]) -> bool:
    own = (test for test in tests if test.role == "alarm" and test.test not in OUTSIDE_TESTS)
    return any(test.state in ("ok", "exceeded") for test in own)


def _thresholds(runtime: NodeRuntime, name: str) -> Thresholds:
    learner, setup = runtime.subjects[name].learner, runtime.plan.sensors.get(name) or runtime.plan.sources[name]
    if learner.active:
        return "learning" if learner.experience < runtime.plan.parameters.youth else "learnt"
    if learner.calibrated:
        return "calibrated"
    return "given" if setup.subject.is_tuned or runtime.plan.detection.pfa else "exact"


def _tests(runtime: NodeRuntime, subject: str, oldest: float, why_no_data: str) -> list[CheckStatus]:
    """The status of each of a subject's tests. One that has not run since `oldest` has no data."""
    entries = []
    for (name, role), test in zip(runtime.plan.roles[subject].items(), runtime.tests[subject].values(), strict=True):
        state, checks = test.state, test.checks
        if not checks and (name in OUTSIDE_TESTS or (state == NO_DATA and role == "advisory" and needs_matrices(name))):
            continue
        if test.t < oldest and (name != "flagged" or oldest == math.inf):  # A flag holds until it is sent again.
            state = NO_DATA
        live, ratio = state >= UNOBSERVABLE and checks > 0, test.ratio
        entry = CheckStatus(
            subject=subject,
            test=name,
            role=role,
            state=STATES[state],
            statistic=test.statistic if live else None,
            threshold=test.threshold if live else None,
            ratio=ratio if live else None,
            peak=max(test.peak, test.old_peak, ratio) if live else None,
            checks=checks,
            exceedances=test.exceedances,
        )
        if state < OK:
            entry.reason = _REASONS.get(state, why_no_data)
        entries.append(entry)
    return entries


def _why_no_data(oldest: float, unused: bool, state: SensorState | SourceState) -> str:
    if oldest == math.inf:
        return "nothing is arriving from the node"
    if unused:
        return "the filter is not using this source"
    if state.flaw.run:
        return "its data is being refused"
    return _STALE.get(state.timing.latest, "the epochs do not carry what it needs")


def _set_estimate(sensor: SensorStatus, watched: WatchedSensor, resolution: float) -> None:
    """Fill in the estimate, the reference that is shown, the band around it, and the detectable drifts.

    The band on an axis is sqrt(K1) (sigma1 + sigma2) plus the resolution: there the CR2 regions cannot overlap.
    """
    assess(watched)
    state, detectability, n = watched.state, watched.detectability, len(sensor.states)
    shown, K1 = detectability.shown, detectability.K1
    P1, P2 = state.P1[:n, :n].tolist(), shown.P2.tolist()
    sensor.estimate, sensor.P1, sensor.reference, sensor.P2 = state.x[:n].tolist(), P1, shown.mean.tolist(), P2
    band = []
    for i in range(n):
        first, second = math.sqrt(P1[i][i]), math.sqrt(max(P2[i][i], MU_FLOOR * P1[i][i]))
        alone = detectability.b2[i] * (second - first) / (second + first)
        band.append(math.sqrt(alone if state.diagonal or state.by_axis else K1) * (first + second) + resolution)
    if 0 < K1 < HUGE and math.isfinite(sum(band)):
        sensor.K1, sensor.band = K1, band
    drifts = detectability.detectable.tolist()
    sensor.detectable_by_axis = [drift if math.isfinite(drift) else None for drift in drifts]
    sensor.unwatched_axes = [axis for axis, d in zip(sensor.states, drifts, strict=True) if not math.isfinite(d)]
    sensor.detectable_drift = None if sensor.unwatched_axes else max(drifts)
    sensor.off_schedule = detectability.off_schedule


def _sensor_notes(sensor: SensorStatus, watched: WatchedSensor, resolution: float) -> Iterator[str]:
    if sensor.off_schedule:
        yield "P1 has departed from the pinned schedule, so exact thresholds are used in its place"
    is_zero = not (any(sensor.estimate or ()) or any(sensor.reference or ()) or resolution)
    if is_zero and any(sensor.detectable_by_axis or ()):
        yield "its estimate is exactly zero. If that is a zeroed error state, NO drift can be seen"
    if note := drift_clearing.NOTES.get(watched.clearing.kind):
        yield note
    elif watched.state.held.away and watched.latch.is_calm():
        yield "its estimate has not come back, so the alarm holds until it does or a rearm"


def _variance_factors(source: SourceState) -> dict[Literal["local", "regional", "global"], float]:
    """NIS per degree of freedom: of the last innovation, of the window, and of the whole run."""
    window_dof = min(source.ring.count, source.window) * source.s - source.window_missing
    window_q = max(source.window_q, 0.0)
    return {
        "local": source.nis / source.width,
        "regional": window_q / window_dof,
        "global": (source.past_q + window_q) / whole_dof(source),
    }
