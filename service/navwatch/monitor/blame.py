"""Which of several alarms is the cause: among one filter's subjects, and among one vehicle's filters."""

from collections.abc import Iterable, Mapping

from navwatch_protocol.messages import Alarm, Blame

from .diagnosis import seconds


def began(alarm: Alarm) -> float:
    return next((t for t in (alarm.onset, alarm.t) if t is not None), 0.0)


def weigh(active: Iterable[Alarm]) -> Blame | None:
    """Drift or aiding source? None unless both kinds of alarm are active.

    A drifting sensor reaches the innovations only through integration, so they build up, in every source that
    sees the state. A failing source can jump, and disturbs its own innovations before it drags the estimate.
    """
    ordered = sorted(active, key=began)
    drifts = [alarm for alarm in ordered if alarm.kind == "drift"]
    sources = [alarm for alarm in ordered if alarm.kind == "innovation"]
    if not (drifts and sources):
        return None
    drift = drifts[0]
    earlier = [alarm for alarm in sources if began(alarm) <= began(drift)]
    if jumped := [alarm for alarm in earlier if alarm.abrupt]:
        if len(jumped) > 1 and began(jumped[0]) == began(jumped[1]):
            return Blame(favours=None, reason=f"{jumped[0].subject} and {jumped[1].subject} jumped together")
        reason = (
            f"{jumped[0].subject} jumped at {seconds(began(jumped[0]))}, before the estimate of {drift.subject} "
            "moved, and a drift cannot make innovations jump"
        )
        return Blame(favours=jumped[0].subject, reason=reason)
    if len(gradual := [alarm.subject for alarm in sources if alarm.abrupt is False]) > 1:
        reason = f"the innovations of {' and '.join(gradual)} all built up gradually, as they do under a drift"
        return Blame(favours=drift.subject, reason=reason)
    if not earlier:
        reason = f"the estimate of {drift.subject} moved at {seconds(began(drift))}, while the sources were quiet"
        return Blame(favours=drift.subject, reason=reason)
    reason = f"{earlier[0].subject} went wrong first but with no jump, which it or a drifting {drift.subject} could cause"
    return Blame(favours=None, reason=reason)


def shared_devices(alarmed: list[Mapping[str, str]], quiet: list[Mapping[str, str]]) -> dict[str, str]:
    """The devices that every alarmed filter uses and no quiet one does. With no quiet filter, nothing is shown."""
    if not (alarmed and quiet):
        return {}
    return {
        role: device
        for role, device in alarmed[0].items()
        if all(other.get(role) == device for other in alarmed)
        and all(other.get(role, device) != device for other in quiet)
    }


def sentences(alarm: Alarm) -> str:
    """What an alarm's message says about the other alarms."""
    text = ""
    if alarm.related:
        text += f" Also in alarm: {', '.join(alarm.related)}; {alarm.first} began first."
    if alarm.blame and alarm.blame.favours:
        text += f" The evidence favours {alarm.blame.favours} as the cause: {alarm.blame.reason}."
    elif alarm.blame:
        text += f" The evidence cannot tell which is the cause: {alarm.blame.reason}."
    if alarm.devices:
        names = " and ".join(f"{role} {device}" for role, device in alarm.devices.items())
        text += f" The alarmed filters use {names}, and the quiet ones do not."
    return text
