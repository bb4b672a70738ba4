import contextlib
import json
import re
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path, PurePath

import click
from rich.text import Text

from navwatch import recordings
from navwatch.cli import common, summary
from navwatch.cli.overwriting import protect_inputs, protect_other_kinds
from navwatch.errors import InputError
from navwatch.recordings.reading import Reading
from navwatch.studies import runs
from navwatch.studies.runs import Outcome, Replayed, Task


@click.command()
@click.argument("files", nargs=-1, required=True, type=common.INPUT)
@common.config
@common.mapping
@common.prefix
@common.as_json
@click.option("--trace", type=common.FILE, help="Write one JSON line for each check to this file.")
@click.option(
    "--report",
    type=common.FILE,
    help="Write the verdict and the plots to this HTML file. For many runs it is an index of their reports.",
)
@click.option("--jobs", type=click.IntRange(1), help="Runs to replay at once. By default, one for each core.")
def command(
    files: tuple[Path, ...],
    config: tuple[Path, ...],
    mapping: Path | None,
    prefix: str | None,
    as_json: bool,
    trace: Path | None,
    report: Path | None,
    jobs: int | None,
) -> None:
    """Run the monitor over each of FILES: recordings, PX4 or ArduPilot logs, tables or workbooks.

    They may be compressed, or in archives or folders; - is standard input.
    Exits 1 if any raised an alarm, else 2 if any was unusable, else 0.
    """
    loaded = common.load_settings(config, prefix=prefix)
    with recordings.gather(files, mapping, prefix, common.warn) as found:
        if len(found) == 1:
            tasks = [Task(found[0], loaded, {}, trace, report)]
        else:
            tasks = [
                Task(run, loaded, {"file": run.name}, report=report and _beside(report, number, run), index=report)
                for number, run in enumerate(found, 1)
            ]
        inputs = [*files, *(part.path for run in found for part in run.parts or [run]), mapping, *config]
        for output in {trace, report, *(task.report for task in tasks)}:
            protect_inputs(output, *inputs)
        protect_other_kinds(trace, "trace")
        for output in {report, *(task.report for task in tasks)}:
            protect_other_kinds(output, "report")
        if trace and report and trace.resolve() == report.resolve() and not trace.is_char_device():
            raise click.UsageError(f"--trace and --report are both {trace}, so one would overwrite the other")
        for output in (trace, report):
            if output and not output.parent.is_dir():
                raise InputError(f"{output}: there is no folder {output.parent}")
        common.announce_compiling()
        outcomes = [_one(tasks[0], as_json)] if len(tasks) == 1 else _many(tasks, as_json, trace, report, jobs)
    raise SystemExit(1 if "alarmed" in outcomes else 2 if "unusable" in outcomes else 0)


def _beside(index: Path, number: int, run: Reading) -> Path:
    """The path of one run's report. Its name has one dot only, lest a replay of that folder take it for a log."""
    name = re.sub(r"[^A-Za-z0-9_]+", "-", PurePath(run.name).name)[-80:].strip("-")
    return index.with_name(f"{index.stem}-reports") / f"{number}-{name}.html"


def _one(task: Task, as_json: bool) -> Outcome:
    with common.progress(PurePath(task.run.name).name) as progress:
        done = runs.replay(task, progress)
    _tell(task, done, as_json)
    return done.outcome


def _many(tasks: list[Task], as_json: bool, trace: Path | None, index: Path | None, jobs: int | None) -> list[Outcome]:
    outcomes, entries = [], []
    if tasks[0].report:
        tasks[0].report.parent.mkdir(exist_ok=True)
    with _in_order(tasks, trace, jobs) as results:
        for task, done in zip(tasks, results, strict=True):
            if not as_json:
                common.console().print(Text(f"== {common.printable(task.run.name)}", "bold"), soft_wrap=True)
            _tell(task, done, as_json)
            if not as_json:
                click.echo()
            outcomes.append(done.outcome)
            entries += [done.entry] if done.entry else []
    if not as_json:
        click.echo(f"{len(tasks)} runs: {', '.join(f'{n} {outcome}' for outcome, n in Counter(outcomes).items())}.")
    if index:
        from navwatch.report.flight.index import write

        write(entries, index)
    return outcomes


@contextlib.contextmanager
def _in_order(tasks: list[Task], trace: Path | None, jobs: int | None) -> Iterator[Iterator[Replayed]]:
    """What comes of each task, with the traces joined in the same order."""
    from navwatch.cli.workers import DiedError, Workers, cores
    from navwatch.monitor.planning.warmup import warm_up

    def results() -> Iterator[Replayed]:
        for number, task in enumerate(tasks):
            try:
                with common.progress(PurePath(task.run.name).name) as progress:
                    done = workers.result(number, progress)
            except DiedError as error:
                done = runs.lost(task, f"the process that replayed it {error}")
            else:
                if joined and task.trace and task.trace.exists():
                    with task.trace.open("rb") as part:
                        shutil.copyfileobj(part, joined)
                    task.trace.unlink()
            yield done

    with contextlib.ExitStack() as stack:
        joined = stack.enter_context(trace.open("wb")) if trace else None
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="navwatch-", ignore_cleanup_errors=True)))
        for number, task in enumerate(tasks):
            task.trace = trace and scratch / f"trace-{number}"
        warm_up()  # Here, so that a first run compiles once and not in every worker.
        workers = stack.enter_context(Workers(runs.replay, tasks, jobs or cores(), scratch))
        yield results()


def _tell(task: Task, done: Replayed, as_json: bool) -> None:
    name = task.run.name
    for warning in done.warnings + done.result.get("problems", []):
        common.warn(f"{name}: {warning}" if task.label and not warning.startswith(name) else warning)
    if done.error:
        if as_json and task.label:
            click.echo(json.dumps(task.label | {"error": done.error}))
        click.echo(f"navwatch: {name}: {done.error}", err=True)
    elif as_json:
        click.echo(json.dumps(task.label | done.result))
    else:
        summary.show(done.result, done.ends, done.displays)
    if done.unwritten:
        raise InputError(done.unwritten)
