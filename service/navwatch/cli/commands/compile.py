import subprocess
import sys

import click

from navwatch.monitor.planning import warmup


@click.command()
def command() -> None:
    """Compile the kernels into their cache, so that no later start has to. Run it as the user who installed."""
    if warmup.wants_compiling():
        with subprocess.Popen([sys.executable, "-P", "-m", warmup.__name__, "rest"], stderr=subprocess.DEVNULL):
            warmup.epochs()
    warmup.warm_up()
