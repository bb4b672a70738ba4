"""A node's status message. Metrics, the live page and replay's summary are all read from it."""

import math
from typing import Any

from navwatch.stats.cr2 import MU_FLOOR

from .alarms import timestamp
from .catalogue import STATES, needs_matrices
from .kernels import records as r
from .kernels.detectable import detectable_drift
from .node import Node
from .state import State

Json = dict[str, Any]

_TEST_FIELDS = ["statistic", "threshold", "ratio", "peak", "old_peak", "t", "checks", "exceedances", "state"]
_REASONS = {
    r.WARMING_UP: "its window is still filling",
    r.UNOBSERVABLE: "the filter has learnt nothing about these states, so a drift would not show",
}


def status(node: Node, now: float | None = None, *, silent: bool = False) -> Json:
    """`silent` says that the node's messages have stopped, which its own time cannot show."""
    state = node.state
    alarms = node.book.visible() if node.book.alarms else []
    message: Json = {"node": node.name, "t": node.t, "time": None if now is None else timestamp(now)}
    message |= {"health": "blind", "epochs": node.epochs, "rejected": node.rejected, "resets": 0, "lost": 0}
    message |= {"shed": node.shed, "unwatched": [], "tests": [], "sensors": {}, "sources": {}}
    message |= {"alarms": [alarm.model_dump() for alarm in alarms], "notes": []}
    message["notes"] += [f"Ignored in the model: {sentence}" for sentence in node.ignored]
    if node.model_problem:
        message["notes"].append(f"The model was refused: {node.model_problem}")
    if state is None:
        message["notes"].append("The node has no model, so nothing is tested.")
    else:
        _fill(message, state, silent or node.book.is_active("link"))
    if any(alarm.active and alarm.kind != "link" for alarm in alarms):
        message["health"] = "alarm"
    return message


def rotate_peaks(state: State) -> None:
    state.tests["old_peak"] = state.tests["peak"]
    state.tests["peak"] = 0.0


def _fill(message: Json, state: State, silent: bool) -> None:
    plan, t = state.plan, message["t"] or 0.0
    message["resets"], message["lost"] = int(state.node["resets"]), int(state.node["lost"])
    message["notes"] += plan.notes
    records = dict(zip(plan.names, state.subjects, strict=True))
    oldest = {name: math.inf if silent else t - state.stale_after(float(s["interval"])) for name, s in records.items()}
    unused = {name for name, s in records.items() if s["unused"] and s["unused_t"] >= oldest[name]}
    rows = state.tests[_TEST_FIELDS].tolist()
    watched = set()
    for at, subject, test, role, _ in plan.slots:
        statistic, threshold, ratio, peak, old_peak, checked, checks, exceedances, code = rows[at]
        if code == r.NO_DATA and role == "advisory" and not checks and needs_matrices(test):
            continue
        if checked < oldest[subject]:
            code = r.NO_DATA
        live = code >= r.UNOBSERVABLE and checks > 0
        entry = {
            "subject": subject,
            "test": test,
            "role": role,
            "state": STATES[code],
            "statistic": statistic if live else None,
            "threshold": threshold if live else None,
            "ratio": ratio if live else None,
            "peak": max(peak, old_peak, ratio) if live else None,
            "checks": checks,
            "exceedances": exceedances,
        }
        if code < r.OK:
            entry["reason"] = _REASONS.get(code) or _why_no_data(records[subject], subject in unused, silent)
        elif role == "alarm":
            watched.add(subject)
        message["tests"].append(entry)
    message["unwatched"] = sorted(plan.alarming - unused - watched)
    message["health"] = "blind" if not watched else "degraded" if message["unwatched"] else "ok"

    for index, name in enumerate(plan.model.sensors):
        fresh = records[name]["fed"] and records[name]["fed_t"] >= oldest[name]
        message["sensors"][name] = _sensor(state, index, name, bool(fresh), message["notes"])
    for name, source in plan.model.sources.items():
        fresh = records[name]["count"] and records[name]["fed_t"] >= oldest[name]
        factors = _variance_factors(state, name, records[name]) if fresh else {}
        message["sources"][name] = {"channels": source.channels, "variance_factor": factors}
    period = min((float(records[name]["interval"]) for name in watched), default=0.0)
    if 0 < period * plan.model.rate < 0.8 and plan.detection.pfa is None and message["epochs"] > 20:
        message["notes"].append(
            f"Tests run at {1 / period:.3g} Hz, above the model's rate of {plan.model.rate:g} Hz, so false alarms "
            "may exceed the budget."
        )


def _why_no_data(record: r.Record, unused: bool, silent: bool) -> str:
    if silent:
        return "nothing is arriving from the node"
    if unused:
        return "the filter is not using this source"
    return "its data is being refused" if record["bad_run"] else "the epochs do not carry what it needs"


def _shown_reference(state: State, record: r.Record) -> int:
    """The one from which the estimate is furthest; but while all are calm the older rolling one, for a steady plot."""
    ratios, (_, first, second) = record["ratios"].tolist(), record["anchor_t"].tolist()
    if max(ratios) > 0.5 or state.tests[record["first_test"] + r.CR2_ROLLING]["role"] == r.OFF:
        return int(ratios.index(max(ratios)))
    return 1 if first <= second else 2


def _sensor(state: State, index: int, name: str, fresh: bool, notes: list[str]) -> Json:
    sensor, record = state.plan.model.sensors[name], state.subjects[index]
    entry: Json = {"states": sensor.states, "unit": sensor.unit}
    if not fresh:
        return entry
    which = _shown_reference(state, record)
    x, P1, mean, P2 = (array.tolist() for array in state.reference(name, which))
    drift = detectable_drift(state.subjects, index, state.tests, state.pool, state.plan.work)
    K, level = float(record["K"][which]), float(state.tests[record["first_test"] + min(which, r.CR2_ROLLING)]["level"])
    band = []
    for i in range(len(x)):
        first, second = math.sqrt(P1[i][i]), math.sqrt(max(P2[i][i], MU_FLOOR * P1[i][i]))
        alone = level * (second - first) / (second + first)
        band.append(math.sqrt(alone if record["diagonal"] else K) * (first + second) + sensor.resolution)
    entry |= {"estimate": x, "P1": P1, "reference": mean, "P2": P2}
    if 0 < K < r.HUGE and math.isfinite(sum(band)):
        entry |= {"K1": K, "band": band}
    entry["detectable_drift"] = drift if math.isfinite(drift) else None
    entry["off_schedule"] = bool(record["off_schedule"] and record["schedule_rows"])
    if entry["off_schedule"]:
        notes.append(f"{name}: P1 has departed from the pinned schedule, so exact thresholds are used in its place.")
    if not (any(x) or any(mean) or sensor.resolution) and math.isfinite(drift):
        notes.append(f"{name}: its estimate is exactly zero. If that is a zeroed error state, NO drift can be seen.")
    if record["held"] == r.FORGOTTEN:
        notes.append(f"{name}: its references were lost during the alarm, so only a rearm clears it.")
    elif record["held"] == r.UNCONFIRMED:
        notes.append(f"{name}: its checkpoint predates the alarm, which holds until the drift shows again or a rearm.")
    elif record["held"]:
        notes.append(f"{name}: the filter was reset during the alarm, which holds until the drift is gone or a rearm.")
    return entry


def _variance_factors(state: State, name: str, record: r.Record) -> Json:
    s, count, window = int(record["n"]), int(record["count"]), state.plan.detection.window
    ring, width = state.array(name, "ring"), r.RING_Z + s
    window_q = max(float(record["window_q"]), 0.0)
    return {
        "local": float(ring[(count - 1) * width % len(ring) + r.RING_NIS]) / s,
        "regional": window_q / (min(count, window) * s),
        "global": (float(record["past_q"]) + window_q) / (count * s),
    }
