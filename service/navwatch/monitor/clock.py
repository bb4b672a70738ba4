"""What to do with an epoch whose time is not simply the next: late, repeated, far ahead, or from a restart."""

import math

from .frames import Complaint
from .kernels import records as r
from .state import State

RESTART_RUN = 3
LARGEST_TIME = 1e15


class Clock:
    def __init__(self, state: State) -> None:
        self._state = state
        self._before_jump: State | None = None
        self._run, self._run_t, self._run_epochs = 0, 0.0, -1

    def admit(self, t: float, seq: float, boot: float, complaints: list[Complaint]) -> bool:
        """Whether to run the epoch. `seq` and `boot` are NaN where it has none."""
        state, node = self._state, self._state.node
        if not abs(t) < LARGEST_TIME:
            complaints.append(("time", f"t: {t:g} is not a usable number of seconds"))
            return False
        before = self._before_jump if node["doubted"] else None
        if before and before.node["t"] < t < node["t"] and not self.is_redelivery(seq, boot):
            complaints.append(("time", f"t: {node['t']:.10g} was corrupt, since {t:.10g} follows it; it was undone"))
            state.roll_back(before)
        last = float(node["t"])
        if node["epochs"] and t > last:
            # A gap is run at once, but it can be undone until the next epoch shows that the time was real.
            self._before_jump = state.copy()
            node["doubted"] = 1
        elif node["epochs"]:
            if not self._restarted(t, seq, boot):
                repeat = t == last or self.is_redelivery(seq, boot)
                reason = "repeated" if repeat else "late"
                complaints.append((reason, f"t: dropped a {reason} epoch at {t:.10g} s, after one at {last:.10g} s"))
                return False
            step = max(float(node["period"]), float(node["least_period"]), 4 * math.ulp(t))
            state.shift_time(t - step - last)
            node["t"], node["restart"], node["doubted"], node["seq"] = t - step, 1, 0, math.nan
            node["period"] = min(node["period"], step)
        node["admitted"] = 1
        return True

    def is_redelivery(self, seq: float, boot: float) -> bool:
        """Such epochs are no sign of a restart, however many come in a row."""
        return bool(boot == self._state.node["boot"] and seq <= self._state.node["seq"])

    def _restarted(self, t: float, seq: float, boot: float) -> bool:
        node = self._state.node
        if self.is_redelivery(seq, boot):
            return False
        if boot != node["boot"] and math.isfinite(boot + node["boot"]):
            return True
        continues = self._run_epochs == node["epochs"] and t > self._run_t
        self._run, self._run_t, self._run_epochs = self._run + 1 if continues else 1, t, int(node["epochs"])
        return bool(self._run >= RESTART_RUN and t < node["t"])


def scalars(state: State, data: r.Record) -> list[float]:
    """t, seq and boot of the epoch at which the kernel stopped."""
    return [float(data[at]) if at >= 0 else math.nan for at in state.plan.fields["at"][: r.F_RESET]]
