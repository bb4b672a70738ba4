"""What each rule of learning and calibration is worth: `python -m benchmarks.rules FOLDER [PARAMETER...]`.

Each parameter is set in turn to a value that takes its rule out, and whatever then differs is printed. The folder
holds other people's runs, in filters/, flights/, injected/ and situations/. The ship and the mistuned filters are
simulated. It takes about half a minute for each row.
"""

import dataclasses
import functools
import json
import math
import statistics
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from navwatch.monitor.planning.rules import Rules
from navwatch.monitor.view import Parameters
from navwatch.recordings.reading import Message
from navwatch.sim import sins
from navwatch.studies import culprits, trials
from navwatch.studies.calibration import calibrate
from navwatch.studies.replay import Replay

from . import filters, mistuned

WITHOUT = {
    "fastest_rate": 100.0,
    "shortest_period": 50,
    "period_share": 0.0,
    "youth": 1.0,
    "maturity": 1e9,
    "significance": 0.0,
    "source_tolerance": 1.0,
    "sensor_tolerance": math.inf,
    "gross_factor": 1e9,
    "reported_factor": math.inf,
    "block_discount": 0.0,
    "tail_sigmas": 0.0,
    "margin": 1.0,
    "service_margin": 1.0,
    "own_weight": 1.0,
    "short_rung": 0.0,
    "narrowest": 0.0,
    "widest": 1e12,
    "confidence": 0.5,
    "fewest_samples": 0.0,
}
FAULTY_FLIGHTS = {"compass": ("mag",), "divergence": ("accel",)}  # by a word of the file's name: what may be named


class Case(NamedTuple):
    messages: list[Message]
    onset: float  # s; infinite for a healthy run, and minus that where it is not known
    may_name: tuple[str, ...]  # how the names of the faulty subjects begin


def tally(cases: Iterable[Case], rules: Rules) -> str:
    nuisance, right, wrong, delays, replays = 0, 0, 0, [], []
    for case in cases:
        replays.append(replay := Replay(rules).feed(case.messages))  # Kept, so that their plans are made once.
        first = min((alarm.t for alarm in replay.raised if alarm.kind != "data"), default=math.inf)
        nuisance += first < case.onset
        if case.onset <= first < math.inf:
            names = {incident.culprit for incident in replay.incidents} - {None}
            bad = any(not name.startswith(case.may_name) for name in names)
            delays.append(first - case.onset)
            right, wrong = right + (bool(names) and not bad), wrong + bad
    timed = [delay for delay in delays if delay < math.inf]
    median = f" in {statistics.median(timed):.0f} s" if timed else ""
    return f"{nuisance} nuisance, {len(delays)} caught{median}, {right} named, {wrong} wrongly"


@functools.cache
def cases(folder: Path) -> dict[str, list[Case]]:
    found: dict[str, list[Case]] = {"flights": [], "injected": [], "situations": [], "ship": []}
    for path in sorted(set((folder / "flights").iterdir()) - {folder / "flights/px4-not-ekf2.ulg"}):
        names = next((names for word, names in FAULTY_FLIGHTS.items() if word in path.name), ())
        found["flights"].append(Case(filters.messages(path), -math.inf if names else math.inf, names))
    for path in sorted((folder / "injected").glob("*.jsonl")):
        names = ("heading",) if "compass" in path.name else ("gyro",)
        found["injected"].append(Case(filters.messages(path), math.inf if "healthy" in path.name else 300, names))
    for case in json.loads((folder / "situations/expected.json").read_text()).values():
        onset, names = -math.inf if 1 in case["expected"]["exit"] else math.inf, case["expected"].get("may_name", [""])
        if case["files"][0].endswith(".gz"):
            found["situations"].append(
                Case(filters.messages(folder / "situations" / case["files"][0]), onset, (*names,))
            )
    faults = culprits.faults(2, (2 * sins.HOUR, 3 * sins.HOUR), np.random.default_rng(0))
    for fault, run in zip(faults, sins.FULL.runs(5 * sins.HOUR, faults, range(len(faults))), strict=True):
        found["ship"].append(Case(list(trials.messages(sins.MODEL, run)), fault.onset, (sins.PARTS[sins.part(fault)],)))
    for draw in (mistuned.wandering, mistuned.misjudged, mistuned.floored):
        found[draw.__name__] = [Case(one.messages, one.onset, ("gyro",)) for one in mistuned.flights(draw, 20, seed=1)]
    return found


def measure(folder: Path, parameters: Parameters) -> dict[str, str]:
    rules = Rules(parameters=parameters)
    found = {name: tally(group, rules) for name, group in cases(folder).items()}
    healthy = [functools.partial(filters.messages, folder / f"injected/healthy-{k}.jsonl") for k in (1, 2)]
    calibrated = dataclasses.replace(rules, nodes=calibrate(healthy, rules).nodes())
    found["injected, calibrated"] = tally(cases(folder)["injected"], calibrated)
    for name, mode in (("filters", False), ("filters, calibrated", True)):
        one = filters.score(folder / "filters", calibrated=mode, rules=rules)
        found[name] = f"{one.nuisance} nuisance, {one.alarmed} caught, {one.right} named, {one.wrong} wrongly"
    return found


def main(folder: Path, names: list[str]) -> None:
    whole = measure(folder, Parameters())
    print("With every rule", *(f"{name}: {line}" for name, line in whole.items()), sep="\n    ", flush=True)
    for name in names or WITHOUT:
        found = measure(folder, Parameters(**{name: WITHOUT[name]}))
        changes = [f"{key}: {line}" for key, line in found.items() if line != whole[key]]
        print(f"{name} = {WITHOUT[name]:g}", *changes or ["no change"], sep="\n    ", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
