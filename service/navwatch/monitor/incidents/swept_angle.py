"""Evidence from a gyro's own estimate: it has stayed displaced for longer than any aid could hold it. A heuristic.

To keep a bias estimate displaced, an aid must turn the attitude further and further, by the integral of that
displacement. No aid can tilt the vertical far, or put a heading out by more than half a turn.
"""

import math
from collections.abc import Iterator, Sequence

from navwatch.monitor.node_runtime import NodeRuntime
from navwatch_protocol.messages import Alarm

from .evidence import Evidence

MAX_TILT_ERROR = 0.35  # rad; 20 degrees
MAX_HEADING_ERROR = math.pi  # rad
RADIANS_PER_SECOND = {"rad/s": 1.0, "deg/s": math.radians(1), "deg/h": math.radians(1) / 3600, "rad/h": 1 / 3600}
MAX_TIME_CONSTANT = 300.0  # s; P1 / q, the time that a filter takes to follow a bias


def _to_radians_per_second(runtime: NodeRuntime, name: str) -> float:
    """The sensor's unit in rad/s, or 0 if it is not known to be a gyro.

    A gyro with no unit is taken to be in rad/s if its filter is quick. Slow ones are ships', as often in deg/h.
    """
    unit, sensor = runtime.plan.model.sensors[name].unit, runtime.sensors[name].state
    if unit:
        return RADIANS_PER_SECOND.get(unit.replace("°", "deg").lower(), 0.0)
    noise = sensor.dynamics.step.Q[0, 0] / max(sensor.dynamics.span, 1e-9)
    return float("gyro" in name.lower() and sensor.P1[0, 0] < min(MAX_TIME_CONSTANT * noise, 1e-4))


def gather(runtime: NodeRuntime, alarms: Sequence[Alarm]) -> Iterator[Evidence]:
    """Accuse each gyro in alarm that has swept too large an angle. The first two of three axes are taken as level."""
    for name in [alarm.subject for alarm in alarms if alarm.subject in runtime.sensors]:
        axes = runtime.plan.model.sensors[name].states
        for i, swept in enumerate(runtime.sensors[name].clearing.swept.tolist()):
            angle = abs(swept) * _to_radians_per_second(runtime, name)
            if angle > (MAX_TILT_ERROR if len(axes) == 3 and i < 2 else MAX_HEADING_ERROR):
                reason = f"the drift on {axes[i]} has added up to {math.degrees(angle):.0f} degrees"
                yield Evidence(name, True, f"{reason}, more than an aid could be out")


def axis(runtime: NodeRuntime, alarm: Alarm) -> str | None:
    """The axis to report for an alarm. For a drift it is the one that has swept most, not the first that moved."""
    if alarm.subject not in runtime.sensors or not (swept := abs(runtime.sensors[alarm.subject].clearing.swept)).any():
        return alarm.axis
    return runtime.plan.model.sensors[alarm.subject].states[int(swept.argmax())]
