"""From a node's model message and the settings about it to a plan."""

import json
import typing
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakValueDictionary

from pydantic import BaseModel, ValidationError

from navwatch.errors import explain, suggest
from navwatch.monitor.checks.schedule import Schedule
from navwatch.monitor.intake.input_coercion import plain_model
from navwatch.monitor.thresholds.parameters import Parameters
from navwatch_protocol.model import Model

from .config import Detection, Limits
from .plan import Plan


@dataclass(frozen=True)
class Rules:
    """All that the monitor takes from the settings."""

    detection: Detection = field(default_factory=Detection)
    limits: Limits = field(default_factory=Limits)
    nodes: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # by node: a model, or changes to its own
    schedules: Mapping[str, Schedule] = field(default_factory=dict)  # by node: pinned CR2 thresholds
    parameters: Parameters = field(default_factory=Parameters)  # of learning; only the benchmarks change them
    calibrating: bool = False  # the runs are known to be healthy, so all is learnt from and nothing alarms
    _plans: WeakValueDictionary[str, Plan] = field(default_factory=WeakValueDictionary, init=False, repr=False)

    def model(self, node: str, published: Any) -> Model:
        """The published model under the settings, which replace it if they list `states`. Raises ValueError."""
        own = self.nodes.get(node, {})
        if published is not None and not isinstance(published, dict):
            raise ValueError("a model must be a JSON object")
        merged = own if "states" in own else merge(published or {}, _applicable(own, published))
        if isinstance(states := merged.get("states"), list):  # Before validation, which is slow for a huge model.
            self.limits.check("states", len(states), "the number of states")
        try:
            return Model.model_validate(plain_model(dict(merged)))
        except ValidationError as error:
            raise ValueError(explain(error)) from None

    def stands_alone(self, node: str) -> bool:
        """Whether the settings give a model for the node, rather than changes to one."""
        own = self.nodes.get(node, {})
        sources = own.get("sources", {})
        only_sources = bool(sources) and "sensors" not in own
        return "states" in own or (only_sources and all("channels" in source for source in sources.values()))

    def unmatched(self, node: str, published: Any) -> list[str]:
        """A sentence for each subject that the settings adjust and the published model does not have."""
        own = self.nodes.get(node, {})
        kept = own if "states" in own else _applicable(own, published)
        names = [name for group in ("sensors", "sources") for name in own.get(group, {}) if name not in kept[group]]
        return [f"settings: the node's model has no subject {name!r}" for name in names]

    def plan(self, node: str, published: Any) -> Plan:
        model, schedule = self.model(node, published), self.schedules.get(node)
        key = json.dumps([model.model_dump(exclude_unset=True), model.model_dump(), node if schedule else None])
        if (plan := self._plans.get(key)) is None:
            plan = Plan(model, self.detection, self.limits, self.parameters, schedule, calibrating=self.calibrating)
            self._plans[key] = plan
        return plan


def _applicable(own: Mapping[str, Any], published: Any) -> dict[str, Any]:
    """Leave out adjustments to subjects that are not there: one calibration may serve runs with different sources."""
    kept = dict(own)
    for group, defining in (("sensors", "states"), ("sources", "channels")):
        declared = (published or {}).get(group)
        names = declared if isinstance(declared, dict) else {}
        if group in own:
            kept[group] = {name: value for name, value in own[group].items() if name in names or defining in value}
    return kept


def merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Lay `changes` over `base`, key by key. A table of another `type`, as dynamics have, replaces the old one."""
    merged = dict(base)
    for key, value in changes.items():
        old = merged.get(key)
        if isinstance(old, dict) and isinstance(value, dict) and value.get("type", old.get("type")) == old.get("type"):
            merged[key] = merge(old, value)
        else:
            merged[key] = value
    return merged


def unknown_keys(annotation: Any, data: Any, path: str = "", *, mend_case: bool = False) -> Iterator[str]:
    """A sentence for each key of `data` that a pydantic model of this type does not have.

    With `mend_case`, a key that is wrong only in its letter case is put right in `data` instead.
    """
    if not isinstance(data, dict):
        return
    if typing.get_origin(annotation) is dict:
        for name, value in data.items():
            yield from unknown_keys(typing.get_args(annotation)[1], value, f"{path}{name[:64]}.", mend_case=mend_case)
        return
    options = typing.get_args(annotation) or (annotation,)
    classes = [option for option in options if isinstance(option, type) and issubclass(option, BaseModel)]
    tagged = [c for c in classes if "type" in c.model_fields and c.model_fields["type"].default == data.get("type")]
    fields = {name: info for option in tagged or classes for name, info in option.model_fields.items()}
    lowered = {name.lower(): name for name in fields}
    for key in list(data) if classes else ():
        if mend_case and (right := lowered.get(key.lower(), key)) not in data:
            data[right], key = data.pop(key), right
        if key in fields:
            yield from unknown_keys(fields[key].annotation, data[key], f"{path}{key}.", mend_case=mend_case)
        else:
            yield f"{path}{key[:64]}: unknown key; {suggest(key, fields)}"
