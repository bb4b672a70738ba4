"""One replay in words: its incidents, what was not tested, the verdict, and then the figures."""

from collections import defaultdict

from rich.console import Console
from rich.table import Table
from rich.text import Text

from navwatch.monitor.view import Display, Json
from navwatch.studies.replay import final_verdicts
from navwatch_protocol import Alarm

from . import common
from .events import event_line

_MAX_LISTED = 12  # subjects named in one line; the rest are counted


def show(result: Json, ends: dict[str, float | None], displays: dict[tuple[str, str], Display]) -> None:
    console = common.console()
    for line in conclusions(result):
        console.print(Text(line, "bold"), soft_wrap=True)
    for line in _gaps(result):
        console.print(Text(line, "yellow"), soft_wrap=True)
    console.print(verdict(result), soft_wrap=True)
    tests: dict[str, dict[str, list[Json]]] = defaultdict(lambda: defaultdict(list))
    for test in result["tests"]:
        tests[test["node"]][test["subject"]].append(test)
    said = {(gap["node"], gap["reason"]) for gap in result["untested"]}
    for name, node in result["nodes"].items():
        end = "" if ends[name] is None else f" up to t = {ends[name]:.10g} s"
        title = f"\n{name}: {node['epochs']} epochs{end}, {node['rejected']} rejected, {node['resets']} resets"
        console.print(Text(title + "".join(f", {k} {n}" for k, n in node["rejects"].items()), "bold"))
        drifts = {sensor: _drifts(axes, displays[name, sensor]) for sensor, axes in node["detectable_by_axis"].items()}
        _table(console, node, tests[name], drifts)
        for note in node["notes"]:
            if (name, note) not in said:
                console.print(f" {note}", soft_wrap=True)
    if result["alarms"]:
        console.print()
    for alarm in result["alarms"]:
        console.print(event_line(Alarm(**alarm)), soft_wrap=True)


def conclusions(result: Json) -> list[str]:
    """What a whole replay says of the cause: a line for each incident, in the order in which they opened."""
    lines = []
    for incident in final_verdicts(result["incidents"]):
        end = "still open" if incident["active"] else f"closed{_when('at', incident['t'])}"
        heading = f"Incident on {incident['vehicle']}{_when('from', incident['since'])}, {end}."
        # The message counts its ages from then.
        lines.append(f"{heading} Verdict{_when('at', incident['told'])}: {incident['message']}")
    return lines


def _when(word: str, t: float | None) -> str:
    return "" if t is None else f" {word} t = {t:.1f} s"


def verdict(result: Json) -> Text:
    if raised := sum(alarm["event"] == "raised" for alarm in result["alarms"]):
        return Text(f"Alarms raised: {raised}.", "bold red")
    tested = [_label(test) for test in result["tests"] if test["role"] == "alarm" and test["checks"]]
    if not tested:
        return Text("No test that can alarm was run.", "bold yellow")
    if not result["untested"]:
        return Text("No alarm.", "bold green")
    gaps = set(map(_label, result["untested"]))
    labels = [f"{label} (in part)" if label in gaps else label for label in dict.fromkeys(tested)]
    return Text(f"No alarm in what was tested: {_listed(labels)}.", "bold yellow")


def _gaps(result: Json) -> list[str]:
    alike = defaultdict(list)
    for gap in sorted(result["untested"], key=lambda gap: bool(gap["checks"])):
        alike["Tested only in part" if gap["checks"] else "Never tested", gap["reason"].rstrip(".")].append(_label(gap))
    return [f"{how}: {_listed(labels)}: {reason}." for (how, reason), labels in alike.items()]


def _label(entry: Json) -> str:
    return "/".join(filter(None, (entry["node"], entry["subject"])))


def _listed(labels: list[str]) -> str:
    more = len(labels) - _MAX_LISTED
    return ", ".join(labels[:_MAX_LISTED]) + (f" and {more} more" if more > 0 else "")


def _drifts(axes: list[float | None] | None, display: Display) -> str:
    sizes = [f"{float(f'{drift * display.scale:.2g}'):g}" if drift else "none" for drift in axes or ()]
    return ", ".join(sizes) + (f" {display.unit}" if display.unit and any(axes or ()) else "")


def _table(console: Console, node: Json, tests: dict[str, list[Json]], drifts: dict[str, str]) -> None:
    table = Table("subject", "checks", "nearest test", "peak ratio", "at the end", "detectable drift by axis", box=None)
    for subject, own in tests.items():
        alarming = [test for test in own if test["role"] == "alarm"]
        top = max(alarming or own, key=lambda test: test["max_ratio"])
        checks = max(test["checks"] for test in own)
        peak = Text(f"{top['max_ratio']:.3g}", "red" if top["max_ratio"] > 1 and alarming else "")
        test = top["test"] + ("" if alarming else " (advisory)")
        active = any(alarm["subject"] == subject for alarm in node["active"])
        state = Text("in alarm", "red") if active else top["state"]
        table.add_row(subject, str(checks), test, peak, state, drifts.get(subject, ""))
    if tests:
        console.print(table)
