import asyncio
import contextlib
import signal
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import aiomqtt
import click

from navwatch import settings
from navwatch.cli import common
from navwatch.cli.loops import run_client
from navwatch.cli.overwriting import protect_other_kinds
from navwatch.cli.sheets import POSITIVE
from navwatch.errors import InputError
from navwatch.recordings import jsonl
from navwatch.recordings.reading import Message
from navwatch.runtime.mqtt import clients
from navwatch_protocol.topics import is_name, parse_topic, topic


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, allow_dash=True, path_type=Path), default="-")
@click.option("--node", "nodes", multiple=True, help="Record only this node. May be repeated.")
@click.option("--duration", type=POSITIVE, help="Stop after this many seconds.")
@click.option("--append", is_flag=True, help="Add to FILE if it exists.")
@common.broker
def command(file: Path, nodes: tuple[str, ...], duration: float | None, append: bool, **flags: Any) -> None:
    """Capture models, epochs and commands into FILE, or standard output, until Ctrl-C."""
    broker = common.load_settings(**flags).broker
    if not all(map(is_name, nodes)):
        raise click.UsageError(f"--node is {common.NAME_RULE}")
    if file.is_file() and file.stat().st_size and not append:
        raise InputError(f"{file} exists; choose another name, or give --append")
    protect_other_kinds(file, "recording")
    with contextlib.nullcontext(sys.stdout.buffer) if str(file) == "-" else file.open("ab") as out:
        if append and out.seekable() and out.tell():
            out.write(b"\n")  # The last line may have been cut short.
        count = run_client(_record(broker, nodes, duration, out))
    click.echo(f"Recorded {count} messages.", err=True)


@contextlib.contextmanager
def _on_signals(handle: Callable[[], object]) -> Iterator[None]:
    """Call `handle` in the running loop on Ctrl-C or SIGTERM. No loop on Windows has `add_signal_handler`."""
    soon = asyncio.get_running_loop().call_soon_threadsafe
    before = {number: signal.signal(number, lambda *_: soon(handle)) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


async def _record(broker: settings.Broker, nodes: tuple[str, ...], duration: float | None, out: BinaryIO) -> int:
    ended, count = asyncio.Future[None](), 0

    def end(error: OSError | None = None) -> None:
        if not ended.done():
            ended.set_exception(error) if error else ended.set_result(None)

    def write(message: aiomqtt.Message) -> None:
        nonlocal count
        parsed = parse_topic(message.topic.value, prefix=broker.prefix)
        if parsed and not (parsed.kind == "command" and message.retain):
            try:
                out.write(jsonl.line(Message(parsed.node, parsed.kind, message.payload), broker.prefix))
                out.flush()
                count += 1
            except OSError as error:
                end(error)

    kinds = ("model", "epoch", "command")
    filters = [topic(node, kind, prefix=broker.prefix) for kind in kinds for node in nodes or ["+"]]
    listening = asyncio.create_task(clients.Connector(broker).follow(filters, write, lambda t: click.echo(t, err=True)))
    with _on_signals(end):
        done, _ = await asyncio.wait([listening, ended], timeout=duration, return_when=asyncio.FIRST_COMPLETED)
        listening.cancel()
        await asyncio.wait([listening])
    for finished in done:
        finished.result()
    return count
