"""The source and the flags that `bridge` and `watch` share."""

import asyncio
import contextlib
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import click

from navwatch.runtime.bridge.links import open_link
from navwatch.runtime.bridge.log_tail import LogTail
from navwatch.runtime.bridge.mqtt_publisher import MqttPublisher
from navwatch.runtime.bridge.relay import Source, relay
from navwatch.runtime.bridge.telemetry import SendPermissions, Telemetry
from navwatch.settings import Broker
from navwatch_protocol import Incident
from navwatch_protocol.topics import is_name

from . import common

LONGEST_NAME = 40  # characters of --name, which leaves room for the rest of a node's
SOURCES = """\b
SOURCE is one of:
  udpin:127.0.0.1:14551   listen for what a ground station forwards
  tcp:127.0.0.1:5760      connect; also tcpin: and udpout:
  /dev/ttyACM0,115200     a serial port and its baud rate; also COM3,57600
  logs/                   a .ulg or .bin log, or a folder of them, as it grows

Nothing is sent to the vehicle without one of the flags that allow it."""


def _name(_context: click.Context, _parameter: click.Parameter, name: str | None) -> str | None:
    if name is not None and not (is_name(name) and len(name) <= LONGEST_NAME):
        raise click.BadParameter(f"it must be 1 to {LONGEST_NAME} letters, digits, '_', '.' or '-'")
    return name


options = common.stacked(
    click.argument("source"),
    click.option("--request-messages", is_flag=True, help="Ask ArduPilot for the messages that are not coming."),
    click.option(
        "--px4-log-stream",
        is_flag=True,
        help="Start PX4's log stream, without which it cannot be tested. That leaves a hole of seconds in its SD log.",
    ),
    click.option("--tell-pilot", is_flag=True, help="Send each incident to the ground station as a STATUSTEXT."),
    click.option("--name", callback=_name, help="Begin the nodes' names with this, to keep two bridges' apart."),
    common.config,
)


def tell(text: str) -> None:
    click.echo(common.printable(text))


@dataclass
class Opened:
    """A link or a growing log, ready to be read."""

    source: Source
    announce: Callable[[Incident], None] | None  # tells the pilot of an incident, if that is allowed
    greeting: str  # says what is being read

    async def relay(self, broker: Broker, stop: asyncio.Event, note: str) -> None:
        """Publish its vehicles to the broker until `stop` is set."""
        publisher = MqttPublisher(broker, common.warn, self.announce)
        tell(f"{self.greeting} {note}")
        await relay(self.source, publisher, stop, common.warn)


@contextlib.contextmanager
def opened(source: str, name: str | None, flags: dict[str, bool]) -> Iterator[Opened]:
    permissions = SendPermissions(**flags)
    if os.path.isfile(source) or os.path.isdir(source):
        if permissions:
            raise click.UsageError(f"{source} is a log, so there is no vehicle to send anything to")
        found = Opened(LogTail(Path(source), name, common.warn), None, f"Following {source}.")
    else:
        link = open_link(source, common.warn)
        telemetry = Telemetry(link, f"{name}-" if name else "uav", permissions, tell, common.warn)
        greeting = f"Listening on {source}{'' if permissions else ', and sending nothing'}."
        found = Opened(telemetry, telemetry.announce if permissions.tell_pilot else None, greeting)
    with contextlib.closing(found.source):
        yield found
