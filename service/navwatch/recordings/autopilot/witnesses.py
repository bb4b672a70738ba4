"""What a log knows beside its filters' arithmetic, and when an epoch should carry it."""

import math
from collections.abc import Callable
from typing import Any

from . import gyros

_FLAG_REPEAT_PERIOD = 0.5
"""Seconds between the reports of a flag that stays set."""

Epoch = dict[str, Any]
GyroDifference = Callable[[float, float], list[float] | None]  # rad/s; see `Gyros.difference`, between two times


def _set_witness(epoch: Epoch, subject: str, field: str, value: Any) -> None:
    epoch.setdefault("witnesses", {}).setdefault(subject, {})[field] = value


class Witnesses:
    """One filter's."""

    def __init__(self, difference: GyroDifference) -> None:
        self._difference, self._compared = difference, -math.inf
        self.flagged: set[str] = set()
        self._reported: dict[str, float] = {}
        """When each flag that was last reported as set was so."""
        self.at_rest: bool | None = None
        self._told_at_rest: bool | None = None

    def report(self, epoch: Epoch) -> None:
        """The changes, and the repeats that are due."""
        if self.flagged or self._reported:
            t = epoch["t"]
            for name in sorted(self.flagged.union(self._reported)):
                if name not in self.flagged:
                    del self._reported[name]
                    _set_witness(epoch, name, "flagged", False)
                elif name not in self._reported or self._reported[name] // _FLAG_REPEAT_PERIOD != t // _FLAG_REPEAT_PERIOD:
                    self._reported[name] = t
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
