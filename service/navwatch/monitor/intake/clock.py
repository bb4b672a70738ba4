"""A node's time, and what to do with an epoch that is not simply the next: late, repeated, far ahead, or restarted."""

import math

from navwatch.monitor.memory import Fixed, Lasting, Snapshot, Struct, Time, shift_times
from navwatch.stats.jit import kernel

from .fields import Epoch, scalar
from .flaws import Complaint
from .freshness import usual_interval

JUMP = 2.5
"""An epoch more than this many periods ahead may have a corrupt time. Three behind it would pass for a restart."""
RESTART_RUN = 3
LARGEST_TIME = 1e15


class Clock(Struct):
    least_period: Fixed[float]
    t: Time = 0.0
    period: float = 0.0
    seq: float = math.nan
    boot: float = math.nan
    epochs: Lasting[int] = 0
    lost: Lasting[int] = 0
    admitted: bool = False
    """Lets one epoch of an irregular time through."""
    doubted: bool = False
    """Set from a jump in time until the next epoch confirms it."""
    restarted: bool = False
    refused_run: int = 0


@kernel
def tick(clock: Clock, epoch: Epoch) -> bool:
    """Advance to the epoch, and count gaps in seq. False if its time is for the `Timekeeper` to judge."""
    t, seq, boot = scalar(epoch.t), scalar(epoch.seq), scalar(epoch.boot)
    elapsed = t - clock.t
    regular = clock.epochs > 0 and 0 < elapsed <= JUMP * max(clock.period, clock.least_period)
    if not (regular or clock.admitted):
        return False
    missing = seq - clock.seq - 1 if boot == clock.boot or math.isnan(boot) else math.nan
    if clock.epochs:
        if missing > 0:  # A corrupt seq cannot claim more epochs than there was time for.
            shortest = min(clock.least_period, clock.period) if clock.period > 0 else clock.least_period
            clock.lost += int(min(missing, 2 * elapsed / shortest, 1e12))
        clock.period = usual_interval(clock.period, elapsed)
    clock.t, clock.seq, clock.boot = t, seq, boot
    clock.epochs += 1
    clock.doubted = clock.doubted and clock.admitted
    clock.admitted, clock.refused_run = False, 0
    epoch.unbroken = missing == 0
    return True


class Timekeeper:
    def __init__(self, clock: Clock, state: Struct) -> None:
        """`state` is all that the node remembers, with the clock in it."""
        self._clock, self._state = clock, state
        self._before_jump: tuple[float, Snapshot] | None = None
        self._run, self._run_t, self._run_epochs = 0, 0.0, -1

    def admit(self, epoch: Epoch, complaints: list[Complaint]) -> bool:
        """Whether to run the epoch."""
        clock, t = self._clock, float(scalar(epoch.t))
        if not abs(t) < LARGEST_TIME:
            complaints.append(("time", f"t: {t:g} is not a usable number of seconds"))
            return False
        before = self._before_jump if clock.doubted else None
        if before and before[0] < t < clock.t and not self.is_redelivery(epoch):
            complaints.append(("time", f"t: {clock.t:.10g} was corrupt, since {t:.10g} follows it; it was undone"))
            before[1].roll_back()
        last = clock.t
        if clock.epochs and t > last:
            # A gap is run at once, but it can be undone until the next epoch shows that the time was real.
            self._before_jump = last, Snapshot(self._state)
            clock.doubted = True
        elif clock.epochs:
            if not self._is_restart(epoch, t):
                reason = "repeated" if t == last or self.is_redelivery(epoch) else "late"
                complaints.append((reason, f"t: dropped a {reason} epoch at {t:.10g} s, after one at {last:.10g} s"))
                return False
            # Every remembered time is moved, so that the past leads up to the clock that has started again.
            step = max(clock.period, clock.least_period, 4 * math.ulp(t))
            shift_times(self._state, t - step - last)
            clock.t, clock.restarted, clock.doubted, clock.seq = t - step, True, False, math.nan
            clock.period = min(clock.period, step)
        clock.admitted = True
        return True

    def is_redelivery(self, epoch: Epoch) -> bool:
        """Such epochs are no sign of a restart, however many come in a row."""
        return bool(scalar(epoch.boot) == self._clock.boot and scalar(epoch.seq) <= self._clock.seq)

    def _is_restart(self, epoch: Epoch, t: float) -> bool:
        clock, boot = self._clock, float(scalar(epoch.boot))
        if self.is_redelivery(epoch):
            return False
        if boot != clock.boot and math.isfinite(boot + clock.boot):
            return True
        continues = self._run_epochs == clock.epochs and t > self._run_t
        self._run, self._run_t, self._run_epochs = self._run + 1 if continues else 1, t, clock.epochs
        return self._run >= RESTART_RUN and t < clock.t
