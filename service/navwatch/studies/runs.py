"""One log's whole replay, with its trace and its report, as a task that another process can take."""

import contextlib
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import msgspec

from navwatch import recordings
from navwatch.errors import InputError
from navwatch.monitor.view import Display, Json
from navwatch.recordings.reading import Reading
from navwatch.settings import Settings

from .replay import Replay, final_verdicts

if TYPE_CHECKING:
    from navwatch.report.flight.history import FlightHistory
    from navwatch.report.flight.index import IndexEntry

Outcome = Literal["alarmed", "unusable", "quiet but not all tested", "quiet"]


@dataclass
class Task:
    run: Reading
    settings: Settings
    label: Json  # goes into each line of its trace
    trace: Path | None = None
    report: Path | None = None
    index: Path | None = None  # the page that its report links back to


@dataclass
class Replayed:
    error: str = ""  # why the run is unusable
    warnings: list[str] = field(default_factory=list)
    result: Json = field(default_factory=dict)  # what `replay --json` prints
    ends: dict[str, float | None] = field(default_factory=dict)  # s; each node's last time
    displays: dict[tuple[str, str], Display] = field(default_factory=dict)  # by node and sensor
    entry: "IndexEntry | None" = None  # its line in an index of reports
    unwritten: str = ""  # why its report could not be written

    @property
    def outcome(self) -> Outcome:
        if self.error:
            return "unusable"
        if any(alarm["event"] == "raised" for alarm in self.result["alarms"]):
            return "alarmed"
        return "quiet but not all tested" if self.result["untested"] else "quiet"


def replay(task: Task, progress: Callable[[float], None]) -> Replayed:
    done, history = Replayed(), _history(task)
    try:
        _replay(task, dataclasses.replace(task.run, warn=done.warnings.append, progress=progress), history, done)
    except InputError as error:
        done.error = str(error).removeprefix(f"{task.run.name}: ")
    except OSError as error:
        done.error = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    return _reported(task, history, done)


def lost(task: Task, why: str) -> Replayed:
    """The result of a task that was never finished."""
    return _reported(task, _history(task), Replayed(error=why))


def _history(task: Task) -> "FlightHistory | None":
    if not task.report:
        return None
    from navwatch.report.flight.history import FlightHistory

    return FlightHistory()


def _replay(task: Task, run: Reading, history: "FlightHistory | None", done: Replayed) -> None:
    with task.trace.open("wb") if task.trace else contextlib.nullcontext() as file:

        def trace(check: Json) -> None:
            if file:
                file.write(msgspec.json.encode(task.label | check) + b"\n")
            if history:
                history.check(check)

        monitor = Replay(task.settings.rules, trace if file or history else None)
        if history:
            messages = recordings.read(dataclasses.replace(run, mark=lambda mark: history.mark(*mark)))
            monitor.feed(history.follow(monitor.fleet, messages))
        else:
            monitor.feed(recordings.read(run))
    if (named := task.settings.nodes) and not named.keys() & monitor.fleet.nodes.keys():
        run.warn(f"the settings for {', '.join(named)} were not used: the file has no such node")
    monitor.raise_if_untested(run.name)
    done.result = monitor.result() | {"warnings": done.warnings}
    done.ends, done.displays = monitor.ends(), monitor.displays()


def _reported(task: Task, history: "FlightHistory | None", done: Replayed) -> Replayed:
    if task.report and history:
        from navwatch.report.flight import page
        from navwatch.report.flight.flight import Flight

        if done.error:
            flight = Flight(task.run.name, history, done.warnings, refusal=done.error)
        else:
            found = done.result
            incidents, warnings = final_verdicts(found["incidents"]), done.warnings + found["problems"]
            flight = Flight(task.run.name, history, warnings, found["alarms"], incidents, found["untested"])
        try:
            done.entry = page.write(flight, task.report, task.index)
        except OSError as error:
            done.unwritten = f"{task.report}: the report could not be written: {error.strerror or error}"
    return done
