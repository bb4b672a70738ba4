"""All that is known of one replayed log."""

import itertools
from dataclasses import dataclass, field
from functools import cached_property

from navwatch.monitor.view import Json
from navwatch_protocol import Model, Status

from .history import FlightHistory, Mark
from .times import TimeAxis


@dataclass
class Flight:
    name: str
    history: FlightHistory
    warnings: list[str]  # the reader's
    events: list[Json] = field(default_factory=list)  # every alarm message
    incidents: list[Json] = field(default_factory=list)  # the last verdict of each, with its end's `t` and `active`
    untested: list[Json] = field(default_factory=list)  # each node and subject that was not fully tested, and why
    refusal: str = ""  # why it could not be tested

    @cached_property
    def raised(self) -> list[Json]:
        return [event for event in self.events if event["event"] == "raised"]

    @cached_property
    def statuses(self) -> dict[str, Status]:
        return {name: past.node.status() for name, past in self.history.nodes.items()}

    @cached_property
    def models(self) -> dict[str, Model]:
        return {name: model for name, past in self.history.nodes.items() if (model := past.node.model)}

    @cached_property
    def marks(self) -> list[Mark]:
        return sorted(self.history.marks, key=lambda mark: mark.t)

    @cached_property
    def spans(self) -> dict[str, list[tuple[float, float]]]:
        """By node, the times over which it had epochs."""
        return {name: spans for name, past in self.history.nodes.items() if (spans := past.epochs.spans())}

    @cached_property
    def stepped(self) -> list[str]:
        """The nodes whose time went back."""
        return [name for name, spans in self.spans.items() if any(b[0] < a[1] for a, b in itertools.pairwise(spans))]

    @cached_property
    def peaks(self) -> dict[str, float]:
        """By node, the highest ratio of its tests that can alarm."""
        peaks = {}
        for name, past in self.history.nodes.items():
            roles, tallies = past.node.roles, past.node.tallies().items()
            peaks[name] = max((tally.max_ratio for (s, test), tally in tallies if roles[s][test] == "alarm"), default=0)
        return peaks

    @cached_property
    def ranked(self) -> list[str]:
        """The nodes, those that alarmed first, and then, if there are many, those that came nearest to it."""
        alarmed = dict.fromkeys(alarm["node"] for alarm in self.raised)
        quiet = sorted(name for name in self.history.nodes if name not in alarmed)
        return [*alarmed, *(sorted(quiet, key=lambda name: -self.peaks[name]) if len(quiet) > 8 else quiet)]

    @cached_property
    def clock(self) -> TimeAxis:
        extents = {name: [t for span in self.spans[name] for t in span] for name in self.ranked if name in self.spans}
        return TimeAxis({name: (min(times), max(times)) for name, times in extents.items()}, self.marks)

    def symptoms(self, incident: Json) -> list[Json]:
        """The alarms that were raised in an incident."""
        listed = {(symptom["node"], symptom["subject"]) for symptom in incident["alarms"]}
        of_vehicle = [other for other in self.incidents if other["vehicle"] == incident["vehicle"]]
        later = [other["since"] for other in of_vehicle if other["seq"] > incident["seq"]]
        own = [alarm for alarm in self.raised if (alarm["node"], alarm["subject"]) in listed]
        return [alarm for alarm in own if incident["since"] <= alarm["t"] < min(later, default=float("inf"))] or own

    def vehicle_nodes(self, incident: Json) -> list[str]:
        """The nodes of an incident's vehicle."""
        return [name for name, model in self.models.items() if (model.vehicle or name) == incident["vehicle"]]
