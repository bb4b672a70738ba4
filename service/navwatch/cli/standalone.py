"""A broker, the monitor and its page for the length of one command, leaving nothing behind."""

import asyncio
import contextlib
import signal
import tempfile
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass
from pathlib import Path

import click

from navwatch import settings
from navwatch.runtime import logs
from navwatch.runtime.mqtt import embedded_broker


def free_listen(preferred: int) -> str:
    return f"{embedded_broker.HOST}:{embedded_broker.free_port(preferred)}"


@contextlib.contextmanager
def prepared(base: settings.Settings, port: int, listen: str) -> Iterator[settings.Settings]:
    """Starts the broker, on that port if it is free. Yields `base` with that broker and a state directory."""
    from navwatch.monitor.planning.warmup import warm_up

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with embedded_broker.broker(port) as port, tempfile.TemporaryDirectory(prefix="navwatch-") as state:
        click.echo("Starting the monitor. The first start compiles its kernels, which takes a while.")
        warm_up()  # Quicker here than in the service's child process, and one command can spare the memory.
        logs.configure(settings.Log(level="error", format="text"))
        yield base.model_copy(
            update={
                "broker": settings.Broker(url=f"mqtt://{embedded_broker.HOST}:{port}"),
                "http": base.http.model_copy(update={"listen": listen}),
                "state": settings.Storage(directory=Path(state)),
            }
        )


@dataclass
class RunningService:
    stop: asyncio.Event  # set by Ctrl-C or SIGTERM, or if the service ends; it runs on until the block does
    page: str = ""  # the live page's URL

    async def until(self, event: asyncio.Event | None, seconds: float | None) -> None:
        """Wait for the event, for that long, or until it is time to stop, whichever is first."""
        waiting = [asyncio.create_task(each.wait()) for each in (self.stop, event) if each]
        await asyncio.wait(waiting, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
        for task in waiting:
            task.cancel()


@contextlib.asynccontextmanager
async def serving(own: settings.Settings) -> AsyncIterator[RunningService]:
    """Run the service for the length of the block, which begins once it is listening or it is time to stop."""
    from navwatch.runtime.service import Service

    service, monitor = Service(own), RunningService(asyncio.Event())
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, monitor.stop.set)
    running = asyncio.create_task(service.run())
    running.add_done_callback(lambda _: monitor.stop.set())
    try:
        await monitor.until(service.connection.up, None)
        host = settings.split_listen(own.http.listen)[0]
        host = embedded_broker.HOST if host == "0.0.0.0" else f"[{host}]" if ":" in host else host
        monitor.page = f"http://{host}:{service.port}/"
        yield monitor
    finally:
        service.stop.set()
        await running
