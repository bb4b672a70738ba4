import contextlib
import json
from pathlib import Path
from typing import Any

import click
import msgspec
from rich.table import Table
from rich.text import Text

from navwatch import recordings, settings
from navwatch.recordings.reading import Reading
from navwatch.report import page
from navwatch.report.history import LogHistory
from navwatch.studies.replay import Replay

from . import common


@click.command()
@click.argument("file", type=common.FILE)
@common.config
@common.mapping
@common.prefix
@common.as_json
@click.option("--trace", type=common.FILE, help="Write one JSON line for each check to this file.")
@click.option("--report", type=common.FILE, help="Write the pictures of the whole run to this HTML file.")
def command(
    file: Path,
    config: tuple[Path, ...],
    mapping: Path | None,
    prefix: str | None,
    as_json: bool,
    trace: Path | None,
    report: Path | None,
) -> None:
    """Run the monitor over FILE: a recording, a PX4 or ArduPilot log, or a table.

    Exits 0 when quiet, 1 when an alarm was raised, and 2 when the input is unusable.
    """
    loaded = settings.load(config, {"broker.prefix": prefix})
    for output in (trace, report):
        common.keep_input(output, file, mapping, *config)
    common.announce_compiling()
    warnings: list[str] = []
    history = LogHistory() if report else None
    with contextlib.ExitStack() as stack:
        reading = Reading(file, mapping, prefix, warnings.append, stack.enter_context(common.progress(file.name)))
        messages = recordings.read(reading)
        out = stack.enter_context(trace.open("wb")) if trace else None
        write: Any = out and (lambda check: out.write(msgspec.json.encode(check) + b"\n"))
        replay = Replay(loaded.rules, write).feed(messages, history.sample if history else None)
    if loaded.nodes and not loaded.nodes.keys() & replay.fleet.nodes.keys():
        warnings.append(f"the settings for {', '.join(loaded.nodes)} were not used: the file has no such node")
    for warning in warnings:
        common.warn(warning)
    replay.insist_on_checks(file)
    for problem in replay.problems:
        common.warn(problem)
    result = replay.result() | {"warnings": warnings}
    if report and history:
        report.write_text(page.report(file.name, history.finish(replay.fleet), result), encoding="utf-8")
    if as_json:
        click.echo(json.dumps(result))
    else:
        _summarise(result, {name: node.t for name, node in replay.fleet.nodes.items()})
    raise SystemExit(1 if replay.raised else 0)


def _summarise(result: dict[str, Any], ends: dict[str, float | None]) -> None:
    console = common.console()
    untested = []
    for name, node in result["nodes"].items():
        end = "" if ends[name] is None else f" up to t = {ends[name]:.10g} s"
        title = f"{name}: {node['epochs']} epochs{end}, {node['rejected']} rejected, {node['resets']} resets"
        console.print(Text(title + "".join(f", {k} {n}" for k, n in node["rejects"].items()), "bold"))
        table = Table(
            "subject", "checks", "nearest test", "peak ratio", "at the end", "detectable drift by axis", box=None
        )
        tests = [test for test in result["tests"] if test["node"] == name]
        for subject in dict.fromkeys(test["subject"] for test in tests):
            own = [test for test in tests if test["subject"] == subject]
            alarming = [test for test in own if test["role"] == "alarm"]
            top = max(alarming or own, key=lambda test: test["max_ratio"])
            drifts = [f"{drift:.2g}" if drift else "none" for drift in node["detectable_by_axis"].get(subject) or ()]
            checks = max(test["checks"] for test in own)
            peak = Text(f"{top['max_ratio']:.3g}", "red" if top["max_ratio"] > 1 and alarming else "")
            test = top["test"] + ("" if alarming else " (advisory)")
            active = any(alarm["subject"] == subject for alarm in node["active"])
            state = Text("in alarm", "red") if active else top["state"]
            table.add_row(subject, str(checks), test, peak, state, ", ".join(drifts))
            if alarming and (not checks or all(test["state"] in ("no_data", "unobservable") for test in alarming)):
                untested.append(f"{name}/{subject}")
        console.print(table)
        for note in node["notes"]:
            console.print(f" {common.printable(note)}")
        untested += [] if tests else [name]
        console.print()
    for alarm in result["alarms"]:
        console.print(common.alarm_line(alarm), soft_wrap=True)
    raised = [alarm for alarm in result["alarms"] if alarm["event"] == "raised"]
    console.print(Text(f"\nAlarms raised: {len(raised)}.", "bold red") if raised else Text("No alarm.", "bold green"))
    for line in page.conclusions(result):
        console.print(common.printable(line), soft_wrap=True)
    if untested:
        console.print(Text(f"Not being tested at the end: {', '.join(untested)}.", "yellow"), soft_wrap=True)
