import contextlib
from pathlib import Path

import aiomqtt
import click
from pydantic import ValidationError

from navwatch import settings
from navwatch.cli import common, loops, standalone, vehicles
from navwatch.cli.events import event_line
from navwatch.runtime.mqtt import clients
from navwatch_protocol import Alarm, Incident


@click.command(epilog=vehicles.SOURCES)
@vehicles.options
@click.option("--listen", help="Where to serve the page. By default 127.0.0.1:9464, or another port if that is in use.")
def command(source: str, name: str | None, config: tuple[Path, ...], listen: str | None, **flags: bool) -> None:
    """Watch the ArduPilot and PX4 vehicles on SOURCE, with a broker, a monitor and a page of its own, until Ctrl-C."""
    loops.insist_on_unix()
    loaded = common.load_settings(config, listen=listen)
    listen = loaded.http.listen
    if "listen" not in loaded.http.model_fields_set:
        listen = standalone.free_listen(settings.split_listen(listen)[1])
    with (
        contextlib.suppress(KeyboardInterrupt),
        vehicles.opened(source, name, flags) as opened,
        standalone.prepared(loaded, 0, listen) as own,
    ):
        loops.run_service(_watch(opened, own))


async def _watch(opened: vehicles.Opened, own: settings.Settings) -> None:
    console, last_seq = common.console(), dict[str, int]()  # by topic

    def show(message: aiomqtt.Message) -> None:
        """Print each new incident message, and the link and data alarms, which no incident covers."""
        topic = message.topic.value
        if topic.endswith(("/incident", "/alarm/link", "/alarm/data")):  # The embedded broker sends others' topics too.
            with contextlib.suppress(ValidationError):
                event = (Incident if topic.endswith("/incident") else Alarm).model_validate_json(message.payload)
                if event.seq > last_seq.get(topic, -1):
                    last_seq[topic] = event.seq
                    console.print(event_line(event), soft_wrap=True)

    async with standalone.serving(own) as monitor:
        if monitor.stop.is_set():
            return
        async with clients.Connector(own.broker).once(show) as client:
            await clients.subscribe(client, ["navwatch/+/incident", "navwatch/+/alarm/+"])
            console.print(f"Live page: {monitor.page}", style="bold")
            await opened.relay(own.broker, monitor.stop, "Ctrl-C stops.")
