"""A past kept in a bounded number of pieces, which grow longer with their age."""

from navwatch.compiled import Array, kernel


@kernel
def thinnest(starts: Array, count: int, t: float) -> tuple[int, float]:
    """The piece whose start matters least, and the factor by which ages would grow across the gap that it leaves.

    The pieces are oldest first. The first and last always stay.
    """
    best, least = 1, 1e300
    for k in range(1, count - 1):
        if t - starts[k - 1] < least * (t - starts[k + 1]):
            best, least = k, (t - starts[k - 1]) / (t - starts[k + 1])
    return best, least


@kernel
def remove(values: Array, k: int, count: int) -> None:
    """Remove the kth of the first `count` values, close the gap, and put it just past the others."""
    removed = values[k]
    for j in range(k, count - 1):
        values[j] = values[j + 1]
    values[count - 1] = removed
