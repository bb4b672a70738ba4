import asyncio
import contextlib
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import aiomqtt
import click
from rich.text import Text

from navwatch import settings
from navwatch.cli import common, loops, standalone
from navwatch.cli.events import event_line
from navwatch.cli.sheets import POSITIVE
from navwatch.errors import InputError
from navwatch.runtime.mqtt import clients
from navwatch.sim.playing import ACTS, Act, play
from navwatch_protocol import Alarm, Incident, Publisher, Status

LINGER_TIME = 5.0  # s; how long it goes on after both incidents, if not on a terminal
PORT = click.IntRange(0, 65535)


@click.command(context_settings={"show_default": True})
@click.option("--port", type=PORT, default=1883, help="For the embedded broker. Another is taken if it is in use.")
@click.option("--http-port", type=PORT, default=9464, help="For the page and metrics; likewise.")
@click.option(
    "--duration", type=POSITIVE, help="Seconds. By default until Ctrl-C, or both alarms if not on a terminal."
)
@click.option(
    "--only", type=click.Choice([act.scenario.node for act in ACTS]), help="Be just this node, on your broker."
)
@common.config
def command(port: int, http_port: int, duration: float | None, only: str | None, config: tuple[Path, ...]) -> None:
    """Run a broker, the monitor, a simulated ship and a simulated aircraft: healthy first, then failing."""
    if only:
        acts = [act for act in ACTS if act.scenario.node == only]
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with contextlib.suppress(KeyboardInterrupt), _playing(acts, settings.load(config).broker, click.echo) as stop:
            stop.wait(duration)
        return
    loops.insist_on_unix()
    # Nothing is taken from the environment, which may point at a real broker and a real state directory.
    with standalone.prepared(settings.Settings(), port, standalone.free_listen(http_port)) as own:
        loops.run_service(_show(own, duration))


@contextlib.contextmanager
def _playing(acts: list[Act], broker: settings.Broker, tell: Callable[[str], None]) -> Iterator[threading.Event]:
    stop, (username, password) = threading.Event(), broker.credentials()
    access: dict[str, Any] = {"prefix": broker.prefix, "username": username, "password": password}

    def perform(act: Act) -> None:
        tls = broker.tls_context()
        publisher = Publisher(act.scenario.node, act.scenario.model, broker.url, batch=50, tls=tls, **access)
        play(act, publisher, stop, tell)
        with contextlib.suppress(TimeoutError):
            publisher.close(timeout=1.0)

    threads = [threading.Thread(target=perform, args=(act,)) for act in acts]
    for thread in threads:
        thread.start()
    try:
        yield stop
    finally:
        stop.set()
        for thread in threads:
            thread.join()


class _Narrator:
    """Prints what an ordinary subscriber hears."""

    def __init__(self) -> None:
        self.console = common.console()
        self.alarmed: set[str] = set()  # the vehicles that have had an incident
        self.all_alarmed = asyncio.Event()
        self._shown: dict[str, float] = {}  # s, monotonic; until when each node's last status line stands
        self._alarms: list[Text] = []  # held for a moment, so that the incident which follows them is read first

    def announce(self, text: str) -> None:
        self.console.print(Text.assemble(("FAULT    ", "bold yellow"), text), soft_wrap=True)

    def hear(self, message: aiomqtt.Message) -> None:
        if message.topic.value.endswith("/status"):
            self._status(Status.model_validate_json(message.payload))
        elif message.topic.value.endswith("/incident"):
            self._incident(Incident.model_validate_json(message.payload))
        elif "/alarm/" in message.topic.value:  # The embedded broker also sends what others have subscribed to.
            self._alarms.append(event_line(Alarm.model_validate_json(message.payload), dated=False))
            asyncio.get_running_loop().call_later(0.2, self._print_alarms)

    def _print_alarms(self) -> None:
        while self._alarms:
            self.console.print(Text("  ") + self._alarms.pop(0), style="dim", soft_wrap=True)

    def _incident(self, incident: Incident) -> None:
        self.console.print(event_line(incident, dated=False), soft_wrap=True)
        self._print_alarms()
        self.alarmed.add(incident.vehicle)
        if len(self.alarmed) == len(ACTS):
            self.all_alarmed.set()

    def _status(self, status: Status) -> None:
        if status.health == "ok" and not self.alarmed and time.monotonic() > self._shown.get(status.node, 0.0):
            self._shown[status.node] = time.monotonic() + 1.5
            ratio = max(test.ratio or 0 for test in status.tests if test.role == "alarm")
            text = f"{status.node}: t = {status.t:.0f} s, {status.epochs} epochs, highest test ratio {ratio:.2f}"
            self.console.print(Text.assemble(("healthy  ", "green"), text), soft_wrap=True)


async def _show(own: settings.Settings, duration: float | None) -> None:
    narrator = _Narrator()
    say = narrator.console.print
    async with standalone.serving(own) as monitor:
        if monitor.stop.is_set():
            return
        say(f"Broker: {own.broker.url}\nLive page: {monitor.page}\n", style="bold")
        async with clients.Connector(own.broker).once(narrator.hear) as client:
            await clients.subscribe(client, ["navwatch/+/alarm/+", "navwatch/+/incident", "navwatch/+/status"])
            with _playing(list(ACTS), own.broker, narrator.announce):
                start = time.monotonic()
                await monitor.until(narrator.all_alarmed, duration or 60.0)
                if narrator.all_alarmed.is_set():
                    say(f"\nBoth faults were caught. See them at {monitor.page} (Ctrl-C stops).", style="bold")
                elif not (duration or monitor.stop.is_set()):
                    raise InputError("the demo's alarms did not arrive within a minute")
                linger = None if sys.stdout.isatty() else LINGER_TIME
                await monitor.until(None, start + duration - time.monotonic() if duration else linger)
