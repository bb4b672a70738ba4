"""The `navwatch` command. Each subcommand is the `command` of its own module, imported only when it is needed."""

import gc
import importlib
import os
import sys
from types import ModuleType
from typing import Any

import click

from navwatch.errors import InputError

from . import terminal

COMMANDS = {
    "run": "Run the monitor as a service.",
    "watch": "Watch a live vehicle, with no broker of your own.",
    "bridge": "Publish a live vehicle, or its growing log, to a broker.",
    "demo": "Watch two simulated vehicles, healthy and then failing.",
    "check": "Validate the settings and the broker's permissions.",
    "alarms": "List, follow and handle alarms.",
    "replay": "Run the monitor over a recording, flight log or table.",
    "calibrate": "Fit settings to healthy runs.",
    "publish": "Play a recording, flight log or table into a broker.",
    "record": "Capture live traffic for replay.",
    "design": "Choose thresholds and predict detection performance.",
    "simulate": "Write a recording of a simulated vehicle.",
    "evaluate": "Measure false alarms and detection beside other monitors.",
    "compile": "Compile the kernels ahead of the first start.",
}


def _load(name: str) -> ModuleType:
    """Import a command, keeping the garbage collector off what it loads: that would take a fifth of a short one."""
    if name in sys.modules:
        return sys.modules[name]
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Matrices here are small, and its idle threads spin.
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        gc.freeze()
        gc.enable()


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = _load(f"{__name__}.commands.{cmd_name}").command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))

    def main(self, *args: Any, **kwargs: Any) -> Any:
        with terminal.guarded():
            return super().main(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except InputError as error:
            click.echo(f"navwatch: {error}", err=True)
        except OSError as error:
            cause = f"{error.filename}: {error.strerror}" if error.filename else error
            click.echo(f"navwatch: {cause}", err=True)
        ctx.exit(2)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="navwatch")
def main() -> None:
    """A real-time integrity monitor for navigation Kalman filters."""
