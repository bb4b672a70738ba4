import asyncio
import logging
import signal
from pathlib import Path

import click

from navwatch import settings
from navwatch.cli import common, loops, vehicles


@click.command(epilog=vehicles.SOURCES)
@vehicles.options
@common.url
@common.prefix
def command(
    source: str, name: str | None, config: tuple[Path, ...], url: str | None, prefix: str | None, **flags: bool
) -> None:
    """Publish the ArduPilot and PX4 vehicles on SOURCE to the broker in the settings, until SIGTERM or Ctrl-C."""
    broker = common.load_settings(config, url=url, prefix=prefix).broker
    logging.getLogger("mqtt").setLevel(logging.CRITICAL)  # Its errors reach us as exceptions, and are told once.
    with vehicles.opened(source, name, flags) as opened:
        loops.run_client(_bridge(opened, broker))


async def _bridge(opened: vehicles.Opened, broker: settings.Broker) -> None:
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    for number in (signal.SIGTERM, signal.SIGINT):  # Windows has no add_signal_handler.
        signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop.set))
    await opened.relay(broker, stop, f"Publishing to {broker.address}.")
