"""A node's clock against the wall's, where messages have arrival times."""

import math

PACE_SPAN = 10.0  # s of wall time over which the two are compared


class ClockPace:
    def __init__(self) -> None:
        self.pace = math.nan  # node time per second of wall time, over the last span
        self._wall = self._t = math.nan  # s; the two clocks when the span began

    def is_due(self, now: float) -> bool:
        """Whether a span has passed, or the wall's clock has been set back."""
        return not 0 <= now - self._wall < PACE_SPAN

    def note(self, now: float, t: float) -> None:
        """End a span: a message that came at `now` has brought the node's clock to t."""
        self.pace = (t - self._t) / (now - self._wall)
        self._wall, self._t = now, t

    def shift(self, by: float) -> None:
        self._t += by

    def expected(self, now: float | None) -> float:
        """What the node's clock should read. NaN unless it has kept pace, as a recording or backlog does not."""
        return self._t + now - self._wall if now is not None and 0.8 < self.pace < 1.25 else math.nan
