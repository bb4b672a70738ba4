"""One vehicle's incident: when it opens, when it is published again, and when it closes."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

from navwatch.monitor.alarms.book import STATISTICAL, IncidentSummary, IncidentTie, began, timestamp
from navwatch.monitor.node import Node, Outputs
from navwatch.monitor.node_runtime import NodeRuntime
from navwatch_protocol.messages import Alarm, Incident, Suspect, Symptom
from navwatch_protocol.topics import vehicle_name

from . import cross_filter, wording
from .posterior import weigh
from .second_fault import SecondFault, late_drifts
from .verdict import AlarmedFilter, Verdict, decide

MAX_ALARMED_FILTERS = 8  # that one review weighs, however large the vehicle
MAX_VISITED_NODES = 32  # that one review looks through for quiet filters
MAX_SYMPTOMS = 64  # alarms that an incident lists
UNNAMED_REVIEWS = 12  # with no culprit, the next review comes after the newest alarm's age over this
NAMED_REVIEWS = 3  # the same, once there is a culprit
MAX_REVIEW_EPOCHS = 500  # the longest wait between reviews
NEWS_SIZE_FACTOR = 4 / 3  # the incident is published again when its fault's size changes by this factor
REOPEN_FIT_SHARE = 0.5  # see `Vehicle._has_recurred`


@dataclass
class IncidentLedger:
    """What outlasts a vehicle's nodes."""

    incidents: dict[str, Incident]  # by vehicle, the last that was published
    least_seq: int = 0  # a new incident's seq starts above this


class Vehicle(IncidentTie):
    def __init__(self, name: str, outputs: Outputs, ledger: IncidentLedger) -> None:
        self.name, self._outputs, self._ledger = name, outputs, ledger
        self.nodes: dict[str, Node] = {}
        self._alarmed: dict[str, Node] = {}  # the nodes with a drift or innovation alarm
        self._reviewed: Incident | None = None  # the incident as last reviewed, which may not have been published
        self._second_fault = SecondFault()
        self._devices: dict[str, str] = {}  # from `_suspect_devices`
        self._fit_at_close: dict[str, float] | None = None  # by node, the best fit when an incident closed of itself

    @property
    def incident(self) -> Incident | None:
        published = self._ledger.incidents.get(self.name)
        if published and (self._reviewed is None or self._reviewed.seq < published.seq):
            return published
        return self._reviewed

    def join(self, node: Node) -> None:
        self.nodes[node.name], node.book.incident_tie = node, self
        self._track_alarms(node)

    def leave(self, node: Node) -> None:
        del self.nodes[node.name]
        if self._alarmed.pop(node.name, None) and not self._alarmed and (last := self.incident) and last.active:
            self._close(last, by_operator=True)
            self._publish(self._reviewed or last, node)

    def incident_seq(self) -> int:
        return incident.seq if (incident := self.incident) else 0

    def open_incident(self, idle: float) -> Incident | None:
        if not ((incident := self.incident) and incident.active):
            return None
        if (runtime := self._reporting_filter(incident)) is None:
            return incident
        return incident.model_copy(update={"message": wording.describe_open(incident, runtime, idle)})

    def _reporting_filter(self, incident: Incident) -> NodeRuntime | None:
        """The filter on whose clock, and in whose units, the incident is told."""
        node = self.nodes.get(incident.suspects[0].node or "") if incident.suspects else None
        return node.runtime if node and node.epochs else None

    def summary(self) -> IncidentSummary:
        incident = self.incident
        if not (incident and incident.active):
            return super().summary()
        return IncidentSummary(incident.culprit, incident.reason, incident.cleared, self._devices)

    @contextlib.contextmanager
    def reviewing(self, name: str, *, by_operator: bool = False) -> Iterator[None]:
        """Update the verdict on entry and publish it on exit, so that alarms published in between carry it."""
        node = self.nodes[name]
        self._track_alarms(node)
        last = self.incident
        if self._alarmed:
            self._review(node, last)
        elif last and last.active:
            self._close(last, by_operator=by_operator)
        yield
        if (now := self.incident) and _is_news(now, self._ledger.incidents.get(self.name)):
            self._publish(now, node)

    def _track_alarms(self, node: Node) -> None:
        if _symptoms(node):
            self._alarmed[node.name] = node
        else:
            self._alarmed.pop(node.name, None)

    def _review(self, node: Node, last: Incident | None) -> None:
        nodes = [one for one in itertools.islice(self._alarmed.values(), MAX_ALARMED_FILTERS) if one.runtime]
        nodes = [one for one in nodes if all(one.kind(alarm.subject) == alarm.kind for alarm in _symptoms(one))]
        if not nodes:  # They have no model yet, or a new one for which their alarms are being cleared.
            return
        if not (last and (last.active or self._has_recurred(node, last))):
            last = self._open(node, last)
        filters = [_alarmed_filter(one, one.runtime) for one in nodes if one.runtime]
        others = [one for one in itertools.islice(self.nodes.values(), MAX_VISITED_NODES) if not one.book.active()]
        quiet = [one.runtime for one in others if one.runtime and one.epochs and one.runtime.is_calm()]
        symptoms = [Symptom(node=one.name, subject=a.subject) for one in [*nodes, node] for a in _symptoms(one)]
        listed = list({(s.node, s.subject): s for s in [*last.alarms, *symptoms]}.values())[:MAX_SYMPTOMS]
        now = last.model_copy(update={"active": True, "alarms": listed})
        self._reviewed = now = self._with_verdict(now, decide(last, filters, quiet), filters)
        self._devices = _suspect_devices(filters, quiet, now.cleared)
        now.message = wording.describe_open(now, self._reporting_filter(now) or filters[0].runtime)
        if node.runtime and (alarms := _symptoms(node)):
            epochs = (node.runtime.clock.t - max(alarm.since or 0.0 for alarm in alarms)) / node.runtime.period
            wait = epochs / (NAMED_REVIEWS if now.culprit else UNNAMED_REVIEWS)
            node.runtime.state.review = 1 + int(min(max(wait, 1), MAX_REVIEW_EPOCHS))

    def _with_verdict(self, incident: Incident, verdict: Verdict, filters: list[AlarmedFilter]) -> Incident:
        """Enter the verdict, and clear the subjects that the culprit explains, except those of its own device."""
        culprit, suspects, device_kind = verdict.culprit, verdict.suspects, filters[0].runtime.device_kind
        alarmed = list(dict.fromkeys(symptom.subject for symptom in incident.alarms))
        cleared = [name for name in alarmed if name in verdict.sound]
        if culprit:
            others = [name for name in alarmed if device_kind(name) != device_kind(culprit) and name not in cleared]
            doubts = self._second_fault.doubted(filters, culprit, incident.since or 0.0)
            doubted = [name for name in others if name in doubts]
            doubts |= late_drifts(filters, culprit, incident.since or 0.0)
            cleared += [name for name in others if name not in doubts]
            suspects = [s for s in suspects if s.subject == culprit or (s.probability and s.subject not in doubted)]
            suspects += [Suspect(subject=name) for name in doubted]
        verdicts = {"culprit": culprit, "reason": verdict.reason, "suspects": suspects, "cleared": cleared}
        return incident.model_copy(update=verdicts)

    def _has_recurred(self, node: Node, last: Incident) -> bool:
        """Whether new alarms come from the fault of the last incident, which has closed.

        Heuristic: they do if that fault's fit has since gained REOPEN_FIT_SHARE of the fit of the best new fault.
        With no signatures, they do if one of them began before it closed.
        """
        if self._fit_at_close is None or node.runtime is None or last.t is None:
            return False
        since = weigh(node.runtime, node.name, node.runtime.state.closed)
        whole = weigh(node.runtime, node.name, node.runtime.state.earliest)
        if whole and node.name in self._fit_at_close:
            return whole.best - self._fit_at_close[node.name] >= REOPEN_FIT_SHARE * (since.best if since else 0.0)
        return any(began(alarm) <= last.t for alarm in _symptoms(node))

    def _open(self, node: Node, last: Incident | None) -> Incident:
        for one in itertools.islice(self.nodes.values(), MAX_VISITED_NODES):
            if one.runtime:
                one.runtime.state.earliest = one.runtime.state.closed
        self._second_fault, seq = SecondFault(), max(last.seq if last else 0, self._ledger.least_seq)
        opened = {"id": f"{vehicle_name(self.name)}-{seq + 1}", "t": node.t, "since": node.t, "active": True}
        return blank_incident(self.name, seq).model_copy(update=opened)

    def _close(self, last: Incident, *, by_operator: bool) -> None:
        self._reviewed = last.model_copy(update={"active": False, "message": wording.describe_closed(last)})
        fits = {}
        for name in {symptom.node for symptom in last.alarms} & self.nodes.keys():
            if runtime := self.nodes[name].runtime:
                runtime.state.closed = runtime.clock.t
                if posterior := weigh(runtime, name, runtime.state.earliest):
                    fits[name] = posterior.best
        self._fit_at_close = None if by_operator else fits

    def _publish(self, incident: Incident, node: Node) -> None:
        now = self._outputs.now()
        stamp = {"seq": incident.seq + 1, "t": node.t, "time": None if now is None else timestamp(now)}
        self._ledger.incidents[self.name] = self._reviewed = published = incident.model_copy(update=stamp)
        self._outputs.incident(published)


def blank_incident(vehicle: str, seq: int) -> Incident:
    """A closed incident that says nothing but its seq."""
    return Incident(
        id="", vehicle=vehicle, seq=seq, t=None, active=False, culprit=None, suspects=[], alarms=[], message=""
    )


def _symptoms(node: Node) -> list[Alarm]:
    return [alarm for alarm in node.book.active() if alarm.kind in STATISTICAL]


def _alarmed_filter(node: Node, runtime: NodeRuntime) -> AlarmedFilter:
    """The filter gets no posterior if a source in alarm has no signature, since that could not be weighed."""
    alarms = _symptoms(node)
    complete = all(runtime.is_weighed(alarm.subject) for alarm in alarms)
    posterior = weigh(runtime, node.name, runtime.state.earliest) if complete else None
    return AlarmedFilter(node.name, runtime, alarms, posterior)


def _suspect_devices(filters: list[AlarmedFilter], quiet: list[NodeRuntime], cleared: list[str]) -> dict[str, str]:
    """The devices that only the alarmed filters use. A quiet filter counts if it tests the subjects in alarm."""
    subjects = {alarm.subject for one in filters for alarm in one.alarms}
    vouching = [runtime.plan.model.devices for runtime in quiet if subjects <= runtime.plan.alarming]
    shared = cross_filter.shared_devices([one.runtime.plan.model.devices for one in filters], vouching)
    return {kind: device for kind, device in shared.items() if kind not in map(filters[0].runtime.device_kind, cleared)}


def _is_news(now: Incident, published: Incident | None) -> bool:
    keys = "id", "active", "culprit", "alarms", "cleared"
    if published is None or any(getattr(now, key) != getattr(published, key) for key in keys):
        return True
    size, was = (incident.suspects[0].size if incident.culprit else None for incident in (now, published))
    if not (size and was):
        return bool(size) and not was
    return size / was < 0 or abs(math.log(size / was)) >= math.log(NEWS_SIZE_FACTOR)
