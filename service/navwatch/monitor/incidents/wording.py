"""The text of an incident's message."""

from collections.abc import Sequence

from navwatch.monitor.intake.devices import device_kind
from navwatch.monitor.node_runtime import NodeRuntime
from navwatch.monitor.subjects.wording import ADVICE, ago
from navwatch_protocol.messages import Incident, Suspect

MAX_NAMES = 4  # in one list; the rest are "others"


def _join_names(names: Sequence[str], word: str) -> str:
    shown = [*names[:MAX_NAMES], *(["others"] if len(names) > MAX_NAMES else [])]
    return f" {word} ".join([", ".join(shown[:-1]), shown[-1]] if len(shown) > 1 else shown)


def _fault(suspect: Suspect, runtime: NodeRuntime, t: float) -> str:
    model, is_sensor = runtime.plan.model, suspect.subject in runtime.sensors
    verb = "is drifting" if is_sensor else {"noise": "is noisy", None: "is at fault"}.get(suspect.shape, "is off")
    device = f" ({device_kind(suspect.subject, model.devices)} {suspect.device})" if suspect.device else ""
    text = f"{suspect.subject}{device} {verb}"
    text += f" on {suspect.axis}" if suspect.axis not in (None, suspect.subject) else ""
    if suspect.size is not None and suspect.subject in runtime.subjects:
        text += f": about {runtime.display(suspect.subject).say(suspect.size, '+', digits=2)}"
        text += " now, and growing" if suspect.shape == "ramp" else ", in a step"
    return text if suspect.onset is None else f"{text}. It began {ago(suspect.onset, t)}"


def describe_open(incident: Incident, runtime: NodeRuntime, idle: float = 0.0) -> str:
    """The message of an open incident, on the clock of the filter that shows it best, silent for `idle` seconds."""
    model, t = runtime.plan.model, runtime.clock.t + idle
    if incident.culprit is None:
        names = [s.subject for s in incident.suspects if s.probability is None or s.probability >= 0.01]
        names = names if len(names) > 1 else [suspect.subject for suspect in incident.suspects]
        text = f"Cannot tell yet what is at fault{': ' + _join_names(names, 'or') if names else ''}."
        text += "" if incident.since is None else f" The first alarm came {ago(incident.since, t)}."
    else:
        text = f"{_fault(incident.suspects[0], runtime, t)}."
    text += f" Evidence: {incident.reason}."
    if incident.cleared:
        text += f" {_join_names(incident.cleared, 'and')} {'are' if len(incident.cleared) > 1 else 'is'} sound."
    if incident.culprit is None:
        return f"{text} {ADVICE[None]}"
    if others := [s.subject for s in incident.suspects[1:] if s.subject not in incident.cleared and not s.probability]:
        text += f" {_join_names(others, 'and')} may be failing too."
    return f"{text} {ADVICE['drift' if incident.culprit in model.sensors else 'innovation']}"


def describe_closed(incident: Incident) -> str:
    if incident.culprit:
        return f"The alarms have cleared. The fault was in {incident.culprit}: {incident.reason}."
    names = _join_names([suspect.subject for suspect in incident.suspects] or ["unknown"], "or")
    return f"The alarms have cleared. The cause was not settled: {names}."
