"""Single channels and axes that an epoch lacks. The subject's others are still tested."""

import math

from navwatch.compiled import kernel

from .fields import Field
from .validation import NON_FINITE, NOT_POSITIVE, Flaw, refuse


@kernel
def variance_of(field: Field, i: int) -> float:
    """Diagonal element i of a covariance whose shape has been checked."""
    return float(field.values[i * (field.columns + 1)])


@kernel
def is_absent(value: float, variance: float) -> bool:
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
