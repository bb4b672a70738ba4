import click

from navwatch.monitor.warmup import warm_up


@click.command()
def command() -> None:
    """Compile the kernels into their cache, so that no later start has to. Run it as the user who installed."""
    warm_up()
