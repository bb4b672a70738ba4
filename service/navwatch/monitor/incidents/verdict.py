"""Where an incident's culprit is decided.

`decide` gathers the evidence, and tries the `RULES` in order. The first that applies gives the verdict, which may be
that it cannot be told yet. Only the posterior is a probability: the rules, their order and their limits are heuristics.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from navwatch.monitor.alarms.book import began
from navwatch.monitor.node_runtime import NodeRuntime
from navwatch_protocol.messages import Alarm, Incident, Suspect

from . import cross_filter, evidence, swept_angle
from .evidence import Evidence
from .posterior import Posterior

MIN_CULPRIT_PROBABILITY = 0.99  # for the signatures alone to name a subject
MIN_SUSPECT_PROBABILITY = 1e-3  # below it, evidence cannot accuse a subject, and only its own alarm lists it
MIN_FIT_OVER_HEALTHY = 1.5  # signatures count only if the best fit is this many times the node's healthy peak

Ruling = tuple[str | None, str]  # the culprit, or None if it cannot be told yet; and the reason


class AlarmedFilter(NamedTuple):
    name: str  # its node's
    runtime: NodeRuntime
    alarms: list[Alarm]  # its active drift and innovation alarms
    posterior: Posterior | None  # None if its signatures show nothing, or cannot be used


class Facts(NamedTuple):
    """All that the rules may use."""

    filters: Sequence[AlarmedFilter]
    opened: float  # s; node time of the incident's first alarm
    posterior: Posterior | None  # that of the filter with the best fit
    accusations: list[Evidence]  # without those that the signatures rule out
    sound: Mapping[str, str]  # the reason, for each subject that some evidence clears and none accuses
    devices: Mapping[str, str]  # each subject's kind of device, such as "gnss" for gnss_pos and gnss_vel


class Verdict(NamedTuple):
    culprit: str | None  # None if it cannot be told yet
    reason: str
    suspects: list[Suspect]  # the culprit first
    sound: Mapping[str, str]  # as in `Facts`


def decide(incident: Incident, filters: Sequence[AlarmedFilter], quiet: Sequence[NodeRuntime]) -> Verdict:
    """The verdict on an open incident, from the vehicle's filters that are in alarm and those that are not."""
    facts = _gather(filters, quiet, incident.since or 0.0)
    undecided = None, "nothing yet tells a drifting sensor from a failing aid"
    culprit, reason = next((ruling for rule in RULES if (ruling := rule(facts))), undecided)
    suspects = _suspects(facts, culprit)
    # An earlier culprit stands until it is shown to be sound: a filter that is far off gives poor evidence.
    if incident.culprit not in (None, culprit, *facts.sound):
        culprit, reason = incident.culprit, incident.reason
        if not (suspects and suspects[0].subject == culprit):
            suspects = incident.suspects[:1]
    return Verdict(culprit, reason, suspects, facts.sound)


def _gather(filters: Sequence[AlarmedFilter], quiet: Sequence[NodeRuntime], opened: float) -> Facts:
    found = [item for one in filters for item in evidence.gather(one.runtime, one.alarms, opened)]
    drifting = {one.runtime: [a.subject for a in one.alarms if a.kind == "drift"] for one in filters}
    found += cross_filter.gather({runtime: sensors for runtime, sensors in drifting.items() if sensors}, quiet)
    accused = {item.subject for item in found if item.accuses}
    sound = {item.subject: item.reason for item in found if item.subject not in accused}
    posterior = max((one.posterior for one in filters if one.posterior), key=lambda p: p.best, default=None)
    if posterior and _stands_out(posterior):
        accused &= {s.subject for s in posterior.suspects if (s.probability or 0.0) >= MIN_SUSPECT_PROBABILITY}
    accusations = [item for item in found if item.accuses and item.subject in accused]
    devices = {name: one.runtime.device_kind(name) for one in filters for name in one.runtime.subjects}
    return Facts(filters, opened, posterior, accusations, sound, devices)


def _stands_out(posterior: Posterior) -> bool:
    return posterior.best >= MIN_FIT_OVER_HEALTHY * posterior.healthy


def _alarms(facts: Facts, *kinds: str) -> list[Alarm]:
    """The alarms of those kinds on all the filters, earliest onset first."""
    return sorted((alarm for one in facts.filters for alarm in one.alarms if alarm.kind in kinds), key=began)


def _decisive_signature(facts: Facts) -> Ruling | None:
    """Name the only subject whose fault fits the innovations, unless it began too late to cause the first alarm."""
    if facts.posterior and _stands_out(facts.posterior):
        top = facts.posterior.suspects[0]
        likely = (top.probability or 0.0) >= MIN_CULPRIT_PROBABILITY
        if likely and (top.onset or 0.0) <= facts.opened and top.subject not in facts.sound:
            return top.subject, f"only a fault of {top.subject} fits the pattern of the innovations"
    return None


def _accusing_evidence(facts: Facts) -> Ruling | None:
    """Name the accused subject, preferring one in alarm. If two devices are accused, name neither."""
    if not facts.accusations:
        return None
    first = facts.accusations[0]
    for other in facts.accusations:
        if facts.devices[other.subject] != facts.devices[first.subject]:
            return None, f"{first.reason}; but {other.reason}"
    alarmed = {alarm.subject for alarm in _alarms(facts, "drift", "innovation")}
    chosen = next((item for item in facts.accusations if item.subject in alarmed), first)
    return chosen.subject, "; ".join([*facts.sound.values(), chosen.reason])


def _undecided_signatures(facts: Facts) -> Ruling | None:
    """Name nothing if the signatures show a fault and cannot place it. The weaker rules are then not tried."""
    if not facts.posterior:
        return None
    if ((top := facts.posterior.suspects[0]).onset or 0.0) > facts.opened:
        return None, f"a fault of {top.subject} fits best, but it would have begun after the first alarm"
    if not _stands_out(facts.posterior):
        return None, "no fault fits the innovations much better than the filter's own errors do"
    return None, "more than one part's faults fit the innovations so far"


def _sound_sensors(facts: Facts) -> Ruling | None:
    """If every drifting sensor is sound, an aid is at fault. Name it if only one device's sources are in alarm."""
    drifts, aids = _alarms(facts, "drift"), _alarms(facts, "innovation")
    if not (drifts and all(alarm.subject in facts.sound for alarm in drifts)):
        return None
    reason = "; ".join(facts.sound.values())
    if len({facts.devices[alarm.subject] for alarm in aids}) == 1:
        return aids[0].subject, f"{reason}, and no aid but {aids[0].subject} is disturbed"
    return None, f"{reason}, so an aid is dragging the estimate"


def _only_subject(facts: Facts) -> Ruling | None:
    aids = _alarms(facts, "innovation")
    return (aids[0].subject, "the filter has no other part") if aids and len(facts.devices) == 1 else None


def _swept_angle(facts: Facts) -> Ruling | None:
    """Name a gyro whose estimated drift has added up to a larger angle than any aid could be wrong by."""
    found = (item for one in facts.filters for item in swept_angle.gather(one.runtime, one.alarms))
    return next(((item.subject, item.reason) for item in found if item.subject not in facts.sound), None)


# Strongest first. A rule returns None if it does not apply.
RULES = (_decisive_signature, _accusing_evidence, _undecided_signatures, _sound_sensors, _only_subject, _swept_angle)


def _suspects(facts: Facts, culprit: str | None) -> list[Suspect]:
    """The subjects that may be at fault, once each and with their devices: by probability, or else by onset."""
    runtimes, alarms = {one.name: one.runtime for one in facts.filters}, _alarms(facts, "drift", "innovation")
    if facts.posterior:
        kept = {culprit, *(alarm.subject for alarm in alarms)}
        ranked = facts.posterior.suspects
        listed = [s for s in ranked if (s.probability or 0.0) >= MIN_SUSPECT_PROBABILITY or s.subject in kept]
    else:
        listed = [
            Suspect(subject=a.subject, node=a.node, axis=swept_angle.axis(runtimes[a.node], a), onset=a.onset)
            for a in alarms
        ]
        for node, runtime in runtimes.items():  # Add the subjects that could have caused those alarms.
            if culprit:
                causes = [culprit] if culprit in runtime.subjects else []
            elif _alarms(facts, "drift"):
                causes = sorted(runtime.sources, key=runtime.highest_ratio, reverse=True)
            else:
                causes = [name for name in runtime.sensors if name in runtime.plan.alarming]
            listed += [Suspect(subject=name, node=node) for name in causes]
    suspects = {}
    for suspect in sorted(listed, key=lambda suspect: suspect.subject != culprit):
        if suspect.subject not in facts.sound and suspect.subject not in suspects:
            runtime = runtimes[suspect.node or ""]
            suspect.device = runtime.plan.model.devices.get(runtime.device_kind(suspect.subject))
            suspects[suspect.subject] = suspect
    return list(suspects.values())
