"""From the signatures and the witnesses to a culprit, or to the word that it cannot be told yet."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from navwatch.monitor.alarms.book import began
from navwatch.monitor.node import Node
from navwatch.monitor.node_runtime import Watch
from navwatch_protocol.messages import Alarm, Suspect

from . import cross_filter, evidence, swept_angle
from .evidence import Clue
from .posterior import Weights

SURE = 0.99
CLEAR_OF_HEALTH = 1.5
"""A fit names nothing unless it is this many times the best that the node shows when healthy."""
UNLIKELY = 1e-3
"""A suspect below this is not listed, unless it is in alarm."""


class Testimony(NamedTuple):
    """One filter that is in alarm."""

    node: Node
    watch: Watch
    alarms: list[Alarm]
    weights: Weights | None


class Verdict(NamedTuple):
    culprit: str | None
    reason: str
    suspects: list[Suspect]
    innocent: Mapping[str, str]
    """Subjects that a witness has cleared, and why."""


def decide(testimonies: Sequence[Testimony], quiet: Sequence[Watch], opened: float) -> Verdict:
    found = [clue for one in testimonies for clue in evidence.clues(one.watch, one.alarms, opened)]
    drifting = {one.watch: [a.subject for a in one.alarms if a.kind == "drift"] for one in testimonies}
    found += cross_filter.clues({watch: sensors for watch, sensors in drifting.items() if sensors}, quiet)
    accused = {clue.subject for clue in found if clue.guilty}
    innocent = {clue.subject: clue.reason for clue in found if not clue.guilty and clue.subject not in accused}
    weights = max((one.weights for one in testimonies if one.weights), key=lambda w: w.best, default=None)
    culprit, reason = _name(testimonies, [clue for clue in found if clue.guilty], innocent, weights, opened)
    return Verdict(culprit, reason, _suspects(testimonies, weights, culprit, innocent), innocent)


def _name(
    testimonies: Sequence[Testimony],
    against: list[Clue],
    innocent: Mapping[str, str],
    weights: Weights | None,
    opened: float,
) -> tuple[str | None, str]:
    roles = {name: one.watch.role(name) for one in testimonies for name in one.watch.subjects}
    alarms = [alarm for one in testimonies for alarm in one.alarms]
    if weights and weights.best >= CLEAR_OF_HEALTH * weights.healthy:
        top = weights.suspects[0]
        # What began after the first alarm did not cause it. A filter that is far off fits all manner of faults.
        if (top.probability or 0.0) >= SURE and (top.onset or 0.0) <= opened and top.subject not in innocent:
            return top.subject, f"only a fault of {top.subject} fits the pattern of the innovations"
        fitting = {suspect.subject for suspect in weights.suspects if (suspect.probability or 0.0) >= UNLIKELY}
        against = [clue for clue in against if clue.subject in fitting]
    if len({roles[clue.subject] for clue in against}) > 1:
        other = next(clue for clue in against if roles[clue.subject] != roles[against[0].subject])
        return None, f"{against[0].reason}; but {other.reason}"
    if against:
        alarmed = {alarm.subject for alarm in alarms}
        clue = min(against, key=lambda clue: clue.subject not in alarmed)
        return clue.subject, "; ".join([*innocent.values(), clue.reason])
    if weights and ((top := weights.suspects[0]).onset or 0.0) > opened:
        return None, f"a fault of {top.subject} fits best, but it would have begun after the first alarm"
    if weights and weights.best < CLEAR_OF_HEALTH * weights.healthy:
        return None, "no fault fits the innovations much better than the filter's own errors do"
    if weights:
        return None, "more than one part's faults fit the innovations so far"
    drifting = [alarm.subject for alarm in alarms if alarm.kind == "drift"]
    sources = sorted((alarm for alarm in alarms if alarm.kind == "innovation"), key=began)
    if drifting and all(name in innocent for name in drifting):
        reason = "; ".join(innocent.values())
        if len({roles[alarm.subject] for alarm in sources}) == 1:
            return sources[0].subject, f"{reason}, and no aid but {sources[0].subject} is disturbed"
        return None, f"{reason}, so an aid is dragging the estimate"
    if sources and len(roles) == 1:
        return sources[0].subject, "the filter has no other part"
    for one in testimonies:
        for clue in swept_angle.clues(one.watch, one.alarms):
            if clue.subject not in innocent:
                return clue.subject, clue.reason
    return None, "nothing yet tells a drifting sensor from a failing aid"


def _suspects(
    testimonies: Sequence[Testimony], weights: Weights | None, culprit: str | None, innocent: Mapping[str, str]
) -> list[Suspect]:
    """With no weights: the subjects in alarm by their onsets, and then those that could have caused that."""
    heard = sorted(((alarm, one) for one in testimonies for alarm in one.alarms), key=lambda pair: began(pair[0]))
    alarms = [alarm for alarm, _ in heard]
    alarmed = {alarm.subject for alarm in alarms}
    if weights:
        listed = [s for s in weights.suspects if (s.probability or 0.0) >= UNLIKELY or s.subject in alarmed | {culprit}]
    else:
        listed = [
            Suspect(subject=a.subject, node=a.node, axis=swept_angle.axis(one.watch, a), onset=a.onset)
            for a, one in heard
        ]
        drifted = any(alarm.kind == "drift" for alarm in alarms)
        for node, watch, *_ in testimonies:
            others = [name for name in watch.sensors if name in watch.plan.alarming and not drifted]
            others += sorted(watch.sources, key=lambda name: -watch.unrest(name)) if drifted else []
            others = [culprit] if culprit in watch.subjects else [] if culprit else others
            listed += [Suspect(subject=name, node=node.name) for name in others]
    watches, suspects = {one.node.name: one.watch for one in testimonies}, {}
    for suspect in sorted(listed, key=lambda suspect: suspect.subject != culprit):
        if suspect.subject not in innocent and suspect.subject not in suspects:
            watch = watches[suspect.node or ""]
            suspect.device = watch.plan.model.devices.get(watch.role(suspect.subject))
            suspects[suspect.subject] = suspect
    return list(suspects.values())
