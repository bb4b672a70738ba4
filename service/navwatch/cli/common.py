"""Options and output that several commands share."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.text import Text

from .terminal import console as console
from .terminal import printable as printable

FILE = click.Path(dir_okay=False, path_type=Path)
INPUT = click.Path(readable=False, allow_dash=True, path_type=Path)
"""For `recordings`: a file, a folder, or - for standard input."""

config = click.option(
    "--config",
    "-c",
    type=FILE,
    multiple=True,
    envvar="NAVWATCH_CONFIG",
    help="A settings file. Give several to lay each over the last.",
)
url = click.option("--url", help="The broker, such as mqtt://127.0.0.1:1883.")
prefix = click.option("--prefix", help="The topic prefix.")
mapping = click.option("--map", "mapping", type=FILE, help="For a table: the file that says what its columns are.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
state = click.option("--state", type=click.Path(path_type=Path), help="The service's state directory.")


def warn(text: str) -> None:
    click.echo(f"navwatch: warning: {printable(text)}", err=True)


def announce_compiling() -> None:
    from navwatch.monitor.planning.warmup import wants_compiling  # Commands that run no monitor need not load Numba.

    if sys.stderr.isatty() and wants_compiling():
        click.echo("Compiling the kernels, which takes a while the first time.", err=True)


def alarm_line(alarm: dict[str, Any]) -> Text:
    when = alarm["time"] or ("" if alarm["t"] is None else f"t = {alarm['t']:.1f} s")
    style = {"raised": "bold red", "cleared": "green"}.get(alarm["event"], "yellow")
    by = f" by {alarm['by']}" if alarm["by"] else ""
    rest = printable(f"{by}  {alarm['node']}/{alarm['subject']}: {alarm['message']}")
    return Text.assemble(f"{when}  ", (alarm["event"].upper(), style), rest)


@contextlib.contextmanager
def progress(description: str) -> Iterator[Callable[[float], None]]:
    """A bar on a terminal. Elsewhere, a line on standard error every ten seconds."""
    terminal = console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    with Progress(*columns, console=terminal, transient=True, disable=not terminal.is_terminal) as bar:
        task = bar.add_task(printable(description), total=1.0)
        shown = bar.get_time()

        def update(fraction: float) -> None:
            nonlocal shown
            bar.update(task, completed=fraction)
            if bar.disable and bar.get_time() - shown > 10:
                shown = bar.get_time()
                click.echo(f"{description}: {fraction:.0%}", err=True)

        yield update
