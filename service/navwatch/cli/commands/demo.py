import asyncio
import contextlib
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import aiomqtt
import click
from rich.text import Text

from navwatch import settings
from navwatch.cli import common, loops, standalone
from navwatch.cli.incidents import incident_line
from navwatch.cli.sheets import POSITIVE
from navwatch.errors import InputError
from navwatch.runtime.mqtt import clients
from navwatch.sim.playing import ACTS, Act, play
from navwatch_protocol import Alarm, Incident, Publisher, Status

LINGER = 5.0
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

    def perform(act: Act) -> None:
        scenario, tls = act.scenario, broker.tls_context()
        publisher = Publisher(
            scenario.node,
            scenario.model,
            broker.url,
            prefix=broker.prefix,
            batch=50,
            username=username,
            password=password,
            tls=tls,
        )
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


class _Audience:
    """Prints what an ordinary subscriber hears."""

    def __init__(self) -> None:
        self.console = common.console()
        self.alarmed: set[str] = set()
        self.all_alarmed = asyncio.Event()
        self._shown: dict[str, float] = {}
        self._alarms: list[Text] = []
        """Held for a moment, so that the incident which follows them is read first."""

    def announce(self, text: str) -> None:
        self.console.print(Text.assemble(("FAULT    ", "bold yellow"), text), soft_wrap=True)

    def hear(self, message: aiomqtt.Message) -> None:
        if message.topic.value.endswith("/status"):
            self._status(Status.model_validate_json(message.payload))
        elif message.topic.value.endswith("/incident"):
            self._incident(Incident.model_validate_json(message.payload))
        elif "/alarm/" in message.topic.value:  # The embedded broker also sends what others have subscribed to.
            alarm = Alarm.model_validate_json(message.payload)
            self._alarms.append(common.alarm_line(alarm.model_dump() | {"time": None}))
            asyncio.get_running_loop().call_later(0.2, self._print_alarms)

    def _print_alarms(self) -> None:
        while self._alarms:
            self.console.print(Text("  ") + self._alarms.pop(0), style="dim", soft_wrap=True)

    def _incident(self, incident: Incident) -> None:
        self.console.print(incident_line(incident, dated=False), soft_wrap=True)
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
    audience = _Audience()
    say = audience.console.print
    async with standalone.serving(own) as monitor:
        if monitor.stop.is_set():
            return
        say(f"Broker: {own.broker.url}\nLive page: {monitor.page}\n", style="bold")
        async with clients.Dialler(own.broker).once(audience.hear) as client:
            await clients.subscribe(client, ["navwatch/+/alarm/+", "navwatch/+/incident", "navwatch/+/status"])
            with _playing(list(ACTS), own.broker, audience.announce):
                start = time.monotonic()
                await monitor.until(audience.all_alarmed, duration or 60.0)
                if audience.all_alarmed.is_set():
                    say(f"\nBoth faults were caught. See them at {monitor.page} (Ctrl-C stops).", style="bold")
                elif not (duration or monitor.stop.is_set()):
                    raise InputError("the demo's alarms did not arrive within a minute")
                await monitor.until(
                    None, start + duration - time.monotonic() if duration else None if sys.stdout.isatty() else LINGER
                )
