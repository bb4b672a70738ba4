"""An epoch's fields, read out of a frame.

A frame is [n, column, column, ...], where a column is [field, rows, columns, count, epochs..., values...].
The epoch numbers are left out when all n epochs carry the field.
"""

import math
from typing import Self

import numpy as np

from navwatch.compiled import Array, Fixed, Indices, Link, Struct, Vector, kernel, live
from navwatch_protocol.codec import ARRAY_FIELDS, NUMBER_FIELDS, SCALAR_FIELDS, SOURCE_FIELDS, Key
from navwatch_protocol.model import Model

MALFORMED = -1  # in `Field.rows`: the field was not an array of numbers


def keys(model: Model) -> list[Key]:
    """The fields that a model's epochs may have. A frame names each by its place in this list."""
    own = [("", field) for field in SCALAR_FIELDS + ARRAY_FIELDS]
    own += [(name, field) for name in model.sources for field in SOURCE_FIELDS]
    own += [(name, "flagged") for name in [*model.sensors, *model.sources]]
    return own + [(name, "difference") for name in model.sensors]


class Field(Struct):
    number: Fixed[int]  # its place in `keys`
    values: Vector  # row by row, with room for the largest shape that could be right
    present: bool = False  # whether the present epoch carries it
    rows: int = 0  # 1 for a scalar
    columns: int = 0  # 0 for a vector
    start: int = 0  # where its values begin in the open frame
    count: int = 0  # how many of the frame's epochs carry it
    cursor: int = 0  # how many of those `seek` has passed


class Epoch(Struct):
    """The epoch that is being run. It is workspace, which all the nodes of a plan share."""

    fields: list[Field]  # in the order of `keys`. The links that follow are to those of the protocol's names
    t: Link[Field]
    seq: Link[Field]
    boot: Link[Field]
    reset: Link[Field]
    at_rest: Link[Field]
    x: Link[Field]
    P: Link[Field]
    phi: Link[Field]
    Q: Link[Field]
    B: Link[Field]
    P_prior: Link[Field]
    states: Fixed[int]  # how many the model has
    every: Fixed[Indices]  # 0, 1, 2...: the order that gathers a whole matrix
    unbroken: bool = False  # whether seq shows that no epoch was lost before this one

    @classmethod
    def planned(cls, model: Model) -> Self:
        n, inputs = len(model.states), len(model.noise_inputs or model.states)
        widest = max([n, inputs, *(len(source.channels) for source in model.sources.values())])

        def room(source: str, field: str) -> int:
            if field in NUMBER_FIELDS:
                return 1
            if field == "difference":
                return len(model.sensors[source].states)
            if not source:
                return max(n, inputs) ** 2
            s = len(model.sources[source].channels)
            return s * (n if field == "H" else s)

        fields = {key: Field(number=i, values=np.zeros(room(*key))) for i, key in enumerate(keys(model))}
        named = {name: field for (source, name), field in fields.items() if not source}
        return live(cls(fields=list(fields.values()), states=n, every=np.arange(widest), unbroken=False, **named))


@kernel
def _size(field: Field) -> int:
    return max(field.rows, 0) * max(field.columns, 1)


@kernel
def open_frame(epoch: Epoch, frame: Array) -> None:
    for field in epoch.fields:
        field.count, field.present = 0, False
    position = 1
    while position < len(frame):
        field = epoch.fields[int(frame[position])]
        field.rows, field.columns = int(frame[position + 1]), int(frame[position + 2])
        field.count, field.cursor = int(frame[position + 3]), 0
        field.start = position + 4 + (field.count if field.count < frame[0] else 0)
        position = field.start + field.count * _size(field)


@kernel
def seek(epoch: Epoch, frame: Array, k: int) -> None:
    """Fill every field from epoch k of the open frame. Calls must come in rising k."""
    for field in epoch.fields:
        if field.count == 0:
            continue
        row = k if field.count == frame[0] else -1
        if row < 0:
            listed = field.start - field.count
            while field.cursor < field.count and frame[listed + field.cursor] < k:
                field.cursor += 1
            if field.cursor < field.count and frame[listed + field.cursor] == k:
                row = field.cursor
        field.present = row >= 0
        if field.present:
            size, values = _size(field), field.values
            sent = frame[field.start + row * size :]
            for i in range(min(size, len(values))):
                values[i] = sent[i]


@kernel
def scalar(field: Field) -> float:
    return field.values[0] if field.present else math.nan


@kernel
def is_all_zero(field: Field) -> bool:
    for i in range(min(_size(field), len(field.values))):
        if field.values[i] != 0:
            return False
    return field.present and field.rows > 0


@kernel
def gather(field: Field, order: Array, out: Array, size: int) -> None:
    """Copy to `out` the block of a square field that order[:size] indexes. The field may be just a diagonal."""
    values, columns = field.values, field.columns
    for i in range(size):
        row = order[i]
        for j in range(size):
            out[i, j] = values[row * columns + order[j]] if columns > 0 else values[row] if i == j else 0.0


@kernel
def unfold(field: Field, out: Array) -> None:
    """Put a matrix field in the top left of `out`."""
    for i in range(field.rows):
        for j in range(field.columns):
            out[i, j] = field.values[i * field.columns + j]
