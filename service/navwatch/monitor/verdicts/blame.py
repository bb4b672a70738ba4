"""Which of several alarms is the cause: among one filter's subjects, and among one vehicle's filters."""

from collections.abc import Iterable, Mapping

from navwatch.monitor.words import seconds
from navwatch_protocol.messages import Alarm, Blame


def began(alarm: Alarm) -> float:
    return next((t for t in (alarm.onset, alarm.t) if t is not None), 0.0)


def in_order(alarms: Iterable[Alarm]) -> list[Alarm]:
    """By onset. An estimate cannot move before the innovations that move it, so a drift is last in a tie."""
    return sorted(alarms, key=lambda alarm: (began(alarm), alarm.kind == "drift"))


def weigh(active: Iterable[Alarm]) -> Blame | None:
    """Drift or aiding source? None unless there is a drift alarm, and evidence against a source as well.

    A drifting sensor reaches the innovations only through integration, so they build up, in every source that
    sees the state. A failing source can jump, and disturbs its own innovations before it drags the estimate.
    Once the estimate has been dragged, every source suffers, so only what came before the drift alarm counts.
    """
    ordered = in_order(active)
    drift = next((alarm for alarm in ordered if alarm.kind == "drift"), None)
    sources = [alarm for alarm in ordered if alarm.kind == "innovation"]
    if drift is None or not (sources or drift.jumps):
        return None
    raised = began(drift) if drift.since is None else drift.since
    earlier = [alarm for alarm in sources if began(alarm) <= raised]
    jumps = sorted((t, name) for alarm in [drift, *sources] for name, t in alarm.jumps.items() if t <= raised)
    if jumps:
        when, name = jumps[0]
        rivals = [other for t, other in jumps if t == when] + [a.subject for a in earlier if began(a) < when]
        if rivals := [other for other in rivals if _device(other) != _device(name)]:
            return Blame(favours=None, reason=f"{name} jumped, but {rivals[0]} was disturbed no later")
        return Blame(favours=name, reason=f"{name} jumped at {seconds(when)}, and a drift cannot make innovations jump")
    if not earlier:
        reason = f"the estimate of {drift.subject} had moved by {seconds(raised)}, while the sources were still quiet"
        return Blame(favours=drift.subject, reason=reason)
    names = " and ".join(alarm.subject for alarm in earlier)
    if len({_device(alarm.subject) for alarm in earlier}) > 1:
        return Blame(favours=drift.subject, reason=f"{names} built up together with no jump, as under a drift")
    reason = f"{names} built up with no jump, which a slow fault there or a drift of {drift.subject} would both cause"
    return Blame(favours=None, reason=reason)


def _device(source: str) -> str:
    """gnss_pos and gnss_vel come from one receiver, and so are not independent witnesses."""
    return source.partition("_")[0]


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
