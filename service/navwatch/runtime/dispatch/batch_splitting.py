"""A message of many epochs, cut into pieces so that other nodes get their turns between them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from navwatch.monitor.fleet import Fleet
from navwatch.monitor.planning.config import Limits, OverLimitError
from navwatch_protocol.codec import Batch, Column
from navwatch_protocol.model import Model

MOST_SUBJECT_EPOCHS = 500  # in one piece: its epochs times the model's subjects
MOST_PIECE_WORK = 2_000_000  # the sum over its epochs of each matrix's order cubed; one epoch of 128 states is as much
MOST_FULL_SENSORS = 4  # a model may cost as much as this many sensors that each propagate `limits.states` states


def cut(fleet: Fleet, name: str, payload: bytes) -> Iterator[Any] | None:
    """Payloads for `Fleet.take_epochs`. None if the monitor should have the message as it is, to use or to refuse."""
    if payload.startswith(b"{") or (model := fleet.nodes[name].model) is None:
        return None
    try:
        epochs = fleet.decode(payload, batches=True)
    except ValueError:
        return None
    count = epochs.n if type(epochs) is Batch else len(epochs) if type(epochs) is list else 0
    if not 0 < count <= fleet.rules.limits.batch:
        return None
    if count <= (step := length(model)):
        return iter([epochs])
    starts = range(0, count, step)
    if type(epochs) is Batch:
        return (_part(epochs, start, min(start + step, count)) for start in starts)
    return (epochs[start : start + step] for start in starts)


def length(model: Model) -> int:
    """The epochs in one piece. It goes by their worst cost, since a node's next epoch may be unlike its last."""
    orders = [len(model.propagated_states(sensor)) for sensor in model.sensors.values()]
    orders += [len(source.channels) for source in model.sources.values()]
    work = sum(order**3 for order in [*orders, len(model.states)])
    return max(min(MOST_SUBJECT_EPOCHS // max(len(orders), 1), MOST_PIECE_WORK // max(work, 1)), 1)


def too_heavy(model: Model, limits: Limits) -> OverLimitError | None:
    """The error for a model whose one epoch would hold up the other nodes, since no piece is less than an epoch."""
    work = sum(len(model.propagated_states(sensor)) ** 3 for sensor in model.sensors.values())
    if work <= MOST_FULL_SENSORS * limits.states**3:
        return None
    return OverLimitError(
        f"its sensors' dynamics cost as much as {work / limits.states**3:.3g} sensors of {limits.states} states each, "
        f"over the limit of {MOST_FULL_SENSORS} (limits.states); give each sensor only the states that move it"
    )


def _part(batch: Batch, start: int, stop: int) -> Batch:
    columns = {}
    for key, (shape, data, at) in batch.columns.items():
        first, last = (start, stop) if at is None else np.searchsorted(at, [start, stop]).tolist()
        if first < last:
            width = data.size // (batch.n if at is None else at.size)
            rows = None if at is None else at[first:last] - start
            columns[key] = Column(shape, data[first * width : last * width], rows)
    return Batch(stop - start, columns)
