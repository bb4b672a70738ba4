"""What can be wrong with a field: how kernels find and note it, and how it is put into words."""

import math

from navwatch.compiled import Array, Struct, Time, kernel
from navwatch_protocol.codec import field_name
from navwatch_protocol.model import Model

from .fields import MALFORMED, Epoch, Field, keys
from .freshness import STALE_SECONDS

Complaint = tuple[str, str]  # the reason under which a problem is counted, and its description

NO_FLAW, MISSING, SHAPE, NON_FINITE, NOT_POSITIVE, ASYMMETRIC, INDEFINITE, OVERFLOW = range(8)  # kinds of flaw

# In place of a number of columns. The last two may be given by their diagonal, and SQUARE is symmetric.
VECTOR, SQUARE, TRANSITION = 0, -1, -2

MAX_ASYMMETRY = 1e-2  # in correlation, between the two sides of a covariance. In float32 they drift apart a little


class Flaw(Struct):
    """The first thing that was wrong with a subject's data in this epoch."""

    kind: int = NO_FLAW
    field: int = 0  # the field's number
    index: int = 0  # the element or row; for SHAPE, the rows expected
    value: float = 0.0  # the bad value; for SHAPE, the columns expected
    run: int = 0  # how many of the subject's consecutive epochs have had a flaw
    t: Time = 0.0  # s; when the last of them came
    interval: float = 0.0  # s; how long that was after the one before


@kernel
def count_flaw(flaw: Flaw, t: float) -> None:
    """Extend the run of flawed epochs if this one has a flaw, or end it if the subject has fallen silent."""
    if flaw.kind != NO_FLAW:
        flaw.interval = t - flaw.t if flaw.run else 0.0
        flaw.run, flaw.t = flaw.run + 1, t
    elif flaw.interval > 0 and t - flaw.t > max(STALE_SECONDS, 3 * flaw.interval):
        flaw.run = 0


@kernel
def refuse(flaw: Flaw, kind: int, field: Field, index: int, value: float) -> bool:
    """Note a flaw, unless the epoch already has one. Returns False, so that a check can `return refuse(...)`."""
    if flaw.kind == NO_FLAW:
        flaw.kind, flaw.field, flaw.index, flaw.value = kind, field.number, index, value
    return False


@kernel
def has_shape(flaw: Flaw, field: Field, rows: int, columns: int) -> bool:
    if not field.present:
        return refuse(flaw, MISSING, field, 0, 0.0)
    return fits(field, rows, columns) or refuse(flaw, SHAPE, field, rows, float(columns))


@kernel
def fits(field: Field, rows: int, columns: int) -> bool:
    """Whether the field has that shape, or could be given it without ambiguity, and now has."""
    square = columns < 0 and (field.columns == VECTOR or field.columns == rows)
    return (field.rows == rows and (field.columns == columns or square)) or _reshape(field, rows, columns)


@kernel
def _reshape(field: Field, rows: int, columns: int) -> bool:
    """Give a list, a row or a column the wanted shape, unless it matters whether it was written by rows or columns."""
    size = field.rows * max(field.columns, 1)
    if size <= 0 or (field.rows > 1 and field.columns > 1):
        return False
    if columns <= 0 and size == rows:
        field.rows, field.columns = rows, VECTOR
    elif columns == SQUARE and size == rows * rows:
        field.rows, field.columns = rows, rows
    elif min(rows, columns) == 1 and size == rows * columns:
        field.rows, field.columns = rows, columns
    else:
        return False
    return True


@kernel
def is_finite(flaw: Flaw, field: Field, values: Array, count: int) -> bool:
    for i in range(count):
        if not math.isfinite(values[i]):
            return refuse(flaw, NON_FINITE, field, i, values[i])
    return True


@kernel
def is_covariance(flaw: Flaw, field: Field, P: Array, n: int, strict: bool) -> bool:
    """Check the leading n by n block, and make it exactly symmetric. Zero variances pass unless `strict`."""
    for i in range(n):
        if not math.isfinite(P[i, i]):
            return refuse(flaw, NON_FINITE, field, i, P[i, i])
        if P[i, i] < 0 or (strict and P[i, i] == 0):
            return refuse(flaw, NOT_POSITIVE, field, i, P[i, i])
        for j in range(i):
            gap = P[i, j] - P[j, i]
            if gap != 0:
                if not math.isfinite(gap):
                    return refuse(flaw, NON_FINITE, field, i, gap)
                if abs(gap) > MAX_ASYMMETRY * math.sqrt(P[i, i]) * math.sqrt(P[j, j]):
                    return refuse(flaw, ASYMMETRIC, field, i, gap)
                P[i, j] = P[j, i] = P[j, i] + 0.5 * gap
    return True


@kernel
def variance_of(field: Field, i: int) -> float:
    """Diagonal element i of a covariance whose shape has been checked."""
    return float(field.values[i * (field.columns + 1)])


@kernel
def is_absent(value: float, variance: float) -> bool:
    """Whether an epoch lacks one channel or axis. The subject's others are still tested."""
    return not (math.isfinite(value) and 0 < variance < math.inf)


@kernel
def note_absent(flaw: Flaw, values: Field, covariance: Field, i: int, value: float, variance: float) -> None:
    """Note a flaw for an absent element, unless it was left out on purpose: by a zero variance, or null for both."""
    if variance == 0 or (math.isnan(value) and math.isnan(variance)):
        return
    if not math.isfinite(value):
        refuse(flaw, NON_FINITE, values, i, value)
    else:
        refuse(flaw, NOT_POSITIVE if math.isfinite(variance) else NON_FINITE, covariance, i, variance)


def _shape(rows: int, columns: int) -> str:
    if columns in (SQUARE, TRANSITION):
        return f"{rows} variances or a {rows} by {rows} matrix"
    return f"a {rows} by {columns} matrix" if columns else f"a list of {rows}"


def _whose(model: Model, subject: str, part: str, index: int) -> str:
    """Whose value it is, for the fields that have one value or row for each named state or channel."""
    if part in ("x", "P"):
        return f" for {model.sensors[subject].states[index]}"
    if part in ("d", "S", "R"):
        return f" for {model.sources[subject].channels[index]}"
    return f" for {model.states[index]}" if part in ("phi", "P_prior") else ""


def describe(flaw: Flaw, subject: str, model: Model, epoch: Epoch) -> Complaint:
    key = keys(model)[flaw.field]
    field = field_name(key)
    if flaw.kind == MISSING:
        return "shape", f"{field}: it is missing, and the tests of {subject} need it"
    if flaw.kind == SHAPE:
        got = epoch.fields[flaw.field]
        found = "no even array of numbers" if got.rows == MALFORMED else _shape(got.rows, got.columns)
        return "shape", f"{field}: wrong shape; expected {_shape(flaw.index, int(flaw.value))}, got {found}"
    if flaw.kind == INDEFINITE:
        return "covariance", f"{field}: the block for {subject} is not positive definite"
    if flaw.kind == OVERFLOW:
        return "non_finite", f"x, P or dynamics: the no-failure reference of {subject} is not finite, and was restarted"
    whose = _whose(model, subject, key[1], flaw.index)
    if flaw.kind == NON_FINITE:
        return "non_finite", f"{field}: a value{whose} is not finite ({flaw.value})"
    if flaw.kind == NOT_POSITIVE:
        return "covariance", f"{field}: the variance{whose} is not positive ({flaw.value:.3g})"
    return "covariance", f"{field}: the matrix is not symmetric in the row{whose}"
