"""Whether the culprit explains an incident's other alarms, or another part may have failed since."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from navwatch.monitor.checks.signature import RIVAL

from . import evidence
from .posterior import SIGNIFICANT, weigh
from .verdict import AlarmedFilter

RIVAL_FIT_FACTOR = 2.0
"""A later fault must fit this many times what the culprit has gained in that time, and what health would give."""
SOON, SOON_EPOCHS = 60.0, 100


class CulpritFit(NamedTuple):
    """How well the culprit fitted on one node, and when."""

    node: str
    t: float
    fit: float


class SecondFault:
    def __init__(self) -> None:
        self._baseline: CulpritFit | None = None
        self._rivals: set[str] = set()

    def doubted(self, filters: Sequence[AlarmedFilter], culprit: str, opened: float) -> set[str]:
        """The subjects that show a fault of their own."""
        if weighed := [one for one in filters if one.posterior and culprit in one.posterior.fits]:
            self._rivals |= self._later_signatures(weighed[0], culprit, opened)
        names = {a.subject for one in filters for a in one.alarms if evidence.fails_alone(one.runtime, a)}
        return names | self._rivals

    def _later_signatures(self, one: AlarmedFilter, culprit: str, opened: float) -> set[str]:
        first = weigh(one.runtime, one.node.name, one.runtime.state.earliest, opened)
        baseline, now = (
            self._baseline,
            CulpritFit(one.node.name, one.runtime.clock.t, first.fits[culprit] if first else 0.0),
        )
        if baseline is None or baseline.node != now.node or baseline.t > now.t:
            self._baseline = now
            return set()
        since = weigh(one.runtime, now.node, baseline.t)
        least = RIVAL_FIT_FACTOR * max(now.fit - baseline.fit, since.healthy if since else 0.0, SIGNIFICANT)
        # What is left of the first fault fits best from the start of the span, and a new one from its own onset.
        if since and since.best > least and (since.suspects[0].onset or 0.0) > baseline.t + (now.t - baseline.t) / 8:
            return {name for name, fit in since.fits.items() if fit > RIVAL * since.best and name != culprit}
        if (
            now.t - baseline.t > (now.t - opened) / 2
        ):  # Or the first fault's gain would hide a later one for ever longer.
            self._baseline = now
        return set()


def late_drifts(filters: Sequence[AlarmedFilter], culprit: str, opened: float) -> set[str]:
    """A bad aid clears only the drifts that soon follow it. A later one may be its effect, or a real one."""
    late = set()
    for one in filters:
        soon = opened + max(SOON, SOON_EPOCHS * one.runtime.period) if culprit in one.runtime.sources else math.inf
        late |= {alarm.subject for alarm in one.alarms if alarm.kind == "drift" and (alarm.since or 0.0) > soon}
    return late
