import asyncio
import contextlib
import getpass
import json
import re
from collections.abc import AsyncIterator
from typing import Any

import aiomqtt
import click
from pydantic import ValidationError
from rich.text import Text

from navwatch import settings
from navwatch.cli import common
from navwatch.cli.events import event_line, suspect_lines
from navwatch.cli.loops import run_client
from navwatch.errors import InputError, explain, suggest
from navwatch.runtime.mqtt import clients
from navwatch.runtime.mqtt.instance_lock import InstanceClaim
from navwatch.runtime.store import journal
from navwatch.runtime.store.journal import Event
from navwatch_protocol.messages import LONGEST_SHELF, Alarm, Command, Incident, Status
from navwatch_protocol.topics import is_name, parse_topic, service_topic, topic

CONFIRMED_BY = {"acknowledge": "acknowledged", "shelve": "shelved", "unshelve": "unshelved", "rearm": "cleared"}
CONFIRM_TIMEOUT = 5.0  # s; how long to wait for the event that confirms a command
LOG_IN = "To log in as an operator, set NAVWATCH_BROKER_USERNAME, and NAVWATCH_BROKER_PASSWORD or ..._PASSWORD_FILE"

Kinds = tuple[type[Event], ...]


def _seconds(_context: click.Context, _parameter: click.Parameter, text: str) -> float:
    if not (match := re.fullmatch(r"(\d+(?:\.\d+)?)\s*([smhd]?)", text)):
        raise click.BadParameter("write it like 90s, 30m, 8h or 2d")
    seconds = float(match[1]) * {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}[match[2]]
    if not 0 < seconds <= LONGEST_SHELF:
        raise click.BadParameter("a shelf lasts more than 0 s, and a week at the most")
    return seconds


@click.command()
@click.argument("action", required=False, type=click.Choice([*CONFIRMED_BY, "ack"]), metavar="[ACTION NODE SUBJECT]")
@click.argument("target", nargs=-1, metavar="")
@click.option("--follow", "-f", is_flag=True, help="Go on printing events as they come.")
@click.option("--history", is_flag=True, help="Print the journal in the service's state directory.")
@click.option("--incidents", is_flag=True, help="Show only incidents. Without this, --json prints only alarms.")
@click.option("--node", help="Show only this node, and its vehicle's incidents.")
@click.option("--for", "duration", default="1h", show_default=True, callback=_seconds, help="How long to shelve for.")
@click.option("--by", help="Your name, for the record. By default, your login.")
@common.as_json
@common.broker
@common.state
def command(
    action: str | None,
    target: tuple[str, ...],
    follow: bool,
    history: bool,
    incidents: bool,
    node: str | None,
    duration: float,
    by: str | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """List the open incidents, and the alarms that are active, shelved or not yet acknowledged; or act on an alarm.

    \b
    acknowledge  say that you have seen it
    shelve       keep it out of alerts for a time
    unshelve     end that early
    rearm        after a repair: clear it, and start the subject's references afresh
    """
    loaded = common.load_settings(**flags)
    if len(target) == 1:  # As the listing prints it: sins/gyro1.
        target = tuple(target[0].split("/"))
    if not all(map(is_name, [*target, node or "any"])):
        raise click.UsageError(f"a node or subject is {common.NAME_RULE}")
    kinds: Kinds = (Incident,) if incidents else (Alarm,) if as_json else (Incident, Alarm)
    if action:
        if len(target) != 2:
            raise click.UsageError(f"give a node and a subject, as in: navwatch alarms {action} sins gyro1")
        fields = {"command": "acknowledge" if action == "ack" else action, "subject": target[1], "duration": duration}
        try:
            order = Command.model_validate(fields | {"by": by or _login()})
        except ValidationError as error:
            raise InputError(explain(error)) from None
        _print(run_client(_act(loaded.broker, target[0], order)), as_json)
    elif history:
        for event in journal.history(loaded.state.directory, node):
            if isinstance(event, kinds) and _concerns(event, node):
                _print(event, as_json)
    else:
        with contextlib.suppress(KeyboardInterrupt):
            run_client(_show(loaded.broker, node, kinds, follow, as_json))


def _login() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return "unknown"


def _print(event: Event, as_json: bool) -> None:
    if as_json:
        click.echo(event.model_dump_json())
    else:
        common.console().print(event_line(event), soft_wrap=True)


def _concerns(event: Event, node: str | None) -> bool:
    if isinstance(event, Alarm):
        return node in (None, event.node)
    return node in (None, event.vehicle, *(alarm.node for alarm in event.alarms))


def _key(event: Event) -> tuple[str, int]:
    return event.node if isinstance(event, Alarm) else f"incident/{event.vehicle}", event.seq


class _RetainedState:
    """What the broker holds: each subject's and vehicle's latest event, and whether the monitors are there."""

    def __init__(self, broker: settings.Broker, node: str | None) -> None:
        self.prefix, self.node = broker.prefix, node
        self.filters = [topic(node or "+", "alarm", "+", prefix=self.prefix), service_topic("+", prefix=self.prefix)]
        self.filters += [topic("+", kind, prefix=self.prefix) for kind in ("incident", "claim")]
        self.filters += [topic(node, "status", prefix=self.prefix)] if node else []
        self.alarms: dict[tuple[str, str], Alarm] = {}
        self.incidents: dict[str, Incident] = {}
        self.monitors: dict[str, bool] = {}  # whether each is online
        self.scopes: dict[str, list[str]] = {}  # the nodes that each monitor takes; empty for all
        self.subjects: list[str] | None = None  # from the node's status; None until one comes
        self.time: str | None = None  # of the node's status, and so by the monitor's clock
        self.news: asyncio.Queue[Event | str] = asyncio.Queue()  # new events, and monitors that come and go
        self._words: dict[tuple[str, int], str] = {}  # what the statuses say now of each event

    def hear(self, message: aiomqtt.Message) -> None:
        parsed = parse_topic(message.topic.value, prefix=self.prefix)
        if not parsed or (parsed.kind in ("alarm", "status") and self.node not in (None, parsed.node)):
            return  # The demo's broker also sends what is retained for other clients' subscriptions.
        with contextlib.suppress(ValidationError):
            if parsed.kind == "online" and message.payload:
                online = message.payload == b"online"
                if self.monitors.get(parsed.node, online) != online:
                    self.news.put_nowait(f"the monitor {parsed.node} is {'back' if online else 'OFFLINE'}")
                self.monitors[parsed.node] = online
            elif parsed.kind == "claim":
                self.scopes[parsed.node] = InstanceClaim.model_validate_json(message.payload).nodes
            elif parsed.kind == "status":
                status = Status.model_validate_json(message.payload)
                self.subjects = [*status.sensors, *status.sources, "data", "link"]
                self.time = status.time
                self._words |= {_key(event): event.message for event in [*status.alarms, status.incident] if event}
            elif parsed.kind == "alarm":
                alarm = Alarm.model_validate_json(message.payload)
                known = self.alarms.get((alarm.node, alarm.subject))
                if known is None or known.seq < alarm.seq:
                    self.alarms[alarm.node, alarm.subject] = alarm
                    self.news.put_nowait(alarm)
            elif parsed.kind == "incident":
                incident = Incident.model_validate_json(message.payload)
                last = self.incidents.get(incident.vehicle)
                if _concerns(incident, self.node) and (last is None or last.seq < incident.seq):
                    self.incidents[incident.vehicle] = incident
                    self.news.put_nowait(incident)

    async def fill(self, client: aiomqtt.Client) -> None:
        # At QoS 0 the broker sends all that is retained at once, and so ahead of the answer to the ping.
        await clients.subscribe(client, self.filters, qos=0)
        await clients.ping(client)
        await asyncio.sleep(0.2)
        self.news = asyncio.Queue()

    async def fetch_words(self, client: aiomqtt.Client) -> None:
        statuses = [topic(node, "status", prefix=self.prefix) for node in sorted(self.alarmed_nodes())]
        await clients.subscribe(client, statuses, qos=0)
        await clients.ping(client)

    def reworded(self, event: Event) -> Event:
        """The event in its status's present words, since its own were true only when it was sent."""
        return event.model_copy(update={"message": self._words.get(_key(event), event.message)})

    def current(self) -> list[Event]:
        """What an operator should see, most urgent first."""
        alarms = [
            alarm for alarm in self.alarms.values() if alarm.active or not alarm.acknowledged or alarm.shelved_until
        ]
        alarms.sort(key=lambda alarm: (not alarm.active, alarm.node, alarm.subject))
        return [*(incident for _, incident in sorted(self.incidents.items()) if incident.active), *alarms]

    def alarmed_nodes(self) -> set[str]:
        return {event.node for event in self.current() if isinstance(event, Alarm)}

    def why_unwatched(self, nodes: set[str]) -> str | None:
        """Says which of these nodes every monitor that is online leaves out."""
        scopes = [self.scopes.get(name) for name, online in self.monitors.items() if online]
        left_out = sorted(node for node in nodes if scopes and all(scope and node not in scope for scope in scopes))
        if not left_out:
            return None
        return (
            f"nothing watches {', '.join(left_out)}: no running monitor has it in broker.nodes, so its alarms are out "
            "of date. To end them, let a monitor take the node, and rearm or retire it"
        )

    def why_no_monitor(self) -> str | None:
        if offline := [name for name, online in self.monitors.items() if not online]:
            return f"the monitor {', '.join(offline)} is OFFLINE, so its nodes are not being watched"
        return None if self.monitors else f"no monitor has announced itself below {self.prefix}/ on this broker"


@contextlib.asynccontextmanager
async def _connected(broker: settings.Broker, state: _RetainedState) -> AsyncIterator[aiomqtt.Client]:
    try:
        async with clients.Connector(broker).once(state.hear) as client:
            await state.fill(client)
            yield client
    except InputError as error:
        if "Not authorized" in str(error):
            raise InputError(f"{error}. {LOG_IN}") from None
        raise


async def _show(broker: settings.Broker, node: str | None, kinds: Kinds, follow: bool, as_json: bool) -> None:
    state = _RetainedState(broker, node)
    async with _connected(broker, state) as client:
        await state.fetch_words(client)
    unknown = f"the monitor knows no node {node!r}" if node and state.subjects is None and not state.alarms else None
    if doubt := state.why_no_monitor() or unknown:
        common.warn(doubt)
    shown = [event for event in state.current() if isinstance(event, kinds)]
    if unwatched := state.why_unwatched({node} if node else state.alarmed_nodes()):
        common.warn(unwatched)
    if as_json and not follow:
        click.echo(json.dumps([event.model_dump() for event in shown]))
        return
    for event in shown if as_json else map(state.reworded, shown):
        if as_json:
            _print(event, as_json)
        elif isinstance(event, Incident):
            common.console().print(event_line(event, dated=False), *suspect_lines(event), sep="\n", soft_wrap=True)
        else:
            common.console().print(_standing(event), soft_wrap=True)
    if not (shown or as_json):
        click.echo(f"No {'alarms' if Alarm in kinds else 'incidents'}{' are known' if doubt else ''}.")
    if follow:
        listening = asyncio.create_task(
            clients.Connector(broker).follow(state.filters, state.hear, state.news.put_nowait)
        )
        listening.add_done_callback(lambda _: state.news.put_nowait(""))
        while news := await state.news.get():
            if isinstance(news, str):
                click.echo(common.printable(news), err=True)
            elif isinstance(news, kinds):
                _print(news, as_json)
        await listening


def _standing(alarm: Alarm) -> Text:
    state = ("ACTIVE" if alarm.active else "cleared") + ("" if alarm.acknowledged else ", unacknowledged")
    state += f", shelved until {alarm.shelved_until}" if alarm.shelved_until else ""
    rest = common.printable(f"  {alarm.node}/{alarm.subject}: {alarm.message}")
    return Text.assemble((state, "bold red" if alarm.active else "yellow"), rest)


async def _act(broker: settings.Broker, node: str, order: Command) -> Alarm:
    """Send a command, if it can apply, and return the event that confirms it."""
    state = _RetainedState(broker, node)
    async with _connected(broker, state) as client:
        known = state.alarms.get((node, order.subject))
        if not any(state.monitors.values()):
            raise InputError(f"nothing was sent: {state.why_no_monitor()}")
        if unwatched := state.why_unwatched({node}):
            raise InputError(f"nothing was sent: {unwatched}")
        if known is None and state.subjects is None:
            raise InputError(f"the monitor knows no node {node!r}")
        if known is None and order.subject not in (state.subjects or []):
            raise InputError(f"{node} has no subject {order.subject!r}; {suggest(order.subject, state.subjects or [])}")
        if order.command == "acknowledge" and known is None:
            raise InputError(f"{node}/{order.subject} has had no alarm to acknowledge")
        if (order.command, order.subject) == ("rearm", "link"):
            raise InputError("a link alarm has no tests to rearm; it clears when the node's epochs come back")
        if order.command == "unshelve" and not (known and known.shelved_until):
            raise InputError(f"{node}/{order.subject} is not shelved")
        stamped = order.model_dump() | {"time": state.time, "seq": known.seq if known else None}
        await client.publish(topic(node, "command", prefix=broker.prefix), json.dumps(stamped), qos=1)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(CONFIRM_TIMEOUT):
                while True:
                    news = await state.news.get()
                    expected = (order.subject, CONFIRMED_BY[order.command], order.by)
                    if isinstance(news, Alarm) and (news.subject, news.event, news.by) == expected:
                        return news
    raise InputError(
        f"the monitor did not confirm the command; see its log, and whether this user may write commands. {LOG_IN}"
    )
