"""An epoch's `reset` field, which may be a flag or a counter."""

import math

from navwatch.compiled import Struct, kernel

from .fields import Epoch, scalar

MAX_FLAG_EPOCHS = 3  # for one reset. A flag that stays up longer is a counter that has reached 1


class ResetField(Struct):
    last: float = math.nan  # its latest value
    run: int = 0  # epochs for which it has had that value


@kernel
def read_reset(field: ResetField, epoch: Epoch) -> tuple[bool, bool]:
    """Whether the epoch tells of a new reset, and whether it is part of one."""
    value, last = scalar(epoch.reset), field.last
    if math.isnan(value):
        if last > 1 or not (epoch.x.present or epoch.states == 0):  # A counter need not be in every message.
            return False, False
        value = 0.0
    if value == last:
        field.run += 1
        return False, value == 1 and field.run <= MAX_FLAG_EPOCHS
    field.last, field.run = value, 1
    new = value == 1 if math.isnan(last) else value > 0 or last > 1
    return new, new
