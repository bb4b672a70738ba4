"""What happened, and when: for the strip above the plots, the lines across them, and the table of events."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from navwatch.monitor.view import Json

from . import verdict
from .flight import Flight
from .history import Mark
from .words import symptom

MAX_ALARM_ROWS = 14  # in the strip
MAX_BARS = 500  # in one row, and likewise points
MAX_EVENTS = 300  # in the table
MAX_WARNING_LINES = 30  # with more warnings than this, their lines would hide the plots
MODE_COLOURS = ("#a6cee3", "#b2df8a", "#cab2d6", "#ffe08a", "#8dd3c7", "#d9c3a5", "#c4cbd4", "#f4cae4")
RED, PALE_RED, AMBER, PURPLE, SLATE = "#c62828", "#f0b4b4", "#c77700", "#7b3294", "#44546a"
_TURNS = {"takeoff": "Take-off", "landing": "Landing", "armed": "Armed", "disarmed": "Disarmed"}


class TimelineEvent(NamedTuple):
    t: float  # s; on the time axis
    when: str  # the node's own time, in words
    kind: str  # of a mark, or an alarm's event, or `reset`
    what: str  # its title
    text: str = ""  # its detail


def data(flight: Flight) -> Json:
    """The strip's rows, of bars and points; and the lines that cross the plots, of all or of one node."""
    place, modes = flight.clock.place, _modes(flight)
    resets = [(place(t, name), name) for name, past in flight.history.nodes.items() for t in past.resets]
    warnings = [mark for mark in flight.marks if mark.kind == "warning"]
    turns = [_point(mark.t, _TURNS[mark.kind], SLATE) for mark in flight.marks if mark.kind in _TURNS]
    alarms = list(itertools.islice(_alarm_rows(flight), MAX_ALARM_ROWS + 1))
    rows = [
        _row("Flight mode", modes),
        _row("In the air", _airborne(flight), turns),
        *alarms[:MAX_ALARM_ROWS],
        _row("Autopilot's warnings", points=[_point(mark.t, mark.text, AMBER) for mark in warnings]),
        _row("Filter resets", points=[_point(t, f"{name} was reset", PURPLE) for t, name in resets]),
    ]
    lines = [{"t": mark.t, "kind": "turn"} for mark in flight.marks if mark.kind in ("takeoff", "landing")]
    lines += [{"t": mark.t, "kind": "warning"} for mark in warnings if len(warnings) <= MAX_WARNING_LINES]
    lines += [{"t": t, "kind": "reset", "node": name} for t, name in resets[:MAX_BARS]]
    for incident in verdict.incidents(flight)[: verdict.MAX_INCIDENTS]:
        began = verdict.onset(flight, incident)
        lines += [{"t": place(began, name), "kind": "onset", "node": name} for name in flight.vehicle_nodes(incident)]
    raised = [(alarm["t"], alarm["node"]) for alarm in flight.raised[:MAX_BARS] if alarm["t"] is not None]
    lines += [{"t": place(t, name), "kind": "alarm", "node": name} for t, name in raised]
    rows = [row for row in rows if row["bars"] or row["points"]]
    return {"rows": rows, "modes": modes, "lines": lines, "cut": len(alarms) > MAX_ALARM_ROWS}


def fault(flight: Flight) -> tuple[float, float] | None:
    """The times around the onset and the first alarm of the leading incident."""
    if not flight.incidents:
        return None
    incident, clock = verdict.incidents(flight)[0], flight.clock
    node = flight.history.nodes[flight.symptoms(incident)[0]["node"]].node
    start, end = (clock.place(t, node.name) for t in (verdict.onset(flight, incident), incident["since"]))
    margin = max(end - start, min((clock.end - clock.start) / 20, 100 * node.period))
    return start - margin, end + 2 * margin


def _row(label: str, bars: list[Json] | None = None, points: list[Json] | None = None) -> Json:
    return {"label": label, "bars": (bars or [])[:MAX_BARS], "points": (points or [])[:MAX_BARS]}


def _bar(start: float, end: float, text: str, colour: str) -> Json:
    return {"start": start, "end": end, "text": text, "colour": colour}


def _point(t: float, text: str, colour: str) -> Json:
    return {"t": t, "text": text, "colour": colour}


def _until_next(flight: Flight, *kinds: str) -> list[tuple[Mark, float]]:
    """Each mark of those kinds, with the time of the next, or of the log's end."""
    marks = [mark for mark in flight.marks if mark.kind in kinds]
    return list(zip(marks, [*(mark.t for mark in marks[1:]), flight.clock.end], strict=False))


def _modes(flight: Flight) -> list[Json]:
    modes = _until_next(flight, "mode")
    colours = dict(zip(dict.fromkeys(mark.text for mark, _ in modes), itertools.cycle(MODE_COLOURS)))
    return [_bar(mark.t, max(end, mark.t), mark.text, colours[mark.text]) for mark, end in modes]


def _airborne(flight: Flight) -> list[Json]:
    """A bar for each time in the air. A log may begin or end within one."""
    turns = _until_next(flight, "takeoff", "landing")
    spans = [(flight.clock.start, mark.t) for mark, _ in turns[:1] if mark.kind == "landing"]
    spans += [(mark.t, end) for mark, end in turns if mark.kind == "takeoff"]
    return [_bar(start, end, "In the air", "#b9c4d3") for start, end in spans]


def _alarm_rows(flight: Flight) -> Iterator[Json]:
    told: dict[tuple[str, str], list[Json]] = {}
    for event in flight.events:
        if event["event"] in ("raised", "cleared") and event["t"] is not None:
            told.setdefault((event["node"], event["subject"]), []).append(event)
    for (node, subject), events in told.items():
        shift, bars = flight.clock.shifts.get(node, 0.0), []
        ends = [*(event["t"] for event in events[1:]), flight.history.nodes[node].node.t or 0.0]
        for event, end in zip(events[:MAX_BARS], ends, strict=False):
            if event["event"] == "raised":
                start = event["t"] + shift
                bars += [_bar(event["onset"] + shift, start, "From its onset", PALE_RED)] if event["onset"] else []
                bars.append(_bar(start, max(end + shift, start), symptom(flight, event), RED))
        own = [one for one in flight.incidents if {"node": node, "subject": subject} in one["alarms"]]
        sound = " (only a symptom)" if own and all(subject in one["cleared"] for one in own) else ""
        yield _row(f"Alarm: {_named(flight, node, subject)}{sound}", bars)
    for node, past in flight.history.nodes.items():
        shift = flight.clock.shifts.get(node, 0.0)
        for key, series in past.series.items():
            if key.kind == "flag":
                bars = [_bar(a + shift, b + shift, "Faulty or disturbed", AMBER) for a, b in series.spans()]
                yield _row(f"Flagged by the vehicle: {_named(flight, node, key.subject)}", bars)


def _named(flight: Flight, node: str, subject: str) -> str:
    return f"{node}/{subject}" if len(flight.history.nodes) > 1 else subject


def events(flight: Flight) -> tuple[list[TimelineEvent], int]:
    """The events in order of time, and how many more there were. Alarms are the last to be left out."""
    clock, found = flight.clock, []

    def add(t: float | None, node: str, kind: str, what: str, text: str = "") -> None:
        at = clock.start if t is None else clock.place(t, node)
        found.append(TimelineEvent(at, "" if t is None else clock.at(t), kind, what, text))

    for event in flight.events[:MAX_EVENTS]:
        what = f"Alarm {event['event']}: {_named(flight, event['node'], event['subject'])}"
        text = symptom(flight, event) if event["event"] == "raised" else ""
        add(event["t"], event["node"], event["event"], what, text)
    for mark in flight.marks:
        what = _TURNS.get(mark.kind) or {"mode": "Flight mode", "warning": "Autopilot's warning"}[mark.kind]
        add(mark.t, "", mark.kind, what, mark.text)
    for name, past in flight.history.nodes.items():
        for t in past.resets[: max(MAX_EVENTS - len(found), 0)]:
            add(t, name, "reset", f"Filter reset: {name}")
    resets = sum(len(past.resets) for past in flight.history.nodes.values())
    shown = sorted(found[:MAX_EVENTS], key=lambda event: event.t)
    return shown, len(flight.events) + flight.history.marked.total() + resets - len(shown)
