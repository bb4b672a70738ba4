"""All the nodes, and the door through which every message reaches one. The service and replay both use it."""

import itertools
from typing import Any

from pydantic import ValidationError

from navwatch.errors import explain
from navwatch_protocol import codec
from navwatch_protocol.messages import Command
from navwatch_protocol.model import Model
from navwatch_protocol.topics import check_name

from . import blame
from .config import OverLimitError
from .kernels.nesting import nesting
from .models import Rules, unknown_keys
from .node import Node, Outputs
from .plan import Plan

NOTHING_NEW = object()


class Fleet:
    """No method raises on account of a message. A payload is bytes, or what JSON bytes would decode to."""

    def __init__(self, rules: Rules | None = None, outputs: Outputs | None = None) -> None:
        self.rules, self.outputs = rules or Rules(), outputs or Outputs()
        self.nodes: dict[str, Node] = {}
        self.strays = {"bad_name": 0, "limit": 0}
        """Messages that could not be given a node, by reason."""
        self.seqs: dict[str, int] = {}
        """The last alarm seq of nodes that are not here now, so that it goes on rising if they come back."""
        self.least_seq = 0
        self._vehicles: dict[str, dict[str, Node]] = {}

    def node(self, name: str) -> Node | None:
        """The node of that name, made if need be; None if the name is bad or there are too many."""
        if node := self.nodes.get(name):
            return node
        try:
            check_name(name, "topic: the node name")
            self.rules.limits.check("nodes", len(self.nodes) + 1, f"topic: with {name}, the number of nodes")
        except ValueError as error:
            reason = "limit" if isinstance(error, OverLimitError) else "bad_name"
            self.strays[reason] += 1
            self.outputs.problem("", reason, str(error))
            return None
        node = self.nodes[name] = Node(name, self.outputs, lambda: self.suspect_devices(name))
        node.book.seq = max(self.seqs.pop(name, 0), self.least_seq)
        return node

    def receive(self, name: str, kind: str, payload: Any) -> None:
        """Handle any message on the spot, thresholds included."""
        if kind not in ("model", "epoch", "command") or (node := self.node(name)) is None:
            return
        if node.state is None and kind != "model" and node.model_problem is None and self.rules.stands_alone(name):
            self.install(node, None, self.prepare(name, None))
        if kind == "epoch":
            self.take_epochs(node, payload)
        elif kind == "command":
            self.take_command(node, payload)
        elif (published := self.new_model(node, payload)) is not NOTHING_NEW:
            self.install(node, published, self.prepare(name, published))

    def take_epochs(self, node: Node, payload: Any) -> None:
        limits = self.rules.limits
        try:
            if type(payload) is bytes:
                payload = self._decode(payload, batches=True)
            if type(payload) is codec.Batch:
                limits.check("batch", payload.n, "the number of epochs in the message")
            elif type(payload) is list:
                limits.check("batch", len(payload), "the number of epochs in the message")
        except ValueError as error:
            return node.refuse(_reason(error, "malformed"), f"epoch: {error}")
        if type(payload) is codec.Batch:
            node.take_batch(payload)
        elif type(payload) is list:
            for epoch in payload:
                node.take_epoch(epoch)
        else:
            node.take_epoch(payload)

    def take_command(self, node: Node, payload: Any) -> None:
        try:
            node.command(Command.model_validate(self._decode(payload) if type(payload) is bytes else payload))
        except ValueError as error:
            node.complain("command", f"command: {explain(error) if isinstance(error, ValidationError) else error}")

    def new_model(self, node: Node, payload: Any) -> Any:
        """The decoded model message, or NOTHING_NEW if there is nothing to do about it."""
        try:
            published = self._decode(payload) if type(payload) is bytes else payload
            if published is None:
                raise ValueError("a model must be a JSON object")
        except ValueError as error:
            self.install(node, None, error)
            return NOTHING_NEW
        return NOTHING_NEW if node.state and published == node.published and not node.model_problem else published

    def prepare(self, name: str, published: Any) -> Plan | ValueError:
        """The slow part of taking a model. It changes nothing, so it may run in another thread."""
        try:
            return self.rules.plan(name, published)
        except ValueError as error:
            return error

    def install(self, node: Node, published: Any, plan: Plan | ValueError, saved: dict[str, Any] | None = None) -> None:
        """A refused model leaves the node on the one that it had."""
        if isinstance(plan, ValueError):
            node.model_problem = str(plan)
            return node.complain(_reason(plan, "model"), f"model: {plan}")
        node.ignored = list(itertools.islice(unknown_keys(Model, published), 5))
        for sentence in node.ignored:
            self.outputs.problem(node.name, "ignored", f"model: {sentence}")
        for subject in self.rules.unmatched(node.name, published):
            self.outputs.problem(node.name, "ignored", f"settings: the node's model has no subject {subject!r}")
        node.published, node.model_problem = published, None
        if node.state is None or node.state.plan is not plan:
            self._leave_vehicle(node)
            node.install(plan, saved)
            if plan.model.vehicle:
                self._vehicles.setdefault(plan.model.vehicle, {})[node.name] = node

    def remove(self, node: Node) -> None:
        for alarm in node.book.active():
            node.book.clear(alarm.subject, node.t, "the node was removed", acknowledged=True)
        self._leave_vehicle(node)
        del self.nodes[node.name]
        if node.book.seq:
            self.seqs[node.name] = node.book.seq

    def suspect_devices(self, name: str) -> dict[str, str]:
        """Among the filters on a node's vehicle, the devices that the alarmed ones share and the quiet ones lack.

        A filter that is not being tested, or is close to an alarm itself, vouches for nothing.
        """
        state = self.nodes[name].state
        alarmed, quiet = [], []
        for node in self._vehicles.get(state.plan.model.vehicle or "", {}).values() if state else ():
            kinds = {alarm.kind for alarm in node.book.active()}
            if node.state and kinds & {"drift", "innovation"}:
                alarmed.append(node.state.plan.model.devices)
            elif node.state and node.epochs and not kinds and node.state.is_calm():
                quiet.append(node.state.plan.model.devices)
        return blame.shared_devices(list(alarmed), list(quiet))

    def _leave_vehicle(self, node: Node) -> None:
        if node.state and (vehicle := node.state.plan.model.vehicle) in self._vehicles:
            self._vehicles[vehicle].pop(node.name, None)
            if not self._vehicles[vehicle]:
                del self._vehicles[vehicle]

    def _decode(self, payload: bytes, *, batches: bool = False) -> Any:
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
