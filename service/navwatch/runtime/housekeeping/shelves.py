"""Shelves end when their time has passed, whatever is done to the wall clock meanwhile."""

import logging
from datetime import datetime

from navwatch.monitor.fleet import Fleet
from navwatch.runtime.logs import log
from navwatch.runtime.store.steady_clock import SteadyClock
from navwatch_protocol.messages import LONGEST_SHELF

CLOCK_STEP_OPERATOR = "navwatch, after a step of the clock"  # the `by` of a shelf that is given again


class Shelves:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet, self._clock = fleet, SteadyClock()

    def end_due(self, name: str) -> None:
        self.follow_clock()
        self._fleet.end_shelves(name, self._clock.now())

    def follow_clock(self) -> None:
        """After a step, each shelf is given again for the time that it had left. Call it before making a new one."""
        if not (step := self._clock.step()):
            return
        log(logging.WARNING, "clock_stepped", f"the wall clock stepped by {step:+.0f} s; shelves keep their length")
        before = self._clock.now()
        self._clock.follow(step)
        for node in self._fleet.nodes.values():
            for alarm in list(node.alarms.values()):
                if alarm.shelved_until:
                    left = min(max(_seconds(alarm.shelved_until) - before, 0.001), LONGEST_SHELF)
                    command = {
                        "command": "shelve",
                        "subject": alarm.subject,
                        "by": CLOCK_STEP_OPERATOR,
                        "duration": left,
                    }
                    self._fleet.take_command(node.name, command)


def _seconds(timestamp: str) -> float:
    try:
        return datetime.fromisoformat(timestamp).timestamp()
    except ValueError:  # It may have been read back from the broker.
        return 0.0
