import contextlib
from pathlib import Path

import aiomqtt
import click
from pydantic import ValidationError

from navwatch import settings
from navwatch.cli import common, loops, standalone, vehicles
from navwatch.cli.incidents import incident_line
from navwatch.runtime.bridge.mqtt_publisher import MqttPublisher
from navwatch.runtime.bridge.relay import relay
from navwatch.runtime.bridge.telemetry import SendPermissions
from navwatch.runtime.mqtt import clients
from navwatch_protocol import Alarm, Incident


@click.command(epilog=vehicles.SOURCES)
@vehicles.options
@click.option("--listen", help="Where to serve the page. By default 127.0.0.1:9464, or another port if that is in use.")
def command(source: str, name: str | None, config: tuple[Path, ...], listen: str | None, **flags: bool) -> None:
    """Watch the ArduPilot and PX4 vehicles on SOURCE, with a broker, a monitor and a page of its own, until Ctrl-C."""
    loops.insist_on_unix()
    loaded = settings.load(config, {"http.listen": listen})
    listen = loaded.http.listen
    if "listen" not in loaded.http.model_fields_set:
        listen = standalone.free_listen(settings.split_listen(listen)[1])
    with (
        contextlib.suppress(KeyboardInterrupt),
        vehicles.opened(source, name, SendPermissions(**flags)) as opened,
        standalone.prepared(loaded, 0, listen) as own,
    ):
        loops.run_service(_watch(opened, own))


async def _watch(opened: vehicles.Opened, own: settings.Settings) -> None:
    console, shown = common.console(), dict[tuple[str, str], int]()

    def is_new(key: tuple[str, str], seq: int) -> bool:
        before, shown[key] = shown.get(key, -1), max(seq, shown.get(key, -1))
        return seq > before

    def show(message: aiomqtt.Message) -> None:
        """No incident covers a lost link or bad data. The embedded broker also sends what others subscribed to."""
        with contextlib.suppress(ValidationError):
            if message.topic.value.endswith("/incident"):
                incident = Incident.model_validate_json(message.payload)
                if is_new((incident.vehicle, ""), incident.seq):
                    console.print(incident_line(incident), soft_wrap=True)
            elif message.topic.value.endswith(("/alarm/link", "/alarm/data")):
                alarm = Alarm.model_validate_json(message.payload)
                if is_new((alarm.node, alarm.subject), alarm.seq):
                    console.print(common.alarm_line(alarm.model_dump()), soft_wrap=True)

    async with standalone.serving(own) as monitor:
        if monitor.stop.is_set():
            return
        async with clients.Dialler(own.broker).once(show) as client:
            await clients.subscribe(client, ["navwatch/+/incident", "navwatch/+/alarm/+"])
            console.print(f"Live page: {monitor.page}", style="bold")
            vehicles.tell(f"{opened.greeting} Ctrl-C stops.")
            await relay(
                opened.source, MqttPublisher(own.broker, common.warn, opened.announce), monitor.stop, common.warn
            )
