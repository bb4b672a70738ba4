"""A log's report: one HTML file, whose verdict and tables need no script."""

import functools
from pathlib import Path, PurePath
from typing import NamedTuple

from navwatch.monitor.view import Json
from navwatch_protocol.messages import CheckStatus

from . import plots, templates, timeline, verdict
from .flight import Flight
from .index import IndexEntry
from .times import duration
from .words import amount, number

MAX_NODE_SECTIONS = 200  # further nodes get none of their own
_STATES = {  # a test's state, in words
    "ok": "watched",
    "exceeded": "over its threshold",
    "warming_up": "warming up",
    "no_data": "no data",
    "unobservable": "a drift would not show",
}


class SubjectRow(NamedTuple):
    """One subject's figures."""

    subject: str
    checks: int
    test: str  # the one that came nearest to its threshold
    peak: str  # that test's highest ratio
    state: str
    drift: str  # the detectable drift on each axis


def write(flight: Flight, path: Path, index: Path | None = None) -> IndexEntry:
    """Writes a log's report, and returns its line for the index."""
    findings, layout, clock = verdict.findings(flight), plots.layout(flight), flight.clock
    length = duration(clock.end - clock.start) if flight.spans else ""
    data: Json | None = None
    if layout.plots():
        data = {"clock": clock.kind, "whole": (clock.start, clock.end), "fault": timeline.fault(flight)}
        data |= {"timeline": timeline.data(flight), "plots": plots.data(flight, layout)}
    templates.write(
        path,
        "report.html",
        (*_bokeh(), templates.asset("plots.js")) if data else (),
        flight=flight,
        title=PurePath(flight.name).name or flight.name,
        index=index and templates.link(path, index),
        length=length,
        findings=findings,
        levels=verdict.LEVELS,
        layout=layout,
        data=data,
        events=timeline.events(flight),
        tables={node: _table(flight, node) for node in flight.ranked[:MAX_NODE_SECTIONS]},
    )
    open_at_end = any(alarm.active for status in flight.statuses.values() for alarm in status.alarms)
    return IndexEntry(flight.name, path, findings[0], length, (open_at_end, max(flight.peaks.values(), default=0.0)))


@functools.cache
def _bokeh() -> tuple[str, ...]:
    """BokehJS and its plotting interface. The plots are made in the browser, each as it comes into view."""
    from bokeh.util.paths import static_path

    return tuple((static_path() / "js" / f"{name}.min.js").read_text("utf-8") for name in ("bokeh", "bokeh-api"))


def _table(flight: Flight, node: str) -> list[SubjectRow]:
    status, view = flight.statuses[node], flight.history.nodes[node].node
    tallies, rows = view.tallies(), []
    tests: dict[str, list[CheckStatus]] = {}
    for test in status.tests:
        tests.setdefault(test.subject, []).append(test)
    for subject, own in tests.items():
        alarming = [test for test in own if test.role == "alarm"]
        top = max(alarming or own, key=lambda test: tallies[test.subject, test.test].max_ratio)
        checks, name = max(test.checks for test in own), top.test
        peak = number(tallies[subject, top.test].max_ratio) if checks else ""
        state = "in alarm" if view.is_active(subject) else _STATES[top.state] if alarming else "advisory only"
        drifts = (alarming and subject in status.sensors and status.sensors[subject].detectable_by_axis) or ()
        drift = ", ".join(amount(flight, node, subject, size) if size else "none" for size in drifts)
        rows.append(SubjectRow(subject, checks, name if checks else "", peak, state, drift))
    return rows
