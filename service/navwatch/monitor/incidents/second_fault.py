"""Whether the culprit explains an incident's other alarms, or another part may have failed since. Heuristics."""

from collections.abc import Sequence
from typing import NamedTuple

from navwatch.monitor.checks.signature import RIVAL

from . import evidence
from .posterior import MIN_SIGNIFICANT_FIT, weigh
from .verdict import AlarmedFilter

RIVAL_FIT_FACTOR = 2.0  # a later fault must fit this many times better than the culprit's gain, health or chance
MAX_EFFECT_DELAY = 60.0  # s; a bad aid explains the drifts that alarm within this time of the first alarm
MAX_EFFECT_EPOCHS = 100  # or within this many epochs, if that is longer


class CulpritFit(NamedTuple):
    node: str
    t: float  # s; node time
    fit: float  # sigmas squared; the culprit's best, over the onsets before the first alarm


class SecondFault:
    def __init__(self) -> None:
        self._baseline: CulpritFit | None = None  # later faults are sought from its time on
        self._rivals: set[str] = set()  # the subjects whose signatures have shown one

    def doubted(self, filters: Sequence[AlarmedFilter], culprit: str, opened: float) -> set[str]:
        """The subjects that show a fault of their own."""
        if weighed := [one for one in filters if one.posterior and culprit in one.posterior.fits]:
            self._rivals |= self._later_signatures(weighed[0], culprit, opened)
        names = {a.subject for one in filters for a in one.alarms if evidence.fails_alone(one.runtime, a)}
        return names | self._rivals

    def _later_signatures(self, one: AlarmedFilter, culprit: str, opened: float) -> set[str]:
        """The subjects with a fault that began after the baseline, and fits far better than the culprit's has since."""
        first = weigh(one.runtime, one.name, one.runtime.state.earliest, opened)
        now = CulpritFit(one.name, one.runtime.clock.t, first.fits[culprit] if first else 0.0)
        baseline = self._baseline
        if baseline is None or baseline.node != now.node or baseline.t > now.t:
            self._baseline = now
            return set()
        since = weigh(one.runtime, now.node, baseline.t)
        least = RIVAL_FIT_FACTOR * max(now.fit - baseline.fit, since.healthy if since else 0.0, MIN_SIGNIFICANT_FIT)
        # What is left of the first fault fits best from the start of the span, and a new one from its own onset.
        if since and since.best > least and (since.suspects[0].onset or 0.0) > baseline.t + (now.t - baseline.t) / 8:
            return {name for name, fit in since.fits.items() if fit > RIVAL * since.best and name != culprit}
        # Move the baseline on, or the first fault's gain would hide a later one for ever longer.
        if now.t - baseline.t > (now.t - opened) / 2:
            self._baseline = now
        return set()


def late_drifts(filters: Sequence[AlarmedFilter], culprit: str, opened: float) -> set[str]:
    """The sensors that alarmed too long after a bad aid to be cleared: each may be its effect, or a real drift."""
    late = set()
    for one in filters:
        if culprit in one.runtime.sources:
            deadline = opened + max(MAX_EFFECT_DELAY, MAX_EFFECT_EPOCHS * one.runtime.period)
            late |= {alarm.subject for alarm in one.alarms if alarm.kind == "drift" and (alarm.since or 0.0) > deadline}
    return late
