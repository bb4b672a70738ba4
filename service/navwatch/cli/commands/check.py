import asyncio
import secrets
import tempfile
from typing import Any

import aiomqtt
import click

from navwatch import settings
from navwatch.cli import common
from navwatch.cli.loops import run_client
from navwatch.errors import InputError
from navwatch.runtime.mqtt import clients
from navwatch_protocol.messages import Alarm, Incident
from navwatch_protocol.topics import incident_topic, parse_topic, topic

PROBE = "navwatch-check"  # the name of the test alarm and incident
PATIENCE = 3.0  # s; how long each may take to come back


@click.command()
@common.broker
def command(**flags: Any) -> None:
    """Validate the settings, reach the broker, and prove that alarms and incidents may be published.

    A broker acknowledges a message that its ACL forbids, so the proof is to hear one come back. Subscribers
    see them too: a `cleared` alarm and a closed incident, both named navwatch-check and neither retained.
    """
    loaded = common.load_settings(**flags)
    loaded.http.operator_password()
    click.echo("ok: the settings are valid")
    run_client(_check_broker(loaded.broker))
    directory = loaded.state.directory.absolute()
    try:
        tempfile.TemporaryFile(dir=next(path for path in (directory, *directory.parents) if path.exists())).close()
    except OSError as error:
        raise InputError(f"state.directory: {directory} cannot be written: {error.strerror}") from None
    click.echo(f"ok: the state directory {directory} can be written")


def _probes(broker: settings.Broker) -> list[tuple[str, str, str, bytes]]:
    """For an alarm and an incident: what it is, the filter that the ACL must allow, a topic and a payload."""
    node, prefix = broker.nodes[0] if broker.nodes else PROBE, broker.prefix
    text = f"A test by navwatch check; nothing is wrong. ({secrets.token_hex(4)})"
    alarm = Alarm(node=node, subject=PROBE, kind="link", event="cleared", active=False, seq=0, t=None, message=text)
    alarm.acknowledged = True
    incident = Incident(
        id=PROBE, vehicle=PROBE, t=None, active=False, culprit=None, suspects=[], alarms=[], message=text
    )
    return [
        ("alarm", "+/alarm/+", topic(node, "alarm", PROBE, prefix=prefix), alarm.model_dump_json().encode()),
        ("incident", "+/incident", incident_topic(PROBE, prefix=prefix), incident.model_dump_json().encode()),
    ]


async def _check_broker(broker: settings.Broker) -> None:
    probes, models = _probes(broker), set()
    echoes = {payload: asyncio.Event() for *_, payload in probes}

    def hear(message: aiomqtt.Message) -> None:
        if message.payload in echoes:
            echoes[message.payload].set()
        elif (parsed := parse_topic(message.topic.value, prefix=broker.prefix)) and parsed.kind == "model":
            models.add(common.printable(parsed.node))

    async with clients.Connector(broker).once(hear) as client:
        click.echo(f"ok: connected to {broker.address}")
        filters = [topic(each, "model", prefix=broker.prefix) for each in broker.nodes or ["+"]]
        if refused := await clients.subscribe(client, [*filters, *(name for _, _, name, _ in probes)]):
            raise InputError(f"the broker refused the subscription to {refused[0]}")
        for what, allowed, name, payload in probes:
            await client.publish(name, payload, qos=1)
            try:
                await asyncio.wait_for(echoes[payload].wait(), PATIENCE)
            except TimeoutError:
                raise InputError(
                    f"a test {what} on {name} did not come back, so {what}s would be lost; the broker's ACL must let "
                    f"this user write and read {broker.prefix}/{allowed}"
                ) from None
            click.echo(f"ok: a test {what} was published and came back")
    if models:
        click.echo(f"ok: models are retained for {len(models)} nodes: {', '.join(sorted(models)[:20])}")
    else:
        click.echo("note: no node's model is visible yet; either none has published, or the ACL hides them")
