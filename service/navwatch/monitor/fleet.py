"""All the nodes, and the one way in for their messages. The service, replay and the Python interface share it."""

import itertools
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from pydantic import ValidationError

from navwatch.errors import explain
from navwatch_protocol import Alarm, Command, Incident, Model, codec
from navwatch_protocol.topics import check_name

from .incidents.vehicle import IncidentLedger, Vehicle, blank_incident
from .intake.nesting import nesting
from .node import Node, Outputs
from .planning.config import OverLimitError
from .planning.plan import Plan
from .planning.rules import Rules, unknown_keys
from .view import NodeView

__all__ = ["NOTHING_NEW", "Fleet", "Outputs", "blank_incident"]

NOTHING_NEW = object()  # in place of a model message that needs no new plan


class Fleet:
    """Takes each message to its node, and groups the nodes into vehicles. A bad message is counted, and never raises.

    A payload is bytes, or what JSON bytes would decode to. A node is given by its name. Apart from `node` and
    `receive`, methods need it to be among `nodes` already.
    """

    def __init__(self, rules: Rules | None = None, outputs: Outputs | None = None) -> None:
        self.rules, self.outputs = rules or Rules(), outputs or Outputs()
        self._nodes: dict[str, Node] = {}
        self._views: dict[str, NodeView] = {}
        self.nodes: Mapping[str, NodeView] = MappingProxyType(self._views)
        self.strays = {"bad_name": 0, "limit": 0}  # messages that could not be given a node, by reason
        self.seqs: dict[str, int] = {}  # the last alarm seq of each removed node, to count on from if it comes back
        self.ledger = IncidentLedger({})  # it also has the seq from which new nodes count on
        self.incidents: Mapping[str, Incident] = MappingProxyType(self.ledger.incidents)  # each vehicle's last message
        self._vehicles: dict[str, Vehicle] = {}
        self._vehicle_of: dict[str, Vehicle] = {}  # by the name of a node

    def node(self, name: str) -> NodeView | None:
        """The node of that name, made if need be; None if the name is bad or there are too many."""
        if view := self._views.get(name):
            return view
        try:
            check_name(name, "topic: the node name")
            self.rules.limits.check("nodes", len(self._nodes) + 1, f"topic: with {name}, the number of nodes")
        except ValueError as error:
            reason = _reason(error, "bad_name")
            self.strays[reason] += 1
            self.outputs.problem("", reason, str(error))
            return None
        node = self._nodes[name] = Node(name, self.outputs)
        self._join(node, name)
        node.book.seq = max(self.seqs.pop(name, 0), self.ledger.least_seq)
        view = self._views[name] = NodeView(node)
        return view

    def receive(self, name: str, kind: str, payload: Any) -> None:
        """Handle any message on the spot, thresholds included."""
        if kind not in ("epoch", "model", "command") or not (name in self._nodes or self.node(name)):
            return
        node = self._nodes[name]
        if node.runtime is None and kind != "model" and node.model_problem is None and self.rules.stands_alone(name):
            self.install(name, None, self.prepare(name, None))
        if kind == "epoch":
            self.take_epochs(name, payload)
        elif kind == "command":
            self.take_command(name, payload)
        elif (published := self.new_model(name, payload)) is not NOTHING_NEW:
            self.install(name, published, self.prepare(name, published))

    def take_epochs(self, name: str, payload: Any) -> None:
        node, limits = self._nodes[name], self.rules.limits
        node.off = False
        try:
            payload = self.decode(payload, batches=True)
            if type(payload) in (codec.Batch, list):
                count = len(payload) if type(payload) is list else payload.n
                limits.check("batch", count, "the number of epochs in the message")
        except ValueError as error:
            return node.refuse(_reason(error, "malformed"), f"epoch: {error}")
        if type(payload) is codec.Batch:
            node.take_batch(payload)
        else:
            for epoch in payload if type(payload) is list else (payload,):
                node.take_epoch(epoch)
        if (now := self.outputs.now()) is not None:
            node.note_arrival(now)

    def take_command(self, name: str, payload: Any) -> None:
        """Decode a command message and `obey` it. One that is refused is counted as a problem."""
        try:
            self.obey(name, Command.model_validate(self.decode(payload)))
        except ValueError as error:
            cause = explain(error) if isinstance(error, ValidationError) else error
            self.complain(name, "command", f"command: {cause}")

    def obey(self, name: str, command: Command) -> None:
        """Carry out an operator's command. Raises ValueError if it does not apply."""
        self._nodes[name].command(command)

    def switch_off(self, name: str) -> None:
        self._nodes[name].off = True

    def new_model(self, name: str, payload: Any) -> Any:
        """The decoded model message, or NOTHING_NEW if there is nothing to do about it."""
        node = self._nodes[name]
        try:
            if (published := self.decode(payload)) is None:
                raise ValueError("a model must be a JSON object")
        except ValueError as error:
            self.install(name, None, error)
            return NOTHING_NEW
        return NOTHING_NEW if node.runtime and published == node.published and not node.model_problem else published

    def prepare(self, name: str, published: Any) -> Plan | ValueError:
        """Plan a model, or return why not. This is slow but changes nothing, so it may run in another thread."""
        try:
            return self.rules.plan(name, published)
        except ValueError as error:
            return error

    def install(self, name: str, published: Any, plan: Plan | ValueError, saved: dict[str, Any] | None = None) -> None:
        """Start a node on what `prepare` gave, from a checkpoint if `saved`. A refusal leaves it on its old model."""
        node = self._nodes[name]
        if isinstance(plan, ValueError):
            node.model_problem = str(plan)
            return node.complain(_reason(plan, "model"), f"model: {plan}")
        node.ignored = list(itertools.islice(unknown_keys(Model, published), 5))
        for sentence in node.ignored:
            self.outputs.problem(node.name, "ignored", f"model: {sentence}")
        for sentence in self.rules.unmatched(node.name, published):
            self.outputs.problem(node.name, "unmatched", sentence)
        node.published, node.model_problem = published, None
        if node.runtime is None or node.runtime.plan is not plan or saved:
            self._join(node, plan.model.vehicle or name)
            node.install(plan, saved)

    def remove(self, name: str) -> None:
        node = self._nodes[name]
        for alarm in node.book.active():
            node.book.clear(alarm.subject, node.t, "the node was removed", acknowledged=True)
        self._leave(node)
        del self._nodes[name], self._views[name]
        if node.book.seq:
            self.seqs[name] = node.book.seq

    def refuse(self, name: str, reason: str, text: str) -> None:
        """Count an epoch message of which nothing could be used."""
        self._nodes[name].refuse(reason, text)

    def complain(self, name: str, reason: str, text: str) -> None:
        self._nodes[name].complain(reason, text)

    def count_message(self, name: str, kind: str) -> None:
        self._nodes[name].messages[kind] += 1

    def count_shed(self, name: str) -> None:
        self._nodes[name].shed += 1

    def adopt(self, alarm: Alarm) -> bool:
        """Take over an alarm event of an earlier run, unless a later one is known. Returns whether it was taken."""
        node = self._nodes[alarm.node]
        if adopted := node.book.adopt(alarm):
            node.follow_book()
            self._vehicle_of[node.name].join(node)
        return adopted

    def adopt_incident(self, incident: Incident) -> bool:
        """As `adopt`, for an incident message. Its vehicle need have no node yet."""
        known = self.ledger.incidents.get(incident.vehicle)
        if adopted := known is None or known.seq < incident.seq:
            self.ledger.incidents[incident.vehicle] = incident
        return adopted

    def raise_link(self, name: str, message: str) -> None:
        node = self._nodes[name]
        node.book.raise_all(node.t, [("link", "link", {"message": message, "onset": node.t})])

    def clear_link(self, name: str) -> None:
        node = self._nodes[name]
        node.book.clear("link", node.t, "epochs are arriving again")

    def end_shelves(self, name: str, now: float) -> None:
        node = self._nodes[name]
        node.book.end_shelves(node.t, now)

    def rotate_peaks(self, name: str) -> None:
        """Begin a new period for the peaks in the status, which cover this one and the last."""
        runtime = self._nodes[name].runtime
        for _, _, test in runtime.all_tests() if runtime else ():
            test.old_peak, test.peak = test.peak, 0.0

    def take_plot_peaks(self, name: str) -> dict[tuple[str, str], float]:
        """The highest ratios since they were last taken, by subject and test."""
        runtime, peaks = self._nodes[name].runtime, {}
        for subject, test, record in runtime.all_tests() if runtime else ():
            peaks[subject, test], record.plot_peak = record.plot_peak, 0.0
        return peaks

    def _join(self, node: Node, vehicle: str) -> None:
        """Put a node on a vehicle, taking it off any other."""
        if node.name in self._vehicle_of and self._vehicle_of[node.name].name != vehicle:
            self._leave(node)
        if vehicle not in self._vehicles:
            self._vehicles[vehicle] = Vehicle(vehicle, self.outputs, self.ledger)
        self._vehicle_of[node.name] = self._vehicles[vehicle]
        self._vehicle_of[node.name].join(node)

    def _leave(self, node: Node) -> None:
        vehicle = self._vehicle_of.pop(node.name)
        vehicle.leave(node)
        if not vehicle.nodes:
            del self._vehicles[vehicle.name]

    def decode(self, payload: Any, *, batches: bool = False) -> Any:
        """Decode a payload that is still bytes. Raises ValueError if it is malformed or over a limit."""
        if type(payload) is not bytes:
            return payload
        limits = self.rules.limits
        if len(payload) > limits.payload_bytes:
            limits.check("payload_bytes", len(payload), "the size of the payload in bytes")
        if batches and codec.is_batch(payload):
            return codec.decode_batch(payload)
        if (depth := nesting(payload)) > limits.nesting:
            limits.check("nesting", depth, "the depth of nesting")
        try:
            return codec.decode_json(payload)
        except ValueError as error:
            raise ValueError(f"not valid JSON: {error}") from None


def _reason(error: ValueError, otherwise: str) -> str:
    return "limit" if isinstance(error, OverLimitError) else otherwise
