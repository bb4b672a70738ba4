"""Which gyro's bias ArduPilot's telemetry shows, and whether the estimate has settled enough to be a reference."""

from collections import deque

import numpy as np

from navwatch.compiled import Array

from .imus import MOVED_RATE, RawGyros

STARTUP_TIME = 40.0  # s; how long a new filter's estimate swings: by 30 mrad/s, with a pause at the far end
_SETTLING_WINDOW = 8.0  # s; the estimate has settled once it stays within the range below for this long
_SETTLED_RANGE = 0.0015  # rad/s
_MAX_SETTLING_TIME = 60.0  # s; one that has not by then may be moving for a reason, and is watched all the same
_MIN_BIAS_JUMP = 0.0025  # rad/s; a smaller change of the estimate raises no alarm
_HANDOVER_TIME = 8.0  # s after a change of core, in which the raw gyros may show that the old core's gyro was bad
_REPEAT_WINDOW = 5.0  # s; one change of core is announced twice, and may have been seen before that


class Settling:
    """Waits for one core's bias estimate to settle, by a heuristic."""

    def __init__(self, started: float) -> None:
        self.started = started  # s; when the filter began
        self.normal: Array | None = None  # rad/s; the estimate on which it settled
        self._since: float | None = None
        self._recent: deque[tuple[float, Array]] = deque(maxlen=1000)

    def take(self, t: float, x: Array) -> None:
        if self.normal is not None:
            return
        recent = self._recent
        recent.append((t, x))
        while len(recent) > 1 and t - recent[1][0] >= _SETTLING_WINDOW:
            recent.popleft()
        if t - self.started >= STARTUP_TIME and t - recent[0][0] >= _SETTLING_WINDOW:
            self._since = t if self._since is None else self._since
            if (np.ptp([x for _, x in recent], axis=0) < _SETTLED_RANGE).all() or t - self._since >= _MAX_SETTLING_TIME:
                self.normal = x


class WatchedBias:
    """Chooses the gyro to test, and gives its bias. Core n is taken to use IMU n + 1, and core 0 to start as primary.

    A bad gyro makes the autopilot leave its core, often before that core's estimate has moved far. So if the raw gyros
    have parted, the old one stays under watch: its bias is the new core's estimate plus the difference between them.
    """

    def __init__(self, imus: RawGyros) -> None:
        self.core = 0  # the primary
        self.watched = 0  # the core whose gyro is being tested
        self.restarted = False  # the references must start again, though the gyro is the same
        self.settling = Settling(0.0)
        self._imus = imus
        self._changed = -_REPEAT_WINDOW  # s; when the primary last changed
        self._last: Array | None = None
        self._old_normal: Array | None = None  # rad/s; where the old core settled, while watched through another
        self._faulty = False  # the gyro that was left has plainly moved

    @property
    def waiting(self) -> bool:
        return self.settling.normal is None and not self._faulty

    def restart(self, started: float) -> None:
        self.restarted |= not self.waiting
        self.settling, self._last, self._old_normal, self._faulty = Settling(started), None, None, False
        self.watched = self.core

    def change_core(self, core: int, t: float) -> None:
        if core == self.core:
            if t - self._changed > _REPEAT_WINDOW:  # So it was not the primary before, as was assumed.
                self._changed = t
                self.restart(self.settling.started)
            return
        self._old_normal = self.settling.normal if self.core == self.watched else self._old_normal
        self.core, self._changed, self._last = core, t, None
        self.settling = Settling(self.settling.started)
        if core == self.watched:
            self.settling.normal, self._old_normal, self._faulty = self._old_normal, None, False
        elif self._old_normal is None:
            self.watched = core

    def take(self, t: float, x: Array) -> Array | None:
        """The watched gyro's bias, if it can be tested, from the primary core's."""
        if not x.any():
            self.restart(t)
            return None
        if (core := self._unannounced(x)) is not None:
            self.change_core(core, t)
        self._last = x
        self.settling.take(t, x)
        if self._old_normal is not None:
            return self._through_primary(t, x, self._old_normal)
        return None if self.waiting else x

    def _unannounced(self, x: Array) -> int | None:
        """Finds a new primary whose text was lost: the estimate then jumps by what the two gyros differ."""
        if self._last is None or self.waiting or not (size := np.linalg.norm(leap := x - self._last)) > _MIN_BIAS_JUMP:
            return None
        for imu in self._imus.gyros():
            if (offset := self._imus.offset(imu, self.core)) is not None and np.linalg.norm(leap - offset) < size / 2:
                return imu
        return None

    def _through_primary(self, t: float, x: Array, normal: Array) -> Array | None:
        """The old gyro's bias, as x + (old gyro - primary's gyro), for as long as that shows it to be faulty."""
        share, offset = 0.5 if self._faulty else 1.0, self._imus.offset(self.watched, self.core, periods=3)
        parted = self.watched in self._imus.gyros() and self._imus.has_moved(self.watched, self.core, share)
        self._faulty = bool(parted and offset is not None and np.abs(x + offset - normal).max() > share * MOVED_RATE)
        if self._faulty and offset is not None:
            return x + offset
        if t - self._changed >= _HANDOVER_TIME:
            self.watched, self._old_normal = self.core, None
        return None
