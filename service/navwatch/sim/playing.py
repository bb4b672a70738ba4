"""The demo's two vehicles, published at accelerated time: healthy first, then failing."""

import itertools
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

from navwatch_protocol import Publisher

from . import aircraft, sins
from .scenario import Fault, Scenario
from .sins import HOUR


@dataclass(frozen=True)
class Act:
    scenario: Scenario
    duration: float  # s
    fault: Fault
    announcement: str  # what the user is told at the onset
    speed: Callable[[float], float]  # the factor on real time, as a function of the vehicle's time


ACTS = (
    Act(
        sins.FULL,
        12 * HOUR,
        Fault("ramp", 0.03, 3 * HOUR),
        "gyro_x starts to drift by 0.03 deg/h each hour, too slowly for a gate on the innovations to see",
        lambda t: 3200 if t < 5 * HOUR else 100,
    ),
    Act(
        aircraft.SCENARIO,
        180.0,
        Fault("noise", 3.0, 21.0),
        "the pitch-rate gyro's noise triples",
        lambda t: 5 if t < 27 else 1,
    ),
)


def play(act: Act, publisher: Publisher, stop: threading.Event, tell: Callable[[str], None]) -> None:
    """Publish one run after another until stopped. Each starts its clock again, as a rebooted node does."""
    for seed in itertools.count():
        (run,) = act.scenario.runs(act.duration, act.fault, [seed])
        due, failed = time.monotonic(), False
        for epoch in run.epochs():
            due += act.scenario.dt / act.speed(epoch["t"])
            if stop.wait(max(due - time.monotonic(), 0)):
                return
            if not failed and epoch["t"] >= act.fault.onset:
                failed = True
                tell(f"{act.scenario.node}: at t = {act.fault.onset:g} s {act.announcement}")
            publisher.send(**epoch)
