"""The one witness that a gyro's own estimate can bear: it has stayed away for longer than any aid could hold it.

To keep a bias estimate displaced, an aid must turn the attitude further and further, by the integral of that
displacement. No aid can tilt the vertical far, or put a heading out by more than half a turn.
"""

import math
from collections.abc import Iterator, Sequence

from navwatch.monitor.node_runtime import NodeRuntime
from navwatch_protocol.messages import Alarm

from .evidence import Evidence

MAX_TILT_ERROR, MAX_HEADING_ERROR = 0.35, math.pi
RADIANS_PER_SECOND = {"rad/s": 1.0, "deg/s": math.radians(1), "deg/h": math.radians(1) / 3600, "rad/h": 1 / 3600}
MAX_TIME_CONSTANT = 300.0
"""A gyro that gives no unit is taken to be in rad/s, but only if its filter follows it within this many seconds.
Slower ones are ships', which are as often in degrees an hour."""


def _to_radians_per_second(runtime: NodeRuntime, name: str) -> float:
    """In a second, for one of the sensor's units. 0 if it is not known to be a gyro."""
    unit, sensor = runtime.plan.model.sensors[name].unit, runtime.sensors[name].state
    if unit:
        return RADIANS_PER_SECOND.get(unit.replace("°", "deg").lower(), 0.0)
    noise = sensor.dynamics.step.Q[0, 0] / max(sensor.dynamics.span, 1e-9)
    return float("gyro" in name.lower() and sensor.P1[0, 0] < min(MAX_TIME_CONSTANT * noise, 1e-4))


def gather(runtime: NodeRuntime, alarms: Sequence[Alarm]) -> Iterator[Evidence]:
    """The first two of three axes are taken to be the level ones."""
    for name in [alarm.subject for alarm in alarms if alarm.subject in runtime.sensors]:
        axes = runtime.plan.model.sensors[name].states
        for i, swept in enumerate(runtime.sensors[name].clearing.swept.tolist()):
            angle = abs(swept) * _to_radians_per_second(runtime, name)
            if angle > (MAX_TILT_ERROR if len(axes) == 3 and i < 2 else MAX_HEADING_ERROR):
                turn = f"{math.degrees(angle):.0f} degrees"
                yield Evidence(
                    name, True, f"the drift on {axes[i]} has added up to {turn}, more than an aid could be out"
                )


def axis(runtime: NodeRuntime, alarm: Alarm) -> str | None:
    """A drift's is the one that has added up to most, which need not be the first that moved."""
    if alarm.subject not in runtime.sensors or not (swept := abs(runtime.sensors[alarm.subject].clearing.swept)).any():
        return alarm.axis
    return runtime.plan.model.sensors[alarm.subject].states[int(swept.argmax())]
