import asyncio
import secrets
import tempfile
from pathlib import Path

import aiomqtt
import click

from navwatch import settings
from navwatch.errors import InputError
from navwatch.runtime import mqtt
from navwatch_protocol.messages import Alarm
from navwatch_protocol.topics import parse_topic, topic

from . import common

PROBE = "navwatch-check"
PATIENCE = 3.0


@click.command()
@common.config
@common.url
@common.prefix
def command(config: tuple[Path, ...], url: str | None, prefix: str | None) -> None:
    """Validate the settings, reach the broker, and prove that alarms may be published.

    A broker acknowledges a message that its ACL forbids, so the proof is to hear one come back. Subscribers
    see it too: a `cleared` event for the subject navwatch-check, which is not retained.
    """
    loaded = settings.load(config, {"broker.url": url, "broker.prefix": prefix})
    click.echo("ok: the settings are valid")
    asyncio.run(_check_broker(loaded.broker))
    directory = loaded.state.directory.absolute()
    try:
        tempfile.TemporaryFile(dir=next(path for path in (directory, *directory.parents) if path.exists())).close()
    except OSError as error:
        raise InputError(f"state.directory: {directory} cannot be written: {error.strerror}") from None
    click.echo(f"ok: the state directory {directory} can be written")


async def _check_broker(broker: settings.Broker) -> None:
    node = broker.nodes[0] if broker.nodes else PROBE
    name = topic(node, "alarm", PROBE, prefix=broker.prefix)
    text = f"A test by navwatch check; nothing is wrong. ({secrets.token_hex(4)})"
    probe = Alarm(node=node, subject=PROBE, kind="link", event="cleared", active=False, seq=0, t=None, message=text)
    payload = probe.model_copy(update={"acknowledged": True}).model_dump_json().encode()
    echoed, models = asyncio.Event(), set()

    def hear(message: aiomqtt.Message) -> None:
        if message.payload == payload:
            echoed.set()
        elif (parsed := parse_topic(message.topic.value, prefix=broker.prefix)) and parsed.kind == "model":
            models.add(common.printable(parsed.node))

    async with mqtt.Dialler(broker).once(hear) as client:
        click.echo(f"ok: connected to {broker.address}")
        filters = [topic(each, "model", prefix=broker.prefix) for each in broker.nodes or ["+"]]
        if refused := await mqtt.subscribe(client, [*filters, name]):
            raise InputError(f"the broker refused the subscription to {refused[0]}")
        await client.publish(name, payload, qos=1)
        try:
            await asyncio.wait_for(echoed.wait(), PATIENCE)
        except TimeoutError:
            raise InputError(
                f"a test alarm on {name} did not come back, so alarms would be lost; the broker's ACL must let this "
                f"user write and read {broker.prefix}/+/alarm/+"
            ) from None
    click.echo("ok: a test alarm was published and came back")
    if models:
        click.echo(f"ok: models are retained for {len(models)} nodes: {', '.join(sorted(models)[:20])}")
    else:
        click.echo("note: no node's model is visible yet; either none has published, or the ACL hides them")
