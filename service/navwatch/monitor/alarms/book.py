"""One node's alarms and their life cycle, in the terms of ISA-18.2."""

import contextlib
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from typing import Any, NamedTuple

from navwatch.monitor.subjects.wording import ADVICE, ago
from navwatch_protocol.messages import Alarm, Blame, Event, Incident, Kind

from .findings import FINDING_ENDS

STATISTICAL = ("drift", "innovation")  # the kinds of alarm that make an incident


class IncidentSummary(NamedTuple):
    """What the vehicle's incident makes of its alarms."""

    culprit: str | None  # None while it cannot be told
    reason: str  # for that verdict, as a clause
    cleared: list[str]  # the subjects that are shown to be sound
    devices: dict[str, str]  # by kind, those that the alarmed filters use and the quiet ones do not


class IncidentTie:
    """What an alarm book needs of its vehicle's incident. This base class stands for a node that has none."""

    def summary(self) -> IncidentSummary:
        return IncidentSummary(None, "it has not been weighed yet", [], {})

    def incident_seq(self) -> int:
        return 0

    def open_incident(self, idle: float) -> Incident | None:
        """The open incident, in words that are true when the node has been silent for `idle` seconds."""
        return None

    def reviewing(self, name: str, *, by_operator: bool = False) -> contextlib.AbstractContextManager[None]:
        """Review the incident around the publishing of changed alarms by the node of that name."""
        return contextlib.nullcontext()

    def review(self, name: str) -> None:
        with self.reviewing(name):
            pass


def began(alarm: Alarm) -> float:
    """An alarm's onset in node time, or else the time of its event."""
    return next((t for t in (alarm.onset, alarm.t) if t is not None), 0.0)


def timestamp(now: float) -> str:
    """Wall time in ISO 8601, at a fixed width so that timestamps sort as text."""
    return datetime.fromtimestamp(now, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


class AlarmBook:
    def __init__(
        self,
        node: str,
        emit: Callable[[Alarm], None],
        now: Callable[[], float | None],
        finding: Callable[[Alarm], str | None] = lambda _: None,
    ) -> None:
        """`finding` gives what an active alarm's tests find now, if they are running."""
        self.node, self.seq = node, 0
        self.alarms: dict[str, Alarm] = {}  # the last event of each subject
        self.raised: dict[str, int] = {}  # how many alarms each subject has had
        self.incident_tie = IncidentTie()
        self._emit, self._now, self._finding = emit, now, finding

    def is_active(self, subject: str) -> bool:
        return subject in self.alarms and self.alarms[subject].active

    def active(self) -> list[Alarm]:
        return [alarm for alarm in self.alarms.values() if alarm.active]

    def visible(self, t: float | None) -> list[Alarm]:
        """What an operator should see, in words that are true at node time `t`."""
        shown = (a for a in self.alarms.values() if a.active or not a.acknowledged or a.shelved_until)
        return [self._in_context(alarm, t) for alarm in shown]

    def adopt(self, alarm: Alarm) -> bool:
        """Take over an event of an earlier run, unless a later one is known."""
        known = self.alarms.get(alarm.subject)
        self.seq = max(self.seq, alarm.seq)
        if known is None or known.seq < alarm.seq:
            self.alarms[alarm.subject] = alarm
            return True
        return False

    def raise_all(self, t: float | None, findings: Iterable[tuple[str, Kind, dict[str, Any]]]) -> None:
        """Raise alarms. They are entered together before any is published, so that each names the others."""
        subjects = []
        for subject, kind, finding in findings:
            shelf = self.alarms[subject].shelved_until if subject in self.alarms else None
            fields = {"node": self.node, "subject": subject, "kind": kind, "t": t, "since": t, "shelved_until": shelf}
            fields |= {"event": "raised", "active": True, "seq": 0}
            self.alarms[subject] = Alarm.model_validate(fields | finding)
            self.raised[subject] = self.raised.get(subject, 0) + 1
            subjects.append(subject)
        with self.incident_tie.reviewing(self.node):
            for subject in subjects:
                self._publish(self.alarms[subject], "raised", t)

    def clear(self, subject: str, t: float | None, why: str, **changes: Any) -> None:
        changes |= {"active": False, "message": f"The alarm on {subject} has cleared: {why}."}
        self.alarms[subject] = self.alarms[subject].model_copy(update=changes)
        with self.incident_tie.reviewing(self.node, by_operator="acknowledged" in changes):
            self._publish(self.alarms[subject], "cleared", t, **changes)

    def acknowledge(self, subject: str, t: float | None, by: str) -> None:
        if subject not in self.alarms:
            raise ValueError(f"subject: {subject} has had no alarm to acknowledge")
        self._publish(self.alarms[subject], "acknowledged", t, acknowledged=True, by=by)

    def shelve(self, subject: str, kind: Kind, t: float | None, by: str, duration: float) -> None:
        until = timestamp((self._now() or 0.0) + duration)
        self._publish(self.standing(subject, kind), "shelved", t, shelved_until=until, by=by)

    def unshelve(self, subject: str, t: float | None, by: str | None) -> None:
        if subject not in self.alarms or not self.alarms[subject].shelved_until:
            raise ValueError(f"subject: {subject} is not shelved")
        self._publish(self.alarms[subject], "unshelved", t, shelved_until=None, by=by)

    def end_shelves(self, t: float | None, now: float) -> None:
        for alarm in list(self.alarms.values()):
            if alarm.shelved_until and alarm.shelved_until <= timestamp(now):
                self.unshelve(alarm.subject, t, None)

    def standing(self, subject: str, kind: Kind) -> Alarm:
        """A subject's last event, or a quiet one to build on if it has had none."""
        if subject not in self.alarms:
            self.alarms[subject] = Alarm(
                node=self.node,
                subject=subject,
                kind=kind,
                event="cleared",
                active=False,
                seq=0,
                t=None,
                message=f"{subject} is not in alarm.",
                acknowledged=True,
            )
        return self.alarms[subject]

    def _in_context(self, alarm: Alarm, t: float | None) -> Alarm:
        """The alarm, with its age, the incident's opinion and the other alarms, as they are at node time t.

        Of alarms that began together a drift is last: an estimate cannot move before the innovations that move it.
        """
        active = sorted(self.active(), key=lambda a: (began(a), a.kind == "drift")) if alarm.active else []
        related = [other.subject for other in active if other.subject != alarm.subject]
        context: dict[str, Any] = {"related": related, "first": active[0].subject if related else None}
        context |= {"blame": None, "devices": {}}
        message = alarm.message.partition(" Also in alarm: ")[0]
        if alarm.active and alarm.kind in STATISTICAL:
            summary = self.incident_tie.summary()
            context |= {"blame": Blame(favours=summary.culprit, reason=summary.reason), "devices": summary.devices}
            finding = None if t == alarm.since else self._finding(alarm)
            message = finding or "".join(message.partition(FINDING_ENDS)[:2])
            message += "" if t is None else f" It began {ago(began(alarm), t)}."
            message += _cause(alarm, summary)
        if related:
            message += f" Also in alarm: {', '.join(related)}; {context['first']} began first."
        return alarm.model_copy(update=context | {"message": message})

    def _publish(self, alarm: Alarm, event: Event, t: float | None, **changes: Any) -> None:
        self.seq += 1
        now = self._now()
        stamp = {"event": event, "seq": self.seq, "t": t, "time": None if now is None else timestamp(now), "by": None}
        self.alarms[alarm.subject] = alarm = self._in_context(alarm.model_copy(update=stamp | changes), t)
        self._emit(alarm)


def _cause(alarm: Alarm, summary: IncidentSummary) -> str:
    """The incident's verdict as sentences. Only the culprit's alarm sends the reader to its own subject."""
    if summary.culprit == alarm.subject:
        text = f" The evidence favours {alarm.subject} as the cause: {summary.reason}. {ADVICE[alarm.kind]}"
    elif summary.culprit:
        text = f" The evidence favours {summary.culprit} as the cause: {summary.reason}."
    else:
        text = f" The evidence cannot tell yet which part is the cause: {summary.reason}."
    if alarm.subject in summary.cleared:
        text += f" {alarm.subject} itself is sound."
    if summary.devices:
        names = " and ".join(f"{kind} {device}" for kind, device in summary.devices.items())
        text += f" The alarmed filters use {names}, and the quiet ones do not."
    return text
