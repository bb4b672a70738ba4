"""How coarsely a number was printed, as far as its value shows."""

import math

from navwatch.compiled import kernel

EXACT_DIGITS = 4  # a number with this many significant digits, or more, counts as exact


@kernel
def digits(value: float) -> int:
    """A number's significant decimal digits, up to EXACT_DIGITS. It may have passed through float32."""
    if not 1e-300 < abs(value) < math.inf:
        return 0
    scaled = abs(value) / _decade(value)
    for count in range(1, EXACT_DIGITS):
        if abs(scaled - math.floor(scaled + 0.5)) < 3e-7 * scaled:
            return count
        scaled *= 10
    return EXACT_DIGITS


@kernel
def last_place(value: float) -> float:
    """One unit of a number's last digit, or 0 if it is exact."""
    count = digits(value)
    return _decade(value) / 10.0 ** (count - 1) if 0 < count < EXACT_DIGITS else 0.0


@kernel
def rounding_step(before: float, now: float) -> float:
    """How much of a rise in a variance could be one step in the last digit, of itself or of its sigma."""
    step = min(last_place(math.sqrt(before)), last_place(math.sqrt(now)))
    return max(min(last_place(before), last_place(now)), step * (2 * math.sqrt(now) - step))


@kernel
def _decade(value: float) -> float:
    return math.pow(10.0, math.floor(math.log10(abs(value)) + 1e-6))
