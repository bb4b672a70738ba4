"""Which plots a report has, in what order, and their data. `assets/plots.js` draws them with Bokeh."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from navwatch.compiled import Array
from navwatch.monitor.view import Json

from . import verdict
from .flight import Flight
from .history import BAND_SIGMAS, Key
from .series import Series
from .words import part, parts

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#7b3294", "#b8860b", "#1a1a1a")  # of a plot's lines, in order
MAX_LEADING_PLOTS = 12  # in the first section
MAX_PLOTS = 200  # in the whole report
MAX_POINTS = 120_000  # in the whole report, which bounds its size
MAX_VALUE = 1e30  # a larger magnitude is clipped


class Line(NamedTuple):
    label: str
    node: str
    key: Key
    series: Series
    scale: float  # from the series' unit to the plot's


@dataclass
class Plot:
    kind: str  # that of its lines' keys, or `siblings` for one estimate in several filters
    title: str
    unit: str | None
    hint: str  # how to read it
    lines: list[Line]
    number: int = 0  # its place in the report

    @property
    def key(self) -> list[tuple[str, str]]:
        """The legend: each line's label and colour."""
        return [(line.label, colour) for line, colour in zip(self.lines, COLOURS, strict=False)]

    def shows(self) -> list[tuple[str, Key]]:
        return [(line.node, line.key) for line in self.lines]


class PlotLayout(NamedTuple):
    leading: list[Plot]  # those that bear on the verdict
    by_node: dict[str, list[Plot]]  # the rest
    left_out: int  # how many there was no room for

    def plots(self) -> list[Plot]:
        return [*self.leading, *(plot for plots in self.by_node.values() for plot in plots)]


def layout(flight: Flight) -> PlotLayout:
    own = {node: list(_of_node(flight, node)) for node in flight.ranked}
    leading: list[Plot] = []
    for plot in _leading(flight, own):
        if plot.lines and len(leading) < MAX_LEADING_PLOTS and not any(plot.shows() == one.shows() for one in leading):
            leading.append(plot)
    room, by_node, left_out = MAX_PLOTS - len(leading), {}, 0
    for node, plots in own.items():
        rest = [plot for plot in plots if not any(plot is one for one in leading)]
        by_node[node], left_out = rest[:room], left_out + len(rest[room:])
        room -= len(by_node[node])
    made = PlotLayout(leading, by_node, left_out)
    for number, plot in enumerate(made.plots()):
        plot.number = number
    return made


def _leading(flight: Flight, own: dict[str, list[Plot]]) -> Iterator[Plot]:
    """The plots that bear on the verdict: each incident's, whatever was lost, and with no incident the ratios."""
    for incident in verdict.incidents(flight)[:MAX_LEADING_PLOTS]:
        yield from _of_incident(flight, incident, own)
    for gap in flight.untested:
        source = flight.statuses[gap["node"]].sources.get(gap["subject"])
        if source and source.lost_since is not None:
            yield from _about(own[gap["node"]], "innovation", gap["subject"])
    if not flight.incidents:
        yield from (plot for node in flight.ranked[:4] for plot in own[node] if plot.kind == "ratio")


def _of_incident(flight: Flight, incident: Json, own: dict[str, list[Plot]]) -> Iterator[Plot]:
    """The culprit or the suspects, with the filters side by side; then the ratios; then the other symptoms."""
    alarms = flight.symptoms(incident)
    node, axes = alarms[0]["node"], {alarm["subject"]: alarm["axis"] for alarm in reversed(alarms)}
    subjects = list(dict.fromkeys(alarm["subject"] for alarm in alarms))
    nodes = sorted(flight.vehicle_nodes(incident), key=lambda name: name not in {alarm["node"] for alarm in alarms})
    first = subjects[:1]
    if culprit := incident["culprit"]:
        node = incident["suspects"][0]["node"] or node
        axes[culprit] = incident["suspects"][0]["axis"] or axes.get(culprit)
        kin = [key.subject for key in flight.history.nodes[node].series if part(key.subject) == part(culprit)]
        tallies = flight.history.nodes[node].node.tallies().items()
        peaks = {name: max((t.max_ratio for (s, _), t in tallies if s == name), default=0) for name in {culprit, *kin}}
        first = sorted(peaks, key=lambda name: (-peaks[name], name))

    def evidence(subject: str) -> Iterator[Plot]:
        at = next((alarm["node"] for alarm in alarms if alarm["subject"] == subject), node)
        yield from _about(own[at], "innovation", subject)
        for plot in _about(own[at], "estimate", subject):
            if axes.get(subject) in (None, plot.lines[0].key.axis):
                yield from _side_by_side(flight, nodes, plot)
                yield plot
        yield from _about(own[at], "difference", subject)

    # A culprit that never alarmed was named by what it did to the others, so that comes first.
    lead = [first[0], subjects[0]] if first[0] in subjects else [subjects[0], first[0]]
    order = list(dict.fromkeys([*lead, *first, *subjects]))
    ratios = [
        Line(f"{name}/{subject}" if len(nodes) > 1 else subject, name, Key("ratio", subject), series, 1.0)
        for subject in order
        for name in nodes
        if any((a["node"], a["subject"]) == (name, subject) for a in alarms) or (name == node and subject in first)
        if (series := flight.history.nodes[name].series.get(Key("ratio", subject)))
    ]
    yield from (plot for subject in lead for plot in evidence(subject))
    yield _ratios("Test ratios of the parts concerned", ratios[: len(COLOURS)])
    yield from (plot for subject in order for plot in evidence(subject))


def _about(plots: list[Plot], kind: str, subject: str) -> list[Plot]:
    return [plot for plot in plots if plot.kind == kind and plot.lines[0].key.subject == subject]


def _side_by_side(flight: Flight, nodes: list[str], plot: Plot) -> Iterator[Plot]:
    """One estimate in each of a vehicle's filters, labelled with the devices in which they differ."""
    _, _, key, _, scale = plot.lines[0]
    found = {name: series for name in nodes if (series := flight.history.nodes[name].series.get(key))}
    devices = {name: flight.models[name].devices for name in list(found)[: len(COLOURS)]}
    kinds = dict.fromkeys(kind for own in devices.values() for kind in own)
    differing = [kind for kind in kinds if len({own.get(kind) for own in devices.values()}) > 1]
    lines = []
    for name, own in devices.items():
        uses = ", ".join(f"{kind} {own[kind]}" for kind in differing if kind in own and kind != "accelerometer")
        lines.append(Line(f"{name} ({uses})" if uses else name, name, key, found[name], scale))
    if len(lines) > 1:
        hint = "Filters that share a faulty part move together. Those without it stay put."
        yield Plot("siblings", f"Estimated bias of {key.axis} in each filter", plot.unit, hint, lines)


def _of_node(flight: Flight, node: str) -> Iterator[Plot]:
    past, prefix = flight.history.nodes[node], f"{node}: " if len(flight.history.nodes) > 1 else ""
    groups: dict[str, dict[str, list[Line]]] = {kind: {} for kind in ("ratio", "estimate", "difference", "innovation")}
    for key, series in past.series.items():
        if key.kind in groups and len(series):
            scale = 1.0 if key.kind == "ratio" else past.units.get(key.subject, (None, 1.0))[1]
            advisory = "" if key.subject in past.node.alarming else " (advisory)"
            line = Line(key.axis or key.subject + advisory, node, key, series, scale)
            groups[key.kind].setdefault("" if key.kind == "ratio" else key.subject, []).append(line)
    sensors = flight.statuses[node].sensors  # In one order, so that like filters get like colours.
    ratios = sorted(groups["ratio"].get("", []), key=lambda line: (line.key.subject not in sensors, line.label))
    for lines in _split_evenly(ratios, len(COLOURS)):
        yield _ratios(f"{prefix}Test ratios", lines)
    for subject, lines in groups["estimate"].items():
        hint = "The band is where the estimate may be with no failure. Outside it, the test is sure to exceed."
        for line in lines:
            name = line.label if line.label.startswith(subject) else f"{subject}, {line.label}"
            yield Plot("estimate", f"{prefix}Estimated bias of {name}", past.units[subject][0], hint, [line])
    for subject, lines in groups["difference"].items():
        hint = "A real drift moves this. A bad aid that drags the estimate does not."
        title = f"{prefix}Raw reading of {subject}, minus an independent one"
        yield Plot("difference", title, past.units.get(subject, (None,))[0], hint, lines)
    for subject, channels in groups["innovation"].items():
        source = flight.models[node].sources.get(subject)
        limited = source and source.limit and not past.node.sent(subject).sigma.max() > 0
        hint = "The band is its limit." if limited else f"The band is ±{BAND_SIGMAS}σ, as the filter expects."  # noqa: RUF001
        for lines in _split_evenly(channels, 3):
            yield Plot("innovation", f"{prefix}Innovations of {parts([subject])}", past.units[subject][0], hint, lines)


def _ratios(title: str, lines: list[Line]) -> Plot:
    hint = "Each part's highest test statistic over its threshold. It alarms if it stays above the line at 1."
    return Plot("ratio", title, None, hint, lines)


def _split_evenly(lines: list[Line], most: int) -> list[list[Line]]:
    """Shares the lines among as few plots as will hold them."""
    plots = -(-len(lines) // most)
    bounds = [len(lines) * k // plots for k in range(plots + 1)] if lines else []
    return [lines[start:end] for start, end in itertools.pairwise(bounds)]


def data(flight: Flight, made: PlotLayout) -> list[Json]:
    """For each plot: its lines, each as stretches of columns."""
    plots = made.plots()
    sizes = sorted(len(line.series) for plot in plots for line in plot.lines)
    left, most = MAX_POINTS, MAX_POINTS
    for k, size in enumerate(sizes):  # Short lines leave their share to the long ones.
        most = left // (len(sizes) - k)
        left -= min(size, most)
    return [
        {
            "kind": plot.kind,
            "unit": plot.unit,
            "nodes": sorted({line.node for line in plot.lines}),
            "lines": [
                {"label": label, "colour": colour, "stretches": _stretches(flight, plot, line, most)}
                for line, (label, colour) in zip(plot.lines, plot.key, strict=True)
            ],
        }
        for plot in plots
    ]


def _stretches(flight: Flight, plot: Plot, line: Line, most: int) -> list[Json]:
    names = ("y", "low", "high") if plot.kind in ("estimate", "innovation") else ("y",)
    return [
        {"t": [round(flight.clock.place(t, line.node), 4) for t in rows[:, 0].tolist()]}
        | {name: _rounded(rows[:, 1 + i], line.scale) for i, name in enumerate(names)}
        for rows in line.series.stretches(most)
    ]


def _rounded(values: Array, scale: float) -> list[float | None]:
    """Scaled values to five digits, with None for NaN."""
    return [float(f"{v:.5g}") if v == v else None for v in (np.clip(values, -MAX_VALUE, MAX_VALUE) * scale).tolist()]
