"""What to do with an epoch that is not simply the next: it is late, or follows a gap, a restart or a clock step.

The rules that tell these apart are heuristics.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from navwatch.compiled import Snapshot, Struct, shift_times

from . import units
from .clock import MAX_SUBJECT_LAG, NodeClock, is_new_boot
from .fields import Epoch, scalar
from .freshness import stale_after
from .validation import Complaint

RESTART_EPOCHS = 3  # this many in order from an earlier time are no longer late: the clock has gone back
MAX_TIME = 1e15  # s; a larger t is refused
MAX_GAP = 365 * 86400.0  # s; a longer jump is a clock being set, whatever else is known
MAX_AWAITED_GAP = 600.0  # s; the epochs of a longer gap are not expected to come late
MAX_LOSS_SHARE = 0.2  # of the epochs; only losses above it add up
MIN_LOSS_SPELLS = 10  # losses are lasting after this many separate spells, and this many epochs above the share
MAX_EXCESS_LOSSES = 200.0  # epochs; bounds how long past losses are remembered
LOSSES_PER_SETBACK = 100.0  # epochs; what a restart or a clock set back counts as
PACE_SPAN = 10.0  # s of wall time over which a node's clock is compared with it


class ClockPace:
    """A node's clock against the wall's, where messages have arrival times."""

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


class Stamp(NamedTuple):
    t: float
    seq: float
    boot: float


class Losses:
    """Epochs that were dropped or undone for their time, against those that were run."""

    def __init__(self) -> None:
        self._excess = 0.0  # epochs lost beyond MAX_LOSS_SHARE
        self._spells = 0  # separate runs of losses since that was last zero
        self._epochs = 0  # the node's count at the last loss

    def add(self, epochs: int, lost: float = 1.0) -> None:
        """Count `lost` more losses, when the node has run `epochs` in all."""
        self._excess -= (epochs - self._epochs) * MAX_LOSS_SHARE / (1 - MAX_LOSS_SHARE)
        if self._excess <= 0:
            self._excess, self._spells = 0.0, 0
        self._spells += epochs > self._epochs
        self._excess, self._epochs = min(self._excess + lost, MAX_EXCESS_LOSSES), epochs

    @property
    def lasting(self) -> bool:
        return min(self._spells, self._excess) >= MIN_LOSS_SPELLS


class Timekeeper:
    def __init__(
        self, clock: NodeClock, state: Struct, continues: Callable[[float], bool | None], is_copy: Callable[[], bool]
    ) -> None:
        """`state` is all that the node remembers, with the clock in it.

        `continues` says whether the epoch's estimates follow from the last ones as after so many epochs, if known.
        `is_copy` says whether it has only values that are known already.
        """
        self._clock, self._state, self._continues, self._is_copy = clock, state, continues, is_copy
        self.arrivals, self.losses = ClockPace(), Losses()
        self._before_jump: tuple[float, Snapshot] | None = None  # the time and the state to undo a jump to
        self._gap = 0.0, 0.0  # s; the last span that had no epochs. They may yet come
        self._before_restart = Stamp(math.nan, math.nan, math.nan)  # the last epoch before the last restart
        self._run = 0  # late epochs that have followed each other in order
        self._run_t = 0.0  # s; the time of the last of them
        self._run_from = math.nan  # s; the node's time when they began
        self._refused_t = math.nan  # s; the time of the last epoch that was dropped
        self.stuck = False  # whether the one dropped before it had that time too

    def admit(self, epoch: Epoch, now: float | None, complaints: list[Complaint]) -> bool:
        """Whether to run the epoch. If so, the clock has been made ready for it."""
        clock, stamp = self._clock, Stamp(*(float(scalar(field)) for field in (epoch.t, epoch.seq, epoch.boot)))
        t = stamp.t
        if not abs(t) < MAX_TIME:
            unit = f"; it may be in {units.NAMES[units.by_size(t)]}" if MAX_TIME <= t < 1e19 else ""
            complaints.append(("time", f"t: {t:g} is not a usable number of seconds{unit}"))
            self.losses.add(clock.epochs)
            return False
        before = self._before_jump if clock.jump_unconfirmed else None
        if before and before[0] < t < clock.t and not self.is_redelivery(epoch):
            complaints.append(("time", f"t: {clock.t:.10g} was corrupt, since {t:.10g} follows it; it was undone"))
            before[1].roll_back()
            self.arrivals, self._gap = ClockPace(), (0.0, 0.0)
            self.losses.add(clock.epochs, 1 + MAX_LOSS_SHARE / (1 - MAX_LOSS_SHARE))
        last, rebooted = clock.t, is_new_boot(clock, epoch)
        if not clock.epochs:
            pass
        elif rebooted and stamp.boot != self._before_restart.boot:
            self._restart(t)
        elif t > last and not rebooted:
            self._go_forward(stamp, now)
        elif self.is_redelivery(epoch) or not self._confirms_past(stamp, rebooted):
            reason = "repeated" if t == last or self.is_redelivery(epoch) else "late"
            complaints.append((reason, f"t: dropped a {reason} epoch at {t:.10g} s, after one at {last:.10g} s"))
            self.stuck, self._refused_t = t == self._refused_t, t
            if not (t == last and self._is_copy()):
                self.losses.add(clock.epochs)
            return False
        elif not rebooted and self._is_step_back(stamp):
            self.losses.add(clock.epochs, LOSSES_PER_SETBACK)
            self._shift_clock(t, RESTART_EPOCHS)
        else:
            self._restart(t)
        clock.admitted = True
        return True

    def is_redelivery(self, epoch: Epoch) -> bool:
        """Whether boot and seq show an epoch from the past. Those are no sign of a restart, however many come."""
        return bool(scalar(epoch.boot) == self._clock.boot and scalar(epoch.seq) <= self._clock.seq)

    def _confirms_past(self, stamp: Stamp, former: bool) -> bool:
        """Whether enough epochs have followed each other from an earlier time, or boot, for that to be the present."""
        clock = self._clock
        near_run = abs(stamp.t - self._run_t) <= max(MAX_SUBJECT_LAG, stale_after(clock.period))
        if not (self._run_from == clock.t and near_run):
            last_seq = self._before_restart.seq if former else clock.seq
            old_seq = last_seq / 2 < stamp.seq <= last_seq  # A seq that starts again does so from near zero.
            if old_seq or (self._gap[0] < stamp.t < self._gap[1] and not stamp.seq > last_seq):
                return False
            self._run, self._run_t, self._run_from = 1, stamp.t, clock.t
        elif stamp.t > self._run_t:
            self._run, self._run_t = self._run + 1, stamp.t
        return self._run >= RESTART_EPOCHS and (former or stamp.t < clock.t)

    def _go_forward(self, stamp: Stamp, now: float | None) -> None:
        """Take a jump forward as a gap or a clock step. It can be undone until the next epoch confirms its time."""
        clock = self._clock
        self._before_jump = clock.t, Snapshot(self._state)
        epochs = stamp.seq - clock.seq if stamp.seq > clock.seq else 1.0
        if self._is_step_forward(stamp, epochs, now):
            self._shift_clock(stamp.t, epochs)
        else:
            self._gap = (clock.t, stamp.t) if stamp.t - clock.t <= MAX_AWAITED_GAP else (0.0, 0.0)
            # Time leapt while seq went back: a reboot on wall time.
            clock.restarted = stamp.seq <= clock.seq and stamp.t - clock.t > stale_after(self._period)
        clock.jump_unconfirmed = True

    def _is_step_forward(self, stamp: Stamp, epochs: float, now: float | None) -> bool:
        """Whether the clock was set forward. A real gap taken for that would make a healthy wander a drift."""
        clock = self._clock
        elapsed = stamp.t - clock.t
        if clock.jump_unconfirmed or clock.period == 0 or elapsed <= stale_after(epochs * self._period):
            return False
        continues, ahead = self._continues(epochs), stamp.t - self.arrivals.expected(now)
        if continues or elapsed > MAX_GAP:
            return True
        if not math.isnan(ahead):
            return ahead > 0.9 * elapsed
        return continues is None and stamp.seq > clock.seq

    def _is_step_back(self, stamp: Stamp) -> bool:
        """Whether the clock was set back while the filter ran on, as opposed to a restart."""
        continues = self._continues(RESTART_EPOCHS)
        return continues is not False if stamp.seq > self._clock.seq else math.isnan(stamp.seq) and bool(continues)

    def _restart(self, t: float) -> None:
        clock = self._clock
        self.losses.add(clock.epochs, LOSSES_PER_SETBACK)
        self._before_restart = Stamp(clock.t, clock.seq, clock.boot)
        if t <= clock.t:
            self._shift_clock(t, 1)
        clock.restarted, clock.jump_unconfirmed, clock.seq = True, False, math.nan

    def _shift_clock(self, t: float, epochs: float) -> None:
        """Move every remembered time, so that the past leads up to a clock that reads t so many epochs later."""
        clock = self._clock
        step = max(epochs * self._period, 4 * math.ulp(t))
        by = t - step - clock.t
        shift_times(self._state, by)
        self.arrivals.shift(by)
        clock.t, clock.jump_unconfirmed, self._gap = t - step, False, (0.0, 0.0)

    @property
    def _period(self) -> float:
        return max(self._clock.period, self._clock.least_period)
