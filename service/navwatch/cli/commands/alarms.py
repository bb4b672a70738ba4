import asyncio
import contextlib
import getpass
import json
import re
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

import aiomqtt
import click
from pydantic import ValidationError
from rich.text import Text

from navwatch import settings
from navwatch.cli import common
from navwatch.cli.incidents import incident_line, suspect_lines
from navwatch.cli.loops import run_client
from navwatch.errors import InputError, explain, suggest
from navwatch.runtime.mqtt import clients
from navwatch.runtime.mqtt.instance_lock import InstanceClaim
from navwatch.runtime.store import journal
from navwatch.runtime.store.journal import Event
from navwatch_protocol.messages import LONGEST_SHELF, Alarm, Command, Incident, Status
from navwatch_protocol.topics import is_name, parse_topic, service_topic, topic

ACTIONS = {"acknowledge": "acknowledged", "shelve": "shelved", "unshelve": "unshelved", "rearm": "cleared"}
"""The event that confirms each command."""
PATIENCE = 5.0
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
@click.argument("action", required=False, type=click.Choice([*ACTIONS, "ack"]), metavar="[ACTION NODE SUBJECT]")
@click.argument("target", nargs=-1, metavar="")
@click.option("--follow", "-f", is_flag=True, help="Go on printing events as they come.")
@click.option("--history", is_flag=True, help="Print the journal in the service's state directory.")
@click.option("--incidents", is_flag=True, help="Show only incidents. Without this, --json prints only alarms.")
@click.option("--node", help="Show only this node, and its vehicle's incidents.")
@click.option("--for", "duration", default="1h", show_default=True, callback=_seconds, help="How long to shelve for.")
@click.option("--by", help="Your name, for the record. By default, your login.")
@common.as_json
@common.config
@common.url
@common.prefix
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
    config: tuple[Path, ...],
    url: str | None,
    prefix: str | None,
    state: Path | None,
) -> None:
    """List the open incidents, and the alarms that are active, shelved or not yet acknowledged; or act on an alarm.

    \b
    acknowledge  say that you have seen it
    shelve       keep it out of alerts for a time
    unshelve     end that early
    rearm        after a repair: clear it, and start the subject's references afresh
    """
    loaded = settings.load(config, {"broker.url": url, "broker.prefix": prefix, "state.directory": state})
    if len(target) == 1:  # As the listing prints it: sins/gyro1.
        target = tuple(target[0].split("/"))
    if not all(map(is_name, [*target, node or "any"])):
        raise click.UsageError("a node or subject is 1 to 64 letters, digits, '_', '.' or '-'")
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
        line = incident_line(event) if isinstance(event, Incident) else common.alarm_line(event.model_dump())
        common.console().print(line, soft_wrap=True)


def _concerns(event: Event, node: str | None) -> bool:
    if isinstance(event, Alarm):
        return node in (None, event.node)
    return node in (None, event.vehicle, *(alarm.node for alarm in event.alarms))


def _key(event: Event) -> tuple[str, int]:
    return event.node if isinstance(event, Alarm) else f"incident/{event.vehicle}", event.seq


class _Board:
    """What the broker holds: each subject's and vehicle's latest event, and whether the monitors are there."""

    def __init__(self, broker: settings.Broker, node: str | None) -> None:
        self.prefix, self.node = broker.prefix, node
        self.filters = [topic(node or "+", "alarm", "+", prefix=self.prefix), service_topic("+", prefix=self.prefix)]
        self.filters += [topic("+", kind, prefix=self.prefix) for kind in ("incident", "claim")]
        self.filters += [topic(node, "status", prefix=self.prefix)] if node else []
        self.alarms: dict[tuple[str, str], Alarm] = {}
        self.incidents: dict[str, Incident] = {}
        self.monitors: dict[str, bool] = {}
        self.scopes: dict[str, list[str]] = {}
        """The nodes of each monitor that does not take all."""
        self.subjects: list[str] | None = None
        self.time: str | None = None
        """Of the node's status, and so by the monitor's clock."""
        self.news: asyncio.Queue[Event | str] = asyncio.Queue()
        self._words: dict[tuple[str, int], str] = {}
        """What the statuses say now of each event."""

    def hear(self, message: aiomqtt.Message) -> None:
        parsed = parse_topic(message.topic.value, prefix=self.prefix)
        if parsed and parsed.kind not in ("online", "claim", "incident") and self.node not in (None, parsed.node):
            return  # The demo's broker also sends what is retained for other clients' subscriptions.
        with contextlib.suppress(ValidationError):
            if parsed and parsed.kind == "online" and message.payload:
                online = message.payload == b"online"
                if self.monitors.get(parsed.node, online) != online:
                    self.news.put_nowait(f"the monitor {parsed.node} is {'back' if online else 'OFFLINE'}")
                self.monitors[parsed.node] = online
            elif parsed and parsed.kind == "claim":
                self.scopes[parsed.node] = InstanceClaim.model_validate_json(message.payload).nodes
            elif parsed and parsed.kind == "status":
                status = Status.model_validate_json(message.payload)
                self.subjects = [*status.sensors, *status.sources, "data", "link"]
                self.time = status.time
                self._words |= {_key(event): event.message for event in [*status.alarms, status.incident] if event}
            elif parsed and parsed.kind == "alarm":
                alarm = Alarm.model_validate_json(message.payload)
                known = self.alarms.get((alarm.node, alarm.subject))
                if known is None or known.seq < alarm.seq:
                    self.alarms[alarm.node, alarm.subject] = alarm
                    self.news.put_nowait(alarm)
            elif parsed and parsed.kind == "incident":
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
        nodes = sorted({event.node for event in self.current() if isinstance(event, Alarm)})
        await clients.subscribe(client, [topic(node, "status", prefix=self.prefix) for node in nodes], qos=0)
        await clients.ping(client)

    def reworded(self, event: Event) -> Event:
        """An event's own words were true when it was sent."""
        return event.model_copy(update={"message": self._words.get(_key(event), event.message)})

    def current(self) -> list[Event]:
        """What an operator should see, most urgent first."""
        alarms = [
            alarm for alarm in self.alarms.values() if alarm.active or not alarm.acknowledged or alarm.shelved_until
        ]
        alarms.sort(key=lambda alarm: (not alarm.active, alarm.node, alarm.subject))
        return [*(incident for _, incident in sorted(self.incidents.items()) if incident.active), *alarms]

    def neglect(self, nodes: set[str]) -> str | None:
        """Says which of these nodes every monitor that is online leaves out."""
        scopes = [self.scopes.get(name) for name, online in self.monitors.items() if online]
        left_out = sorted(node for node in nodes if scopes and all(scope and node not in scope for scope in scopes))
        if not left_out:
            return None
        return (
            f"nothing watches {', '.join(left_out)}: no running monitor has it in broker.nodes, so its alarms are out "
            "of date. To end them, let a monitor take the node, and rearm or retire it"
        )

    def blindness(self) -> str | None:
        if offline := [name for name, online in self.monitors.items() if not online]:
            return f"the monitor {', '.join(offline)} is OFFLINE, so its nodes are not being watched"
        return None if self.monitors else f"no monitor has announced itself below {self.prefix}/ on this broker"


@contextlib.asynccontextmanager
async def _connected(broker: settings.Broker, board: _Board) -> AsyncIterator[aiomqtt.Client]:
    try:
        async with clients.Dialler(broker).once(board.hear) as client:
            await board.fill(client)
            yield client
    except InputError as error:
        if "Not authorized" in str(error):
            raise InputError(f"{error}. {LOG_IN}") from None
        raise


async def _show(broker: settings.Broker, node: str | None, kinds: Kinds, follow: bool, as_json: bool) -> None:
    board = _Board(broker, node)
    async with _connected(broker, board) as client:
        await board.fetch_words(client)
    unknown = f"the monitor knows no node {node!r}" if node and board.subjects is None and not board.alarms else None
    if blindness := board.blindness() or unknown:
        common.warn(blindness)
    shown = [event for event in board.current() if isinstance(event, kinds)]
    if neglect := board.neglect({node} if node else {e.node for e in board.current() if isinstance(e, Alarm)}):
        common.warn(neglect)
    if as_json and not follow:
        click.echo(json.dumps([event.model_dump() for event in shown]))
        return
    for event in shown if as_json else map(board.reworded, shown):
        if as_json:
            _print(event, as_json)
        elif isinstance(event, Incident):
            common.console().print(incident_line(event, dated=False), *suspect_lines(event), sep="\n", soft_wrap=True)
        else:
            common.console().print(_standing(event), soft_wrap=True)
    if not (shown or as_json):
        click.echo(f"No {'alarms' if Alarm in kinds else 'incidents'}{' are known' if blindness else ''}.")
    if follow:
        listening = asyncio.create_task(
            clients.Dialler(broker).follow(board.filters, board.hear, board.news.put_nowait)
        )
        listening.add_done_callback(lambda _: board.news.put_nowait(""))
        while news := await board.news.get():
            if isinstance(news, str):
                click.echo(common.printable(news), err=True)
            elif isinstance(news, kinds):
                _print(news, as_json)
        await listening


def _standing(alarm: Alarm) -> Text:
    flags: list[Any] = [None if alarm.acknowledged else "unacknowledged"]
    flags.append(alarm.shelved_until and f"shelved until {alarm.shelved_until}")
    state = ", ".join(filter(None, ["ACTIVE" if alarm.active else "cleared", *flags]))
    rest = common.printable(f"  {alarm.node}/{alarm.subject}: {alarm.message}")
    return Text.assemble((state, "bold red" if alarm.active else "yellow"), rest)


async def _act(broker: settings.Broker, node: str, order: Command) -> Alarm:
    """Returns the event that confirms the command."""
    board = _Board(broker, node)
    async with _connected(broker, board) as client:
        known = board.alarms.get((node, order.subject))
        if not any(board.monitors.values()):
            raise InputError(f"nothing was sent: {board.blindness()}")
        if neglect := board.neglect({node}):
            raise InputError(f"nothing was sent: {neglect}")
        if known is None and board.subjects is None:
            raise InputError(f"the monitor knows no node {node!r}")
        if known is None and order.subject not in (board.subjects or []):
            raise InputError(f"{node} has no subject {order.subject!r}; {suggest(order.subject, board.subjects or [])}")
        if order.command == "acknowledge" and known is None:
            raise InputError(f"{node}/{order.subject} has had no alarm to acknowledge")
        if (order.command, order.subject) == ("rearm", "link"):
            raise InputError("a link alarm has no tests to rearm; it clears when the node's epochs come back")
        if order.command == "unshelve" and not (known and known.shelved_until):
            raise InputError(f"{node}/{order.subject} is not shelved")
        stamped = order.model_dump() | {"time": board.time, "seq": known.seq if known else None}
        await client.publish(topic(node, "command", prefix=broker.prefix), json.dumps(stamped), qos=1)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(PATIENCE):
                while True:
                    news = await board.news.get()
                    expected = (order.subject, ACTIONS[order.command], order.by)
                    if isinstance(news, Alarm) and (news.subject, news.event, news.by) == expected:
                        return news
    raise InputError(
        f"the monitor did not confirm the command; see its log, and whether this user may write commands. {LOG_IN}"
    )
