"""A line on a plot, in bounded memory however long the run. Thinning keeps real samples: the highest and the lowest."""

import math
from array import array
from dataclasses import dataclass

import numpy as np

from navwatch.compiled import Array

MAX_ROWS = 4096  # kept by one series
MIN_ROWS = 64  # that one series may keep, however many there are
TOTAL_ROWS = 500_000  # shared by all of a replay's series
GAP_INTERVALS = 5  # a gap is longer than so many of the intervals that are usual around it
MIN_GAP = 1.0  # s
_NEIGHBOURS = 4  # intervals on each side, from which the usual one is taken
_NUMBER, _GAP, _T, _VALUE = range(4)  # the columns of a kept row


@dataclass
class RowBudget:
    """What the series of one replay share: the more there are, the fewer rows each keeps."""

    series: int = 0  # how many there are
    rows: int = MAX_ROWS  # that each may keep

    def admit(self) -> None:
        self.series += 1
        self.rows = min(max(TOTAL_ROWS // self.series, MIN_ROWS), MAX_ROWS)


class Series:
    """Rows of a time, a value, and whatever goes with that value."""

    __slots__ = ("_budget", "_count", "_focus", "_intervals", "_kept", "_new", "_width")

    def __init__(self, budget: RowBudget, width: int = 2) -> None:
        budget.admit()
        self._budget, self._width, self._count = budget, width, 0
        self._focus = math.inf  # the number of the row around which nothing is thinned
        self._new = array("d")  # rows that are not yet thinned, end to end
        self._kept: Array = np.empty((0, _T + width))
        self._intervals: Array = np.empty(0)  # s; the latest between rows

    def add(self, *row: float) -> None:
        if len(self._new) >= self._budget.rows * self._width:
            self._absorb_new()
        self._new.extend(row)

    def peak(self, t: float, value: float) -> None:
        """Adds a row, but of several values at one time keeps only the highest."""
        new = self._new
        if not new or new[-2] != t:
            self.add(t, value)
        elif value > new[-1]:
            new[-1] = value

    def focus(self) -> None:
        """Keeps all the rows around this moment, if it is the first for which that is asked."""
        self._focus = min(self._focus, self.count)

    @property
    def count(self) -> int:
        """How many rows were ever added."""
        return self._count + len(self._new) // self._width

    def __len__(self) -> int:
        return len(self._kept) + len(self._new) // self._width

    def stretches(self, most: int = MAX_ROWS) -> list[Array]:
        """The rows between one gap and the next. There are at most `most` rows in all."""
        self._absorb_new()
        rows = _thinned(self._kept, max(most, MIN_ROWS), self._focus)
        return list(np.split(rows[:, _T:], np.flatnonzero(rows[:, _GAP]))) if len(rows) else []

    def spans(self) -> list[tuple[float, float]]:
        """The first and last time of each stretch."""
        return [(float(rows[0, 0]), float(rows[-1, 0])) for rows in self.stretches()]

    def _absorb_new(self) -> None:
        if not self._new:
            return
        new, self._new = np.array(self._new).reshape(-1, self._width), array("d")
        gaps = self._gaps(np.concatenate([self._kept[-1:, _T], new[:, 0]]))[-len(new) :]
        rows = np.column_stack([self._count + np.arange(len(new)), gaps, new])
        self._count += len(new)
        self._kept = _thinned(np.vstack([self._kept, rows]), self._budget.rows, self._focus)

    def _gaps(self, t: Array) -> Array:
        """The length of the gap before each time, or 0. A step back in time is an endless one."""
        if len(t) < 2:
            return np.zeros(len(t))
        steps = np.diff(t)
        known = np.concatenate([self._intervals, steps])
        self._intervals = known[-2 * _NEIGHBOURS :].copy()
        around = np.lib.stride_tricks.sliding_window_view(np.pad(known, _NEIGHBOURS, "reflect"), 2 * _NEIGHBOURS + 1)
        usual = np.sort(around[-len(steps) :])[:, _NEIGHBOURS + 1]  # Above the median, for samples that come in pairs.
        long = steps > np.maximum(GAP_INTERVALS * usual, MIN_GAP)
        return np.concatenate([[0.0], np.where(steps < 0, math.inf, np.where(long, steps, 0.0))])


def _thinned(rows: Array, most: int, focus: float) -> Array:
    """At most so many rows: the lowest and the highest of each group of neighbours.

    An eighth of the room is for the rows around the focus, or the latest, which it may yet need. As much is for the
    edges of gaps. If there are more gaps than that, the shortest are closed.
    """
    if len(rows) <= most:
        return rows
    rows, gaps = rows.copy(), np.flatnonzero(rows[:, _GAP])
    gaps = gaps[np.argsort(-rows[gaps, _GAP], kind="stable")]
    rows[gaps[most // 16 :], _GAP], gaps = 0.0, gaps[: most // 16]
    # A power of two, so that each group is made of whole groups of the last thinning.
    group = rows[:, _NUMBER] // 2 ** math.ceil(math.log2((rows[-1, _NUMBER] + 1) / (3 * most // 8 - 1)))
    order = np.lexsort((rows[:, _VALUE], group))
    firsts = np.flatnonzero(np.diff(group, prepend=-1))
    near = np.flatnonzero(abs(rows[:, _NUMBER] - min(focus, rows[-1, _NUMBER])) < most // 16)
    kept = np.concatenate([order[firsts], order[firsts - 1], near, gaps, gaps - 1, [0, len(rows) - 1]])
    return np.asarray(rows[np.unique(kept)])
