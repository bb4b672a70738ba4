"""A vehicle's time since it booted, from the messages that carry it."""

from typing import Literal

Tick = Literal["next", "gap", "reboot"]

MAX_TIME_STEP = 2.5  # s; a longer one is a gap. Telemetry at 1 Hz may lose a message and still have none
_MAX_TIME_JUMP = 5.0  # s; a time further than this from the last is believed only once another follows on from it


class BootClock:
    def __init__(self) -> None:
        self.t: float | None = None  # s since boot
        self._heard = 0.0  # s; the listener's time of that
        self._doubted: float | None = None  # s; a time beyond a jump that is not yet believed

    def take(self, t: float, now: float) -> Tick | None:
        """How the time has moved on, if it has. `now` is the listener's own, in seconds from any origin."""
        if self.t is None:
            self.t, self._heard = t, now
            return "gap"
        step, silence = t - self.t, now - self._heard
        doubted, self._doubted = self._doubted, None
        if abs(step) > _MAX_TIME_JUMP and not (doubted is not None and 0 < t - doubted <= _MAX_TIME_JUMP):
            self._doubted = t
            return None
        # One that has been up for less time than it was silent has rebooted, even if its time is the later.
        rebooted = step < -_MAX_TIME_JUMP or (not 0 <= step <= MAX_TIME_STEP and silence > max(t, _MAX_TIME_JUMP))
        if step <= 0 and not rebooted:
            return None
        self.t, self._heard = t, now
        return "reboot" if rebooted else "gap" if step > MAX_TIME_STEP else "next"
