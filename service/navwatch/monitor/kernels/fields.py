"""Reading an epoch's fields out of a frame, and refusing what is wrong with them.

A frame is [n, column, column, ...], where a column is [field, rows, columns, count, epochs..., values...].
The epoch numbers are left out when all n epochs carry the field.
"""

import math

from navwatch.stats.jit import Array, kernel

from . import records as r
from .records import Record, Records

SYMMETRY = 1e-2
"""Two sides of a covariance may differ by this much in correlation. Filters in float32 drift apart a little."""


@kernel
def index_frame(data: Array, fields: Records) -> None:
    for i in range(len(fields)):
        fields[i].count = 0
    position = 1
    while position < len(data):
        field = fields[int(data[position])]
        field.rows, field.columns = int(data[position + 1]), int(data[position + 2])
        field.count, field.cursor = int(data[position + 3]), 0
        field.start = position + 4 + (field.count if field.count < data[0] else 0)
        position = field.start + field.count * max(field.rows, 0) * max(field.columns, 1)


@kernel
def seek(data: Array, fields: Records, k: int) -> None:
    """Point every field at epoch k. Calls must come in rising k."""
    for i in range(len(fields)):
        field = fields[i]
        row = k if field.count == data[0] else -1
        if row < 0:
            listed = field.start - field.count
            while field.cursor < field.count and data[listed + field.cursor] < k:
                field.cursor += 1
            if field.cursor < field.count and data[listed + field.cursor] == k:
                row = field.cursor
        field.at = field.start + row * max(field.rows, 0) * max(field.columns, 1) if row >= 0 else -1


@kernel
def refuse(subject: Record, fault: int, field: int, index: int, value: float) -> bool:
    """Note the subject's first fault of this epoch. Always False."""
    if subject.fault == r.SOUND:
        subject.fault, subject.fault_field, subject.fault_index, subject.fault_value = fault, field, index, value
    return False


@kernel
def has_shape(subject: Record, fields: Records, which: int, rows: int, columns: int) -> bool:
    """`columns` is 0 for a vector, and -1 for a square matrix that may be given by its diagonal."""
    field = fields[which]
    if field.at < 0:
        return refuse(subject, r.MISSING, which, 0, 0.0)
    if field.rows == rows and (field.columns == columns or (columns < 0 and field.columns in (0, rows))):
        return True
    return refuse(subject, r.SHAPE, which, rows, float(columns))


@kernel
def gather(data: Array, field: Record, order: Array, out: Array) -> None:
    """The rows and columns `order` of a square field."""
    for i in range(len(out)):
        row = int(order[i])
        for j in range(len(out)):
            if field.columns > 0:
                out[i, j] = data[field.at + row * field.columns + int(order[j])]
            else:
                out[i, j] = data[field.at + row] if i == j else 0.0


@kernel
def is_finite(subject: Record, which: int, values: Array) -> bool:
    for i in range(len(values)):
        if not math.isfinite(values[i]):
            return refuse(subject, r.NON_FINITE, which, i, values[i])
    return True


@kernel
def is_covariance(subject: Record, which: int, P: Array, n: int, strict: bool) -> bool:
    """Check the leading n by n block, and make it exactly symmetric. Zero variances pass unless `strict`."""
    for i in range(n):
        if not math.isfinite(P[i, i]):
            return refuse(subject, r.NON_FINITE, which, i, P[i, i])
        if P[i, i] < 0 or (strict and P[i, i] == 0):
            return refuse(subject, r.NOT_POSITIVE, which, i, P[i, i])
        for j in range(i):
            gap = P[i, j] - P[j, i]
            if gap != 0:
                if not math.isfinite(gap):
                    return refuse(subject, r.NON_FINITE, which, i, gap)
                if abs(gap) > SYMMETRY * math.sqrt(P[i, i]) * math.sqrt(P[j, j]):
                    return refuse(subject, r.ASYMMETRIC, which, i, gap)
                P[i, j] = P[j, i] = P[j, i] + 0.5 * gap
    return True
