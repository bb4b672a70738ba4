"""A filter's witnesses (the autopilot's flags, and the raw gyros' difference), and which epochs carry them."""

import math
from collections.abc import Callable
from typing import Any

from . import gyros

_FLAG_REPEAT_PERIOD = 0.5  # s; between the reports of a flag that stays set

Epoch = dict[str, Any]
GyroDifference = Callable[[float, float], list[float] | None]  # rad/s; see `Gyros.difference`, between two times


def _set_witness(epoch: Epoch, subject: str, field: str, value: Any) -> None:
    epoch.setdefault("witnesses", {}).setdefault(subject, {})[field] = value


class Witnesses:
    """Adds one filter's witnesses to its epochs, and also whether the vehicle is at rest."""

    def __init__(self, difference: GyroDifference) -> None:
        self._difference, self._compared = difference, -math.inf
        self.flagged: set[str] = set()  # the subjects that the autopilot takes to be faulty
        self._reported: dict[str, float] = {}  # by subject, the period in which its flag was last reported as set
        self.at_rest: bool | None = None
        self._told_at_rest: bool | None = None

    def report(self, epoch: Epoch) -> None:
        """Adds the flags that changed or are due to be repeated, and `at_rest` if that changed."""
        if self.flagged or self._reported:
            period = epoch["t"] // _FLAG_REPEAT_PERIOD
            for name in sorted(self.flagged.union(self._reported)):
                if name not in self.flagged:
                    del self._reported[name]
                    _set_witness(epoch, name, "flagged", False)
                elif self._reported.get(name) != period:
                    self._reported[name] = period
                    _set_witness(epoch, name, "flagged", True)
        if self.at_rest != self._told_at_rest:
            epoch["at_rest"] = self._told_at_rest = self.at_rest

    def compare(self, epoch: Epoch) -> None:
        """Gives the first epoch of each period the gyro's difference."""
        t = epoch["t"]
        if t // gyros.DIFFERENCE_PERIOD != self._compared // gyros.DIFFERENCE_PERIOD:
            if difference := self._difference(self._compared, t):
                _set_witness(epoch, "gyro", "difference", difference)
            self._compared = t
