"""The kernels' notes of bad data, put into words: the field, and what is wrong with it."""

from navwatch_protocol.codec import field_name

from .frames import Complaint
from .kernels import records as r
from .kernels.records import Record
from .plan import Plan


def _shape(rows: int, columns: int) -> str:
    if columns < 0:
        return f"{rows} variances or a {rows} by {rows} matrix"
    return f"a {rows} by {columns} matrix" if columns else f"a list of {rows}"


def _entry(plan: Plan, subject: str, part: str, index: int) -> str:
    """Whose value it is, for the fields that have one value or row for each named state or channel."""
    if part in ("x", "P"):
        return f" for {plan.model.sensors[subject].states[index]}"
    if part in ("d", "S", "R"):
        return f" for {plan.model.sources[subject].channels[index]}"
    return f" for {plan.model.states[index]}" if part in ("phi", "P_prior") else ""


def describe(plan: Plan, subject: str, record: Record) -> Complaint:
    key = plan.keys[record["fault_field"]]
    field, index, value = field_name(key), int(record["fault_index"]), float(record["fault_value"])
    match int(record["fault"]):
        case r.MISSING:
            return "shape", f"{field}: it is missing, and the tests of {subject} need it"
        case r.SHAPE:
            got = plan.fields[record["fault_field"]]
            malformed = got["rows"] == r.MALFORMED
            found = "no even array of numbers" if malformed else _shape(int(got["rows"]), int(got["columns"]))
            return "shape", f"{field}: wrong shape; expected {_shape(index, int(value))}, got {found}"
        case r.NON_FINITE:
            return "non_finite", f"{field}: a value{_entry(plan, subject, key[1], index)} is not finite ({value})"
        case r.NOT_POSITIVE:
            whose = _entry(plan, subject, key[1], index)
            return "covariance", f"{field}: the variance{whose} is not positive ({value:.3g})"
        case r.ASYMMETRIC:
            return (
                "covariance",
                f"{field}: the matrix is not symmetric in the row{_entry(plan, subject, key[1], index)}",
            )
        case r.INDEFINITE:
            return "covariance", f"{field}: the block for {subject} is not positive definite"
    return "non_finite", f"x, P or dynamics: the no-failure reference of {subject} is not finite, and was restarted"
