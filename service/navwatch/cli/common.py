"""Options and output that several commands share."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from .terminal import console as console
from .terminal import printable as printable

if TYPE_CHECKING:
    from navwatch.settings import Settings

NAME_RULE = "1 to 64 letters, digits, '_', '.' or '-'"
_SETTING_OF_FLAG = {"url": "broker.url", "prefix": "broker.prefix", "listen": "http.listen", "state": "state.directory"}
FILE = click.Path(dir_okay=False, path_type=Path)
INPUT = click.Path(readable=False, allow_dash=True, path_type=Path)  # a file, a folder, or - for standard input


def stacked(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """One decorator that gives a command all these options, in this order."""
    return lambda command: functools.reduce(lambda decorated, option: option(decorated), reversed(options), command)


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
broker = stacked(config, url, prefix)


def load_settings(config: tuple[Path, ...], **flags: Any) -> "Settings":
    """The settings in the `--config` files, overridden by the flags that stand for one."""
    from navwatch import settings  # It loads Numba, which some commands do without.

    return settings.load(config, {_SETTING_OF_FLAG[flag]: value for flag, value in flags.items()})


def warn(text: str) -> None:
    click.echo(f"navwatch: warning: {printable(text)}", err=True)


def announce_compiling() -> None:
    from navwatch.monitor.planning.warmup import wants_compiling  # Commands that run no monitor need not load Numba.

    if sys.stderr.isatty() and wants_compiling():
        click.echo("Compiling the kernels, which takes a while the first time.", err=True)


@contextlib.contextmanager
def progress(description: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that shows the fraction done: as a bar on a terminal, or else a line every ten seconds."""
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
