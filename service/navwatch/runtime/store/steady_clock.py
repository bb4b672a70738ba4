"""Steps of the wall clock, told from time that passed."""

import time

LEAST_STEP = 2.0  # s; a smaller change of the wall clock is not a step


def _elapsed() -> float:
    """Seconds since boot, with the time spent suspended where the system can tell."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


class SteadyClock:
    """Wall time that takes a step only when its owner has moved the times that it keeps."""

    def __init__(self) -> None:
        self._origin = time.time() - _elapsed()

    def now(self) -> float:
        return self._origin + _elapsed()

    def step(self) -> float:
        """How far the wall clock has stepped away from this one, or 0."""
        step = time.time() - self.now()
        # Read twice, since the process may have been paused between the two clocks.
        return step if abs(step) > LEAST_STEP and abs(time.time() - self.now() - step) < LEAST_STEP / 2 else 0.0

    def follow(self, step: float) -> None:
        self._origin += step
