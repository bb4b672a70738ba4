"""What keeps a drift alarm standing when the references that raised it are gone."""

from navwatch.monitor.memory import Fixed, Struct
from navwatch.monitor.sensor import SensorState
from navwatch.stats.jit import kernel

FREE, RESET, FORGOTTEN, UNCONFIRMED = range(4)
NOTES = {
    RESET: "the filter was reset during the alarm, which holds until the drift is gone or a rearm",
    FORGOTTEN: "its references were lost during the alarm, so only a rearm clears it",
    UNCONFIRMED: "its checkpoint predates the alarm, which holds until the drift shows again or a rearm",
}


class Hold(Struct):
    limit: Fixed[float]
    """Sigmas squared within which the estimate counts as normal again."""
    kind: int = FREE


@kernel
def may_clear(hold: Hold, sensor: SensorState) -> bool:
    """A reset filter must have converged again, and onto the drift that was normal before the alarm."""
    if hold.kind != RESET:
        return hold.kind == FREE
    normal = sensor.normal.reference
    for i in range(sensor.n):
        w, P1, P2 = sensor.x[i] - normal.mean[i], sensor.P1[i, i], normal.P2[i, i]
        if not (P1 <= 2 * P2 and w * w <= hold.limit * (P1 + P2)):
            return False
    return True
