"""A node's state as plain data, keyed by name, and the way back onto a plan.

The same path carries state across a restart and across a change of model: a subject keeps its past if what that
past depends on is unchanged. Thresholds are never stored, so changed settings take effect at once.
"""

from typing import Any

import numpy as np

from navwatch_protocol.model import Model

from .config import Detection
from .kernels import records as r
from .plan import Plan
from .state import State

VERSION = 1


def dump(state: State) -> dict[str, Any]:
    """Cheap enough for the event loop: whole arrays, with the index that `restore` needs to read them."""
    return {
        "version": VERSION,
        "index": index(state.plan),
        "nodes": state.nodes.tobytes(),
        "subjects": state.subjects.tobytes(),
        "tests": state.tests.tobytes(),
        "pool": state.pool.astype("<f8", copy=False).tobytes(),
    }


def index(plan: Plan) -> dict[str, Any]:
    if plan.index is None:
        plan.index = {
            "layouts": {"nodes": _layout(r.NODE), "subjects": _layout(r.SUBJECT), "tests": _layout(r.TEST)},
            "subjects": {
                name: {
                    "at": at,
                    "basis": _basis(plan.model, plan.detection, name),
                    "tests": {slot.test: slot.at for slot in plan.slots if slot.subject == name},
                    "pool": {part: [where.start, where.stop] for part, where in plan.slices[name].items()},
                }
                for at, name in enumerate(plan.names)
            },
        }
    return plan.index


def _layout(dtype: np.dtype[Any]) -> list[list[Any]]:
    return [[name, dtype[name].base.str, list(dtype[name].shape)] for name in dtype.names or ()]


def _basis(model: Model, detection: Detection, name: str) -> list[Any]:
    """What a subject's stored past is meaningless without."""
    if sensor := model.sensors.get(name):
        return [
            "sensor",
            sensor.states,
            model.propagated_states(sensor),
            sensor.model_dump(include={"dynamics", "prior"}),
        ]
    if source := model.sources.get(name):
        return ["source", source.channels, detection.window, detection.mean_window]
    return ["data"]


def restore(state: State, saved: dict[str, Any]) -> None:
    """Raises ValueError, KeyError or TypeError if `saved` is damaged."""
    if saved["version"] != VERSION:
        raise ValueError(f"checkpoint format {saved['version']} is not one that this release reads")
    nodes, subjects, tests = (
        np.frombuffer(saved[part], [(name, kind, tuple(shape)) for name, kind, shape in layout])
        for part in ("nodes", "subjects", "tests")
        for layout in [saved["index"]["layouts"][part]]
    )
    pool = np.frombuffer(saved["pool"], "<f8")
    _copy(nodes[0], state.node, r.NODE_STATE)
    state.node["doubted"] = 0
    for name, new in index(state.plan)["subjects"].items():
        old = saved["index"]["subjects"].get(name)
        if old is None or old["basis"] != new["basis"]:
            continue
        record = state.subjects[new["at"]]
        _copy(subjects[old["at"]], record, r.SUBJECT_STATE)
        record["due"] = np.minimum(record["due"], record["t"] + record["period"])
        for test in new["tests"].keys() & old["tests"].keys():
            _copy(tests[old["tests"][test]], state.tests[new["tests"][test]], r.TEST_STATE)
        for part in new["pool"].keys() & old["pool"].keys():
            values, target = pool[slice(*old["pool"][part])], state.array(name, part)
            if values.size == target.size:
                target[:] = values


def _copy(source: r.Record, target: r.Record, fields: list[str]) -> None:
    for field in fields:
        if field in source.dtype.fields:
            target[field] = source[field]
