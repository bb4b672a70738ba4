"""From the signatures and the witnesses to a culprit, or to the word that it cannot be told yet."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from navwatch.monitor.alarms.book import began
from navwatch.monitor.node import Node
from navwatch.monitor.node_runtime import NodeRuntime
from navwatch_protocol.messages import Alarm, Suspect

from . import cross_filter, evidence, swept_angle
from .evidence import Evidence
from .posterior import Posterior

MIN_CULPRIT_PROBABILITY = 0.99
MIN_FIT_OVER_HEALTHY = 1.5
"""A fit names nothing unless it is this many times the best that the node shows when healthy."""
MIN_SUSPECT_PROBABILITY = 1e-3
"""A suspect below this is not listed, unless it is in alarm."""


class AlarmedFilter(NamedTuple):
    """One filter that is in alarm."""

    node: Node
    runtime: NodeRuntime
    alarms: list[Alarm]
    posterior: Posterior | None


class Verdict(NamedTuple):
    culprit: str | None
    reason: str
    suspects: list[Suspect]
    sound: Mapping[str, str]
    """Subjects that a witness has cleared, and why."""


def decide(filters: Sequence[AlarmedFilter], quiet: Sequence[NodeRuntime], opened: float) -> Verdict:
    found = [item for one in filters for item in evidence.gather(one.runtime, one.alarms, opened)]
    drifting = {one.runtime: [a.subject for a in one.alarms if a.kind == "drift"] for one in filters}
    found += cross_filter.gather({runtime: sensors for runtime, sensors in drifting.items() if sensors}, quiet)
    accused = {item.subject for item in found if item.accuses}
    sound = {item.subject: item.reason for item in found if not item.accuses and item.subject not in accused}
    posterior = max((one.posterior for one in filters if one.posterior), key=lambda w: w.best, default=None)
    culprit, reason = _name(filters, [item for item in found if item.accuses], sound, posterior, opened)
    return Verdict(culprit, reason, _suspects(filters, posterior, culprit, sound), sound)


def _name(
    filters: Sequence[AlarmedFilter],
    against: list[Evidence],
    sound: Mapping[str, str],
    posterior: Posterior | None,
    opened: float,
) -> tuple[str | None, str]:
    roles = {name: one.runtime.role(name) for one in filters for name in one.runtime.subjects}
    alarms = [alarm for one in filters for alarm in one.alarms]
    if posterior and posterior.best >= MIN_FIT_OVER_HEALTHY * posterior.healthy:
        top = posterior.suspects[0]
        # What began after the first alarm did not cause it. A filter that is far off fits all manner of faults.
        if (
            (top.probability or 0.0) >= MIN_CULPRIT_PROBABILITY
            and (top.onset or 0.0) <= opened
            and top.subject not in sound
        ):
            return top.subject, f"only a fault of {top.subject} fits the pattern of the innovations"
        fitting = {
            suspect.subject for suspect in posterior.suspects if (suspect.probability or 0.0) >= MIN_SUSPECT_PROBABILITY
        }
        against = [item for item in against if item.subject in fitting]
    if len({roles[item.subject] for item in against}) > 1:
        other = next(item for item in against if roles[item.subject] != roles[against[0].subject])
        return None, f"{against[0].reason}; but {other.reason}"
    if against:
        alarmed = {alarm.subject for alarm in alarms}
        item = min(against, key=lambda item: item.subject not in alarmed)
        return item.subject, "; ".join([*sound.values(), item.reason])
    if posterior and ((top := posterior.suspects[0]).onset or 0.0) > opened:
        return None, f"a fault of {top.subject} fits best, but it would have begun after the first alarm"
    if posterior and posterior.best < MIN_FIT_OVER_HEALTHY * posterior.healthy:
        return None, "no fault fits the innovations much better than the filter's own errors do"
    if posterior:
        return None, "more than one part's faults fit the innovations so far"
    drifting = [alarm.subject for alarm in alarms if alarm.kind == "drift"]
    sources = sorted((alarm for alarm in alarms if alarm.kind == "innovation"), key=began)
    if drifting and all(name in sound for name in drifting):
        reason = "; ".join(sound.values())
        if len({roles[alarm.subject] for alarm in sources}) == 1:
            return sources[0].subject, f"{reason}, and no aid but {sources[0].subject} is disturbed"
        return None, f"{reason}, so an aid is dragging the estimate"
    if sources and len(roles) == 1:
        return sources[0].subject, "the filter has no other part"
    for one in filters:
        for item in swept_angle.gather(one.runtime, one.alarms):
            if item.subject not in sound:
                return item.subject, item.reason
    return None, "nothing yet tells a drifting sensor from a failing aid"


def _suspects(
    filters: Sequence[AlarmedFilter], posterior: Posterior | None, culprit: str | None, sound: Mapping[str, str]
) -> list[Suspect]:
    """With no weights: the subjects in alarm by their onsets, and then those that could have caused that."""
    heard = sorted(((alarm, one) for one in filters for alarm in one.alarms), key=lambda pair: began(pair[0]))
    alarms = [alarm for alarm, _ in heard]
    alarmed = {alarm.subject for alarm in alarms}
    if posterior:
        listed = [
            s
            for s in posterior.suspects
            if (s.probability or 0.0) >= MIN_SUSPECT_PROBABILITY or s.subject in alarmed | {culprit}
        ]
    else:
        listed = [
            Suspect(subject=a.subject, node=a.node, axis=swept_angle.axis(one.runtime, a), onset=a.onset)
            for a, one in heard
        ]
        drifted = any(alarm.kind == "drift" for alarm in alarms)
        for node, runtime, *_ in filters:
            others = [name for name in runtime.sensors if name in runtime.plan.alarming and not drifted]
            others += sorted(runtime.sources, key=lambda name: -runtime.highest_ratio(name)) if drifted else []
            others = [culprit] if culprit in runtime.subjects else [] if culprit else others
            listed += [Suspect(subject=name, node=node.name) for name in others]
    runtimes, suspects = {one.node.name: one.runtime for one in filters}, {}
    for suspect in sorted(listed, key=lambda suspect: suspect.subject != culprit):
        if suspect.subject not in sound and suspect.subject not in suspects:
            runtime = runtimes[suspect.node or ""]
            suspect.device = runtime.plan.model.devices.get(runtime.role(suspect.subject))
            suspects[suspect.subject] = suspect
    return list(suspects.values())
