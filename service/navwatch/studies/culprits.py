"""How often an incident names the part that was really made to fail."""

import copy
import dataclasses
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from navwatch.monitor.planning.rules import Rules
from navwatch.report.sheet import Sheet
from navwatch.sim import sins
from navwatch.sim.scenario import Fault, FaultKind, Run
from navwatch_protocol.messages import Incident

from . import trials
from .replay import Replay

# Sizes are drawn evenly in their logarithm, with either sign: from near the smallest that alarms to the gross.
SIZES: dict[tuple[str, FaultKind], tuple[float, float]] = {
    ("gyro", "step"): (0.03, 2.0),
    ("gyro", "ramp"): (0.02, 1.0),
    ("aid", "step"): (1.0, 30.0),
    ("aid", "ramp"): (1.0, 30.0),
}


class Outcome(NamedTuple):
    fault: Fault
    subject: str  # the one that was made to fail
    incidents: int  # how many opened
    names: set[str]  # every culprit that was ever named
    last: str | None  # the culprit at the end
    sized: bool  # whether the last size given was within a factor of two


def faults(count: int, onsets: tuple[float, float], rng: np.random.Generator) -> list[Fault]:
    """Draw `count` steps, and as many ramps, in each of the ship's subjects."""
    drawn = []
    for subject in dict.fromkeys(sins.PARTS.values()):
        parts = [part for part, owner in sins.PARTS.items() if owner == subject]
        for (group, kind), sizes in SIZES.items():
            for _ in range(count if (group == "gyro") == subject.startswith("gyro") else 0):
                size = math.exp(rng.uniform(*np.log(sizes))) * float(rng.choice([-1, 1]))
                drawn.append(Fault(kind, size, rng.uniform(*onsets), str(rng.choice(parts))))
    return drawn


def without_matrices(model: dict[str, Any]) -> dict[str, Any]:
    bare = copy.deepcopy({key: value for key, value in model.items() if key != "F"})
    for source in bare["sources"].values():
        del source["H"], source["R"]
    return bare


def outcome(model: dict[str, Any], run: Run, fault: Fault, horizon: float, rules: Rules) -> Outcome:
    kept = int(np.searchsorted(run.t, fault.onset + horizon))
    cut = dataclasses.replace(run, columns={key: column[:kept] for key, column in run.columns.items()})
    told: list[Incident] = Replay(rules).feed(trials.messages(model, cut)).incidents
    subject, last = sins.PARTS[sins.part(fault)], told[-1].culprit if told else None
    size = told[-1].suspects[0].size if last == subject else None
    sized = size is not None and 0.5 <= size / sins.in_si(fault).size <= 2
    names = {incident.culprit for incident in told if incident.culprit}
    return Outcome(fault, subject, len({incident.id for incident in told}), names, last, sized)


def shares(outcomes: Iterable[Outcome]) -> dict[str, Any]:
    """Among the faults that alarmed, the shares that were named rightly, wrongly, and so on."""
    alarmed = [one for one in outcomes if one.incidents]
    steps = [one for one in alarmed if one.fault.kind == "step"]
    count = max(len(alarmed), 1)
    return {
        "alarmed": len(alarmed),
        "ends_right": sum(one.last == one.subject for one in alarmed) / count,
        "ever_wrong": sum(bool(one.names - {one.subject}) for one in alarmed) / count,
        "one_incident": sum(one.incidents == 1 for one in alarmed) / count,
        "sized": sum(one.sized for one in steps) / len(steps) if steps else None,
    }


def sheet(title: str, outcomes: Sequence[Outcome], horizon: float) -> Sheet:
    subjects = list(dict.fromkeys(sins.PARTS.values()))
    groups: dict[str, list[Outcome]] = {}
    for one in outcomes:
        groups.setdefault(f"{one.subject} {one.fault.kind}", []).append(one)
    groups["all"] = list(outcomes)
    rows = []
    for name, group in groups.items():
        named = Counter(one.last for one in group if one.incidents)
        row = {"true": name, "runs": len(group)} | {subject: named[subject] for subject in subjects}
        rows.append(row | {"untold": named[None]} | shares(group))
    notes = [
        f"The culprit named {horizon / sins.HOUR:g} h after the onset, against the true one. Shares are of the runs "
        "that alarmed; sized is the share of steps whose size was given within a factor of two."
    ]
    return Sheet(title, rows, notes)
