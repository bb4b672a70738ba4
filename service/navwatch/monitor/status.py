"""A node's status message. Metrics, the live page and replay's summary are all read from it."""

import math
from typing import Any, Literal

from navwatch.stats.cr2 import MU_FLOOR
from navwatch_protocol.messages import Thresholds
from navwatch_protocol.model import Sensor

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
from .thresholds.learner import YOUTH

Json = dict[str, Any]
Cover = Literal["all", "part", "none", "not wanted"]
"""How much of a subject is watched by tests that can alarm."""

_REASONS = {
    WARMING_UP: "its window is still filling",
    UNOBSERVABLE: "the filter has learnt nothing about these states, so a drift would not show",
}
_STALE = {HELD: "its values are frozen: the same ones keep coming", ZEROS: "its values are placeholders: exactly zero"}


def status(node: Node, now: float | None = None, *, silent: bool = False, idle: float = 0.0) -> Json:
    """`silent` says that the node's messages have stopped, which its own time cannot show, and `idle` for how long."""
    alarms = node.book.visible(None if node.t is None else node.t + idle) if node.book.alarms else []
    message: Json = {"node": node.name, "t": node.t, "time": None if now is None else timestamp(now)}
    message |= {"health": "blind", "epochs": node.epochs, "rejected": node.rejected, "resets": 0, "lost": 0}
    message |= {"off": node.off, "shed": node.shed, "unwatched": [], "tests": [], "sensors": {}, "sources": {}}
    message |= {"alarms": [alarm.model_dump() for alarm in alarms], "notes": []}
    message["incident"] = incident.model_dump() if (incident := node.book.incident_tie.open_incident(idle)) else None
    message["notes"] += [f"Ignored in the model: {sentence}" for sentence in node.ignored]
    if node.model_problem:
        message["notes"].append(f"The model was refused: {node.model_problem}")
    if node.off:
        message["notes"].append("The node has been switched off.")
    if node.runtime is None:
        message["notes"].append("The node has no model, so nothing is tested.")
    else:
        _fill(message, node.runtime, silent or node.off or node.book.is_active("link"))
    if node.model_problem and message["health"] == "ok":
        message["health"] = "degraded"
    if any(alarm.active and alarm.kind != "link" for alarm in alarms):
        message["health"] = "alarm"
    return message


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


def _fill(message: Json, runtime: NodeRuntime, silent: bool) -> None:
    plan = runtime.plan
    message["resets"], message["lost"] = runtime.state.resets, runtime.clock.lost
    message["notes"] += [*plan.model.notes, *plan.notes]
    intervals, unwatched = [], []
    for name, subject in runtime.subjects.items():
        timing = subject.state.timing
        oldest = math.inf if silent else _oldest(runtime, timing)
        cover = (_add_sensor if name in runtime.sensors else _add_source)(message, runtime, name, oldest)
        message["sensors" if name in runtime.sensors else "sources"][name]["thresholds"] = _thresholds(runtime, name)
        if cover == "none" and not silent and timing.latest in _STALE:
            message["notes"].append(f"{name}: {_STALE[timing.latest]}.")
        if cover in ("all", "part"):
            intervals.append(timing.interval)
        if cover in ("part", "none") and name in plan.alarming:
            unwatched.append(name)
    message["unwatched"] = sorted(unwatched)
    message["health"] = "blind" if not intervals else "degraded" if unwatched else "ok"
    period = min(intervals, default=0.0)
    if 0 < period * plan.model.rate < 0.8 and plan.detection.pfa is None and message["epochs"] > 20:
        message["notes"].append(
            f"Tests run at {1 / period:.3g} Hz, above the model's rate of {plan.model.rate:g} Hz, so false alarms "
            "may exceed the budget."
        )


def _add_source(message: Json, runtime: NodeRuntime, name: str, oldest: float) -> Cover:
    state = runtime.sources[name].state
    unused = state.unused and oldest < math.inf
    tests = _tests(runtime, name, oldest, _why_no_data(oldest, unused, state))
    message["tests"] += tests
    factors = _variance_factors(state) if state.ring.count and state.timing.t >= oldest else {}
    channels = runtime.plan.model.sources[name].channels
    message["sources"][name] = {"channels": channels, "variance_factor": factors, "unwatched_channels": []}
    lost = state.timing.has_data and state.timing.last_seen < oldest < math.inf and not state.unused
    if lost and runtime.role(name) == "compass":  # A filter fuses its compass now as a field, and now as a heading.
        lost = all(
            w.state.timing.t < oldest for other, w in runtime.sources.items() if runtime.role(other) == "compass"
        )
    message["sources"][name]["lost_since"] = state.timing.t if lost else None
    if lost:
        when = ago(state.timing.t, message["t"]) if message["time"] else f"at {seconds(state.timing.t)}"
        message["notes"].append(f"{name} was lost: its last innovation came {when}.")
    if not _can_alarm(tests):
        return "not wanted" if unused else "none"
    if state.width == state.s or not (
        lacking := [c for c, t in zip(channels, state.last_seen, strict=True) if t < oldest]
    ):
        return "all"
    message["sources"][name]["unwatched_channels"] = lacking
    message["notes"].append(f"{name}: {' and '.join(lacking)} is absent, so only its other channels are tested.")
    return "part"


def _add_sensor(message: Json, runtime: NodeRuntime, name: str, oldest: float) -> Cover:
    watched, sensor = runtime.sensors[name], runtime.plan.model.sensors[name]
    tests = _tests(runtime, name, oldest, _why_no_data(oldest, False, watched.state))
    message["tests"] += tests
    entry: Json = {"states": sensor.states, "unit": sensor.unit}
    entry["display_unit"], entry["display_scale"] = runtime.display(name)
    if watched.state.timing.has_data and watched.state.timing.t >= oldest:
        entry |= _sensor(watched, name, sensor, message["notes"])
    message["sensors"][name] = entry
    if not _can_alarm(tests):
        return "none"
    if not (unseen := entry.get("unwatched_axes")):
        return "all"
    reason = f"the filter cannot see {' or '.join(unseen)} now, so a drift there would not show"
    message["notes"].append(f"{name}: {reason}.")
    for test in tests:
        if test["state"] == "ok":  # That is a claim about every axis.
            test |= {"state": "unobservable", "reason": reason}
    return "part" if len(unseen) < len(sensor.states) else "none"


def _can_alarm(tests: list[Json]) -> bool:
    own = (test for test in tests if test["role"] == "alarm" and test["test"] not in OUTSIDE_TESTS)
    return any(test["state"] in ("ok", "exceeded") for test in own)


def _thresholds(runtime: NodeRuntime, name: str) -> Thresholds:
    learner, setup = runtime.subjects[name].learner, runtime.plan.sensors.get(name) or runtime.plan.sources[name]
    if learner.active:
        return "learning" if learner.evidence < YOUTH else "learnt"
    if learner.calibrated:
        return "calibrated"
    return "given" if setup.subject.is_tuned or runtime.plan.detection.pfa else "exact"


def _tests(runtime: NodeRuntime, subject: str, oldest: float, why_no_data: str) -> list[Json]:
    """A test that has not run since `oldest` has no data."""
    entries = []
    for (name, role), test in zip(runtime.plan.roles[subject].items(), runtime.tests[subject].values(), strict=True):
        state, checks = test.state, test.checks
        if not checks and (name in OUTSIDE_TESTS or (state == NO_DATA and role == "advisory" and needs_matrices(name))):
            continue
        if test.t < oldest and (name != "flagged" or oldest == math.inf):  # A flag holds until it is sent again.
            state = NO_DATA
        live, ratio = state >= UNOBSERVABLE and checks > 0, test.ratio
        entry = {
            "subject": subject,
            "test": name,
            "role": role,
            "state": STATES[state],
            "statistic": test.statistic if live else None,
            "threshold": test.threshold if live else None,
            "ratio": ratio if live else None,
            "peak": max(test.peak, test.old_peak, ratio) if live else None,
            "checks": checks,
            "exceedances": test.exceedances,
        }
        if state < OK:
            entry["reason"] = _REASONS.get(state, why_no_data)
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


def _sensor(watched: WatchedSensor, name: str, sensor: Sensor, notes: list[str]) -> Json:
    assess(watched)
    state, detectability, n = watched.state, watched.detectability, len(sensor.states)
    shown, K1 = detectability.shown, detectability.K1
    x, P1, mean, P2 = state.x[:n].tolist(), state.P1[:n, :n].tolist(), shown.mean.tolist(), shown.P2.tolist()
    band = []
    for i in range(n):
        first, second = math.sqrt(P1[i][i]), math.sqrt(max(P2[i][i], MU_FLOOR * P1[i][i]))
        alone = detectability.b2[i] * (second - first) / (second + first)
        band.append(math.sqrt(alone if state.diagonal or state.by_axis else K1) * (first + second) + sensor.resolution)
    entry = {"estimate": x, "P1": P1, "reference": mean, "P2": P2}
    if 0 < K1 < HUGE and math.isfinite(sum(band)):
        entry |= {"K1": K1, "band": band}
    drifts = [drift if math.isfinite(drift) else None for drift in detectability.detectable.tolist()]
    unseen = [axis for axis, drift in zip(sensor.states, drifts, strict=True) if drift is None]
    worst = None if unseen else max(detectability.detectable.tolist())
    entry |= {"detectable_drift": worst, "detectable_by_axis": drifts, "unwatched_axes": unseen}
    entry["off_schedule"] = detectability.off_schedule
    if entry["off_schedule"]:
        notes.append(f"{name}: P1 has departed from the pinned schedule, so exact thresholds are used in its place.")
    if not (any(x) or any(mean) or sensor.resolution) and any(drifts):
        notes.append(f"{name}: its estimate is exactly zero. If that is a zeroed error state, NO drift can be seen.")
    if note := drift_clearing.NOTES.get(watched.clearing.kind):
        notes.append(f"{name}: {note}.")
    elif state.held.away and watched.latch.is_calm():
        notes.append(f"{name}: its estimate has not come back, so the alarm holds until it does or a rearm.")
    return entry


def _variance_factors(source: SourceState) -> Json:
    window_dof = min(source.ring.count, source.window) * source.s - source.window_missing
    window_q = max(source.window_q, 0.0)
    return {
        "local": source.nis / source.width,
        "regional": window_q / window_dof,
        "global": (source.past_q + window_q) / whole_dof(source),
    }
