"""Detection and naming on recordings of other people's filters: `python -m benchmarks.filters FOLDER`.

The folder's index.json lists each recording with its culprit, onset, time of harm and the baseline's delay.
"""

import dataclasses
import functools
import json
import statistics
import sys
from dataclasses import dataclass, field
from pathlib import Path

from navwatch import recordings
from navwatch.monitor.planning.rules import Rules
from navwatch.recordings.reading import Message, Reading
from navwatch.studies.calibration import calibrate
from navwatch.studies.replay import Replay


@dataclass
class Score:
    nuisance: int = 0
    harmful: int = 0
    alarmed: int = 0
    """Of the harmful faults."""
    before_harm: int = 0
    faults: int = 0
    right: int = 0
    wrong: int = 0
    """A run is right if it names its culprit and nothing else, and wrong if it ever names anything else."""
    delays: list[float] = field(default_factory=list)
    """Over the baseline's, where both alarm."""

    @property
    def delay(self) -> float:
        return statistics.median(self.delays)

    def __str__(self) -> str:
        return (
            f"{self.nuisance} nuisance alarms; {self.alarmed} of {self.harmful} harmful faults alarmed, "
            f"{self.before_harm} before their harm; median delay {self.delay:.2f} of the baseline's; "
            f"{self.right} of {self.faults} named rightly, {self.wrong} wrongly"
        )


@functools.cache
def messages(path: Path) -> list[Message]:
    return list(recordings.read(Reading(path)))


def score(folder: Path, *, calibrated: bool, rules: Rules | None = None) -> Score:
    plain = rules or Rules()
    index, total = json.loads((folder / "index.json").read_text()), Score()
    for healthy in (entry for entry in index if entry["culprit"] is None):
        runs = [functools.partial(messages, folder / name) for name in healthy["calibrate_on"]]
        rules = dataclasses.replace(plain, nodes=calibrate(runs, plain).nodes()) if calibrated else plain
        quiet = Replay(rules).feed(messages(folder / healthy["file"]))
        nuisance = {(alarm.t, alarm.subject) for alarm in quiet.raised}
        total.nuisance += len(nuisance)
        for entry in (entry for entry in index if entry["filter"] == healthy["filter"] and entry["culprit"]):
            replay, onset = Replay(rules).feed(messages(folder / entry["file"])), entry["onset"]
            times = [a.t for a in replay.raised if a.t and a.t >= onset and (a.t, a.subject) not in nuisance]
            names = {incident.culprit for incident in replay.incidents if (incident.t or 0) >= onset} - {None}
            total.faults += 1
            total.right += names == {entry["culprit"]}
            total.wrong += bool(names - {entry["culprit"]})
            if entry["harm_time"]:
                total.harmful += 1
                total.alarmed += bool(times)
                total.before_harm += bool(times) and times[0] <= entry["harm_time"]
            if times and entry["baseline_delay"]:
                total.delays.append((times[0] - onset) / entry["baseline_delay"])
    return total


if __name__ == "__main__":
    for mode in (False, True):
        print("Calibrated:" if mode else "Default:", score(Path(sys.argv[1]), calibrated=mode))
