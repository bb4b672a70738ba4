"""Times in words, on the log's own clock and in the flight's terms."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime

from .history import Mark

UNIX_TIMES = (1e9, 4e9)  # s; a clock that reads between these is taken to count from 1970
OWN_CLOCK_FACTOR = 10  # a node has its own clock if it is further from the first node than so many times their length


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{round(seconds, 1 if seconds < 10 else None):g} s"
    large, small, units = (60, 1, ("min", "s")) if seconds < 3600 else (3600, 60, ("h", "min"))
    whole, rest = divmod(round(seconds / small), large // small)
    return f"{whole:.6g} {units[0]}" + (f" {rest} {units[1]}" if rest else "")


class TimeAxis:
    """The report's one time axis, which is that of the first node. `extents` has each node's first and last time."""

    def __init__(self, extents: Mapping[str, tuple[float, float]], marks: Sequence[Mark]) -> None:
        self._marks = marks
        start, end = next(iter(extents.values()), (0.0, 1.0))
        self.shifts = {  # s; what to add to each node that has its own clock, for it to start with the first
            name: start - first
            for name, (first, last) in extents.items()
            if max(first - end, start - last) > OWN_CLOCK_FACTOR * max(end - start, last - first, 1.0)
        }
        times = [self.place(t, name) for name, extent in extents.items() for t in extent]
        self.start, self.end = min(times, default=start), max(times, default=end)
        dated = UNIX_TIMES[0] < self.start <= self.end < UNIX_TIMES[1]
        self.kind = "utc" if dated else "hours" if self.end - self.start > 3600 and self.start >= 0 else "seconds"

    def place(self, t: float, node: str) -> float:
        """Where on the axis a node's time is."""
        return t + self.shifts.get(node, 0.0)

    def at(self, t: float) -> str:
        """A time in words, in the axis's own form."""
        if UNIX_TIMES[0] < t < UNIX_TIMES[1]:
            return f"{datetime.fromtimestamp(t, UTC):%Y-%m-%d %H:%M:%S} UTC"
        if self.kind == "hours" and 0 <= t < UNIX_TIMES[0]:
            minutes, seconds = divmod(round(t), 60)
            return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
        return f"t = {round(t, 1):.12g} s"

    def when(self, t: float, node: str) -> str:
        """A time in words, with where the flight had got to: its phase and its mode."""
        elapsed = self.place(t, node) - self.start
        into = f"{duration(elapsed)} into the log" if elapsed > 0 else "as the log begins"
        modes = [mark.text for mark in self._marks if mark.kind == "mode" and mark.t <= t]
        return ", ".join([self.at(t), self._phase(t) or into, *(f"in {mode} mode" for mode in modes[-1:])])

    def _phase(self, t: float) -> str:
        turns = [mark for mark in self._marks if mark.kind in ("takeoff", "landing")]
        if not turns:
            return ""
        past = [mark for mark in turns if mark.t <= t]
        turn, side = (past[-1], "after") if past else (turns[0], "before")
        return f"{duration(abs(t - turn.t))} {side} {'take-off' if turn.kind == 'takeoff' else 'landing'}"
