"""A node's time, as the kernels keep it. An epoch that is not simply the next is for the `Timekeeper` to judge."""

import math

from navwatch.compiled import Fixed, Lasting, Struct, Time, kernel

from .fields import Epoch, scalar
from .freshness import usual_interval

MAX_REGULAR_PERIODS = 2.5  # an epoch further ahead may have a corrupt time: three behind it would pass for a restart
MAX_SUBJECT_LAG = 60.0  # s; how far a subject's own clock may be behind the node's


class NodeClock(Struct):
    least_period: Fixed[float]  # s; 1 / the model's rate
    t: Time = 0.0  # s; the latest of its subjects' times
    period: float = 0.0  # s; the usual time between epochs
    seq: float = math.nan  # the latest epoch's, or NaN
    boot: float = math.nan  # the latest epoch's, or NaN
    epochs: Lasting[int] = 0  # how many have been run
    lost: Lasting[int] = 0  # epochs that gaps in seq show to be missing
    admitted: bool = False  # lets one epoch of an irregular time through
    jump_unconfirmed: bool = False  # set from a jump in time until the next epoch confirms it
    restarted: bool = False  # the next epoch to be run is the first after a restart
    refused_run: int = 0  # consecutive messages or epochs that could not be run


@kernel
def is_new_boot(clock: NodeClock, epoch: Epoch) -> bool:
    boot = scalar(epoch.boot)
    return boot != clock.boot and math.isfinite(boot + clock.boot)


@kernel
def is_delayed(clock: NodeClock, epoch: Epoch) -> bool:
    """Whether the epoch is behind the node's time by no more than a subject's own clock could be."""
    return clock.epochs > 0 and 0 <= clock.t - scalar(epoch.t) <= MAX_SUBJECT_LAG and not is_new_boot(clock, epoch)


@kernel
def tick(clock: NodeClock, epoch: Epoch, delayed: bool) -> bool:
    """Advance to the epoch, unless it is a delayed one, and count gaps in seq. False if its time is irregular."""
    t, seq, boot = scalar(epoch.t), scalar(epoch.seq), scalar(epoch.boot)
    elapsed = t - clock.t
    regular = clock.epochs > 0 and 0 < elapsed <= MAX_REGULAR_PERIODS * max(clock.period, clock.least_period)
    if not (delayed or clock.admitted or (regular and not is_new_boot(clock, epoch))):
        return False
    missing = seq - clock.seq - 1 if boot == clock.boot or math.isnan(boot) else math.nan
    if clock.epochs and missing > 0:  # A corrupt seq cannot claim more epochs than there was time for.
        shortest = min(clock.least_period, clock.period) if clock.period > 0 else clock.least_period
        clock.lost += int(min(missing, 2 * max(elapsed / shortest, 1.0 if delayed else 0.0), 1e12))
    if not delayed:
        clock.period = usual_interval(clock.period, elapsed) if clock.epochs else clock.period
        clock.t, clock.seq, clock.boot = t, seq, boot
        clock.jump_unconfirmed = clock.jump_unconfirmed and clock.admitted
    elif missing >= 0:
        clock.seq = seq
    clock.epochs += 1
    clock.admitted, clock.refused_run = False, 0
    epoch.unbroken = missing == 0
    return True
