"""What a report opens with: its conclusions, in words."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from navwatch.monitor.view import ADVICE, Json

from . import coverage
from .flight import Flight
from .times import duration
from .words import amount, listed, opening, part, parts, sentence, symptom

Level = Literal["fault", "unusable", "partial", "quiet"]
LEVELS: dict[Level, str] = {  # the worst first
    "fault": "Alarm",
    "unusable": "Unusable",
    "partial": "Partly tested",
    "quiet": "Quiet",
}
MAX_INCIDENTS = 50  # that are given in full

_CAUSES = {  # by part, what to look for before replacing it
    "the compass": "magnetic interference, a bad calibration",
    "the GNSS receiver": "jamming, spoofing, a blocked antenna",
}


class Conclusion(NamedTuple):
    level: Level
    headline: str
    detail: str  # the line under the headline
    rows: dict[str, list[str]]  # sentences, under their labels


def incidents(flight: Flight) -> list[Json]:
    """The incidents in order of importance: those still open first, and of those, the ones with a culprit."""
    return sorted(flight.incidents, key=lambda incident: (not incident["active"], not incident["culprit"]))


def findings(flight: Flight) -> list[Conclusion]:
    """A log's conclusions, at least one. The first also says what was not tested, for the whole log."""
    if flight.refusal:
        rows = {"What to do": ["Draw no conclusion about the vehicle from this log. Nothing in it has been cleared."]}
        rows["Warnings"] = list(map(sentence, flight.warnings))
        return [Conclusion("unusable", "This log could not be tested", sentence(flight.refusal), rows)]
    holes, limits = coverage.holes(flight), coverage.limits(flight)
    found = [_incident(flight, incident) for incident in incidents(flight)[:MAX_INCIDENTS]]
    found = [*found, *_without_incident(flight)] or [_quiet(flight, holes, limits)]
    found[0].rows["Not tested"] = holes + limits or [
        f"Any part other than {parts(coverage.tested(flight), exact=False)}."
    ]
    if more := len(found) - 1 + len(flight.incidents[MAX_INCIDENTS:]):
        shown = f" Its report sets out the first {MAX_INCIDENTS}." if flight.incidents[MAX_INCIDENTS:] else ""
        found[0].rows["Also"] = [f"{more} more {'fault' if more == 1 else 'faults'} in this log.{shown}"]
    return found


def onset(flight: Flight, incident: Json) -> float:
    """An incident's onset: the culprit's own, or else that of the earliest alarm."""
    if incident["culprit"] and (own := incident["suspects"][0]["onset"]) is not None:
        return float(own)
    onsets = [alarm["onset"] for alarm in flight.symptoms(incident) if alarm["onset"] is not None]
    return float(min([*onsets, incident["since"]]))


def _incident(flight: Flight, incident: Json) -> Conclusion:
    culprit, alarms, cleared = incident["culprit"], flight.symptoms(incident), incident["cleared"]
    suspects = [suspect["subject"] for suspect in incident["suspects"]]
    rows = {"Since": _since(flight, incident, alarms[0]["node"])}
    rows["Evidence"] = [sentence(incident["reason"]), _alarms(flight, alarms), *_next_warning(flight, incident)]
    if cleared:
        rows["Cleared"] = [sentence(f"{parts(cleared)}: sound, and in alarm only as a symptom")]
    if culprit:
        headline, detail, advice = _culprit(flight, incident)
        doubted = [s["subject"] for s in incident["suspects"][1:] if not s["probability"]]
        if doubted := [name for name in doubted if name not in cleared]:
            rows["Not cleared"] = [sentence(f"{parts(doubted)} may be failing too")]
        if sound := [name for name in cleared if part(name) not in map(part, [culprit, *doubted])]:
            advice += f" Do not replace {parts(sound, 'or', exact=False)}."
    else:
        headline, advice = "Cannot tell which part is at fault", ADVICE[None]
        detail = f"It may be {parts(suspects, 'or')}." if suspects else ""
        if odds := [f"{s['subject']} {s['probability']:.0%}" for s in incident["suspects"] if s["probability"]]:
            rows["Evidence"].insert(1, f"Probabilities: {listed(odds)}.")
    rows["What to do"] = [advice]
    if len({model.vehicle or name for name, model in flight.models.items()}) > 1:
        headline = f"{incident['vehicle']}: {headline}"
    return Conclusion("fault", headline, detail, rows)


def _culprit(flight: Flight, incident: Json) -> tuple[str, str, str]:
    """The headline, the detail and the advice for an incident that has a culprit."""
    name, fault = incident["culprit"], incident["suspects"][0]
    node = fault["node"] or incident["alarms"][0]["node"]
    drifts = name in flight.statuses[node].sensors
    # A log names every device that a filter used in turn, and the fault need not be in all of them.
    device = fault["device"] and f"device {fault['device'].replace(' and ', ' or ')}"
    facts = [device] if device else []
    if not drifts and part(name).removeprefix("the ") != name:
        facts.append(f"fused as {name}")
    size = "" if fault["size"] is None else amount(flight, node, name, fault["size"], "+")
    shapes = {"ramp": f"about {size} and growing", "step": f"a step of about {size}"} if size else {"noise": "noisy"}
    where = "" if fault["axis"] in (None, name) else f"on {'' if drifts else 'channel '}{fault['axis']}"
    if what := ", ".join(filter(None, [where, shapes.get(fault["shape"])])):
        facts.append(what)
    if probability := fault["probability"]:
        facts.append("probability over 99.9%" if probability > 0.999 else f"probability {probability:.1%}")
    detail = " · ".join(facts)
    # An aid's name, such as `velocity`, need not be that of any hardware.
    called = part(name) if drifts or part(name) != name else f"the sensor behind {name}"
    which = called + (f" ({device})" if device else "")
    if drifts:
        advice = f"Recalibrate or replace {which}. Until then, compare the position with an independent fix."
    else:
        causes = f"{_CAUSES.get(part(name), 'interference, a blockage')} or a wrong noise setting in the filter"
        advice = f"Replace {which}, unless you find {causes}."
        if not incident["active"] or part(name) == "the GNSS receiver":  # Such faults mostly come from outside.
            advice = f"Check {which} for {causes}. Replace it if the fault comes back with no such cause."
    headline = f"{called} is {'drifting' if drifts else 'at fault'}"
    return opening(headline), detail[:1].upper() + detail[1:], advice


def _since(flight: Flight, incident: Json, node: str) -> list[str]:
    began, clock = onset(flight, incident), flight.clock
    delay = incident["since"] - began
    end = "was still open when the log ended" if incident["active"] else f"closed at {clock.at(incident['t'])}"
    first = f"The first alarm came {duration(delay)} later, and the incident" if delay >= 0.05 else "The incident"
    return [f"About {clock.when(began, node)}. {first} {end}."]


def _alarms(flight: Flight, alarms: list[Json]) -> str:
    first, many = alarms[0], len(flight.statuses) > 1
    names = list(dict.fromkeys(f"{a['node']}/{a['subject']}" if many else a["subject"] for a in alarms))
    others = f" Then {listed(names[1:])}." if names[1:] else ""
    return f"First alarm, {names[0]}: {symptom(flight, first).replace('The ', 'the ', 1)}{others}"


def _next_warning(flight: Flight, incident: Json) -> Iterator[str]:
    began = onset(flight, incident)
    for mark in flight.marks:
        if mark.kind == "warning" and began <= mark.t and (incident["active"] or mark.t <= incident["t"]):
            lag = mark.t - incident["since"]
            when = f"{duration(abs(lag))} {'after' if lag >= 0 else 'before'} that alarm"
            yield f"The autopilot's next warning came {when}: “{mark.text}”"
            return


def _without_incident(flight: Flight) -> Iterator[Conclusion]:
    """The conclusion from alarms that belong to no incident, which are mostly those of bad data."""
    if alarms := [alarm for alarm in flight.raised if alarm["kind"] not in ("drift", "innovation")]:
        headline, evidence = f"Bad data from {listed(alarm['node'] for alarm in alarms)}", symptom(flight, alarms[0])
        advice = "Mend what the filter sends, and replay it. Where the data is bad, a fault would not show."
    elif (alarms := flight.raised) and not flight.incidents:
        headline, evidence, advice = "Cannot tell which part is at fault", _alarms(flight, alarms), ADVICE[None]
    else:
        return
    since = [] if alarms[0]["t"] is None else [sentence(flight.clock.when(alarms[0]["t"], alarms[0]["node"]))]
    yield Conclusion("fault", headline, "", {"Since": since, "Evidence": [evidence], "What to do": [advice]})


def _quiet(flight: Flight, holes: list[str], limits: list[str]) -> Conclusion:
    if not (tested := coverage.tested(flight)):
        advice = ["Draw no conclusion from this log. Give its tests the role of alarm, or the data that they need."]
        return Conclusion("partial", "No test that can alarm was run", "", {"What to do": advice})
    rows = {"Tested": [sentence(parts(tested)), *coverage.sensitivity(flight)]}
    headline, detail = "No alarm in what was tested" if holes or limits else "No alarm", ""
    if lost := coverage.lost(flight):
        headline, detail = opening(f"{parts(lost, exact=False)} stopped giving data"), f"{headline}."
        rows["What to do"] = [f"Find out why {parts(lost, exact=False)} stopped, before relying on it again."]
    return Conclusion("partial" if holes else "quiet", headline, detail, rows)
