"""Alarms and incidents as the commands print them."""

from rich.text import Text

from navwatch_protocol.messages import Alarm, Incident

from .terminal import printable


def event_line(event: Alarm | Incident, *, dated: bool = True) -> Text:
    """One line, which begins with the wall time if `dated` and there is one. An alarm has its node time otherwise."""
    when = event.time if dated else None
    if isinstance(event, Incident):
        state = ("INCIDENT", "bold red") if event.active else ("INCIDENT CLOSED", "green")
        rest = printable(f"  {event.vehicle}: {event.message}")
        return Text.assemble(printable(f"{when}  " if when else ""), state, (rest, "bold"))
    when = when or ("" if event.t is None else f"t = {event.t:.1f} s")
    style = {"raised": "bold red", "cleared": "green"}.get(event.event, "yellow")
    rest = printable(f"{f' by {event.by}' if event.by else ''}  {event.node}/{event.subject}: {event.message}")
    return Text.assemble(f"{when}  ", (event.event.upper(), style), rest)


def suspect_lines(incident: Incident) -> list[Text]:
    lines = []
    for suspect in incident.suspects:
        facts = [
            suspect.subject + (f" on {suspect.axis}" if suspect.axis else ""),
            suspect.device and f"device {suspect.device}",
            suspect.probability is not None and f"probability {suspect.probability:.3g}",
            suspect.shape,
            suspect.size is not None and f"size {suspect.size:.3g}",
            suspect.onset is not None and f"from t = {suspect.onset:.1f} s",
        ]
        role = "culprit" if suspect.subject == incident.culprit else "suspect"
        lines.append(Text(printable(f"  {role}: {', '.join(fact for fact in facts if fact)}")))
    return lines
