import asyncio
import contextlib
import math
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click

from navwatch import recordings, settings
from navwatch.cli import common
from navwatch.cli.loops import run_client
from navwatch.cli.sheets import Number
from navwatch.errors import InputError
from navwatch.recordings.reading import Message, Reading
from navwatch.runtime.mqtt import clients
from navwatch_protocol import codec
from navwatch_protocol.topics import is_name, topic

LONGEST_PAUSE = 60.0  # s of node time; a longer gap, or a corrupt time, is not waited out


@click.command()
@click.argument("file", type=common.INPUT)
@click.option("--speed", type=Number(0), default=1.0, show_default=True, help="Times real time; 0 is flat out.")
@click.option("--node", help="Publish under this name. The file must hold only one node.")
@common.mapping
@common.broker
def command(file: Path, speed: float, node: str | None, mapping: Path | None, **flags: Any) -> None:
    """Play the models and epochs of FILE, a recording, flight log or table, into a broker."""
    broker = common.load_settings(**flags).broker
    if node and not is_name(node):
        raise click.UsageError(f"--node is {common.NAME_RULE}")
    with common.progress(file.name) as progress:
        messages = recordings.read(Reading(file, mapping, None, common.warn, progress))
        count = run_client(_play(broker, messages, speed, node))
    click.echo(f"Published {count} messages to {broker.address}.")


def _time(payload: Any) -> float:
    """The time of a message's last epoch; NaN if it has none."""
    with contextlib.suppress(ValueError, LookupError, TypeError, OverflowError):
        if isinstance(payload, bytes) and codec.is_batch(payload):
            return float(codec.decode_batch(payload).columns["", "t"].data[-1])
        payload = codec.decode_json(payload) if isinstance(payload, bytes) else payload
        return float((payload[-1] if isinstance(payload, list) else payload)["t"])
    return math.nan


async def _play(broker: settings.Broker, messages: Iterable[Message], speed: float, rename: str | None) -> int:
    """Publish at `speed` and return the count. Each node keeps its own clock, since their origins may differ."""
    clocks: dict[str, tuple[float, float]] = {}  # each node's last t, and when that was due
    count, first = 0, None
    async with clients.Connector(broker).once() as client:
        for name, kind, payload in messages:
            first = first or name
            if kind == "unreadable" or not is_name(name):
                common.warn(f"skipped {payload if kind == 'unreadable' else f'a message for the node {name[:80]!r}'}")
            if kind not in ("model", "epoch") or not is_name(name):
                continue
            if rename and name != first:
                raise InputError(f"--node cannot be used, since the file holds both {first} and {name}")
            if speed and kind == "epoch" and math.isfinite(t := _time(payload)):
                last, due = clocks.get(name, (t, time.monotonic()))
                clocks[name] = t, due + min(max(t - last, 0.0), LONGEST_PAUSE) / speed
                await asyncio.sleep(clocks[name][1] - time.monotonic())
            data = payload if isinstance(payload, bytes) else codec.encode_json(payload)
            await client.publish(topic(rename or name, kind, prefix=broker.prefix), data, qos=1, retain=kind == "model")
            count += 1
    return count
