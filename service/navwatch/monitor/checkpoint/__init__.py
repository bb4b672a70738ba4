"""A node's state as plain data, and the way back onto a plan.

The same path carries state across a restart and across a change of model: a subject keeps its past if what that
past depends on is unchanged. Thresholds are never stored, so changed settings take effect at once.
"""

from typing import Any
from weakref import WeakKeyDictionary

from navwatch.compiled import pack, take_whole, unpack
from navwatch.monitor.glr.signatures import inputs
from navwatch.monitor.planning.plan import Plan
from navwatch.monitor.state import NodeState

from . import format1, format2

VERSION = 3  # of the checkpoints that this release writes

Bases = dict[str, dict[str, list[Any]]]  # by group and subject, in order: what a stored past is meaningless without

_BASES: WeakKeyDictionary[Plan, Bases] = WeakKeyDictionary()  # a cache


def _bases(plan: Plan) -> Bases:
    if plan not in _BASES:
        model, windows = plan.model, [plan.detection.window, plan.detection.mean_window]
        matrices = [[source.H, source.R] for source in model.sources.values()]
        _BASES[plan] = {
            "sensors": {
                name: ["sensor", s.states, model.propagated_states(s), s.model_dump(include={"dynamics", "prior"})]
                for name, s in model.sensors.items()
            },
            "signatures": {"": [model.states, list(map(list, inputs(model))), model.F, matrices]},
            "sources": {name: ["source", source.channels, *windows] for name, source in model.sources.items()},
        }
    return _BASES[plan]


def dump(state: NodeState, plan: Plan) -> dict[str, Any]:
    """A checkpoint of a node's state."""
    return {
        "version": VERSION,
        "bases": _bases(plan),
        "devices": plan.model.devices,
        "signatures": state.signatures.on,
        "state": pack(state),
    }


def has_signatures(plan: Plan, stored: dict[str, Any]) -> bool:
    """Whether a checkpoint has a history for the GLR that still holds under this plan."""
    return bool(stored.get("signatures")) and stored["bases"]["signatures"] == _bases(plan)["signatures"]


def restore(state: NodeState, plan: Plan, stored: dict[str, Any]) -> None:
    """Load a checkpoint of any version. Raises ValueError, LookupError or TypeError if it is damaged."""
    unchanged = stored["version"] == VERSION and _listed(stored["bases"]) == _listed(_bases(plan))
    if not (unchanged and take_whole(state, stored["state"])):
        _restore_by_name(state, plan, stored)
    state.consistency.changed = True
    state.clock.jump_unconfirmed = False


def _listed(bases: Bases) -> dict[str, list[Any]]:
    """Bases in a form whose comparison heeds the order of subjects."""
    return {group: list(subjects.items()) for group, subjects in bases.items()}


def _restore_by_name(state: NodeState, plan: Plan, stored: dict[str, Any]) -> None:
    """Restore member by member. A subject whose basis has changed starts afresh."""
    if stored["version"] == 1:
        bases, saved = format1.read(stored)
    elif stored["version"] == 2:
        bases, saved = stored["bases"], format2.read(stored)
    elif stored["version"] == VERSION:
        bases, saved = stored["bases"], unpack(stored["state"])
    else:
        raise ValueError(f"checkpoint format {stored['version']} is not one that this release reads")
    for group, subjects in (("sensors", state.sensors), ("sources", state.sources)):
        past = dict(zip(bases[group], saved.pop(group), strict=True))
        for (name, basis), subject in zip(_bases(plan)[group].items(), subjects, strict=True):
            if bases[group].get(name) == basis:
                subject.restore(past[name])
    if not has_signatures(plan, stored):
        saved.pop("signatures", None)
    state.restore(saved)
