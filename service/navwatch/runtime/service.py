"""The service: its parts put together, started from the stored state, and stopped cleanly."""

import asyncio
import contextlib
import fcntl
import gc
import logging
import os
import signal
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from pydantic import ValidationError

from navwatch.errors import InputError
from navwatch.monitor.fleet import Fleet, Outputs
from navwatch.monitor.planning.warmup import wants_compiling, warm_up
from navwatch.monitor.view import NodeView
from navwatch.settings import Settings
from navwatch_protocol.messages import Alarm, Command, Incident

from .dispatch import command_age
from .dispatch.dispatcher import Dispatcher
from .housekeeping.incidents import Incidents, vehicle_of
from .housekeeping.nodes import Housekeeping
from .logs import Throttle, log
from .mqtt.connection import Connection
from .mqtt.outbox import Outbox
from .store import checkpoints
from .store.journal import Entry, Event
from .web.server import WebServer

STOP_TIMEOUT = 5.0  # s; allowed at a stop for waiting epochs, then again for outgoing alarms, and again for the disk


class Service:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.started = False  # the kernels are compiled and the journal has been read
        self.port = 0  # of the HTTP server
        self.stop = asyncio.Event()
        self.throttle, self._alarm_throttle = Throttle(), Throttle(each=20, total=600)
        self.outbox = Outbox(settings.state)
        outputs = Outputs(alarm=self._alarm, incident=self._incident, problem=self._problem, now=time.time)
        self.fleet = Fleet(settings.rules, outputs)
        self.incidents = Incidents(settings, self.fleet, self.outbox.add)
        self.dispatcher = Dispatcher(
            settings,
            self.fleet,
            self.throttle,
            installed=self._installed,
            removed=self._remove,
            left=self._switch_off,
            adopted=self._adopt,
            commanded=self._command,
        )
        self.connection = Connection(settings, self.dispatcher.receive, self.fleet.nodes, self.outbox, self._standing)
        self.housekeeping = Housekeeping(settings, self.fleet, self.dispatcher.inbox, self.connection)
        self._stored: dict[str, checkpoints.Row] = {}  # checkpoints read at the start, until their nodes are restored

    def nodes(self) -> list[NodeView]:
        """The nodes that can be shown: none before the start, and none that is still being restored."""
        restoring = self.housekeeping.restoring
        return [node for name, node in self.fleet.nodes.items() if name not in restoring] if self.started else []

    def stop_on_signals(self) -> None:
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, self.stop.set)

    async def run(self) -> None:
        # The loop gives up the interpreter lock at each system call, and must get it back soon from a busy planner.
        sys.setswitchinterval(0.0002)
        web = WebServer(self)
        async with contextlib.AsyncExitStack() as stack:
            stack.enter_context(_exclusive(self.settings.state.directory))
            stack.push_async_callback(web.close)
            self.port = await web.start(self.settings.http.listen)
            log(logging.INFO, "starting", f"serving HTTP on port {self.port}")
            stopping = asyncio.create_task(self.stop.wait())
            stack.callback(stopping.cancel)
            compiled = asyncio.create_task(_compile())
            stack.callback(compiled.cancel)
            await asyncio.wait([stopping, compiled], return_when=asyncio.FIRST_COMPLETED)
            if not self.stop.is_set():
                compiled.result()
                await self._restore()
                await self._serve()

    async def _serve(self) -> None:
        gc.freeze()  # Numba's objects would otherwise be walked by every full collection, for tens of milliseconds.
        gc.set_threshold(20_000)  # Nor need a fleet's be walked again and again while it is restored.
        self.started, self.housekeeping.last = True, time.monotonic()
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(self._stay_connected()), group.create_task(self._upkeep())]
            tasks.append(group.create_task(self._restore_nodes()))
            housekeeping = group.create_task(self.housekeeping.run_forever(self.dispatcher.guard))
            await self.stop.wait()
            housekeeping.cancel()
            signed_off = await self._drain()
            for task in tasks:
                task.cancel()
        self.dispatcher.close()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(STOP_TIMEOUT):
                await self.outbox.close(broker_alive=signed_off)
                await self.housekeeping.close()
        log(logging.INFO, "stopped", f"stopped, with {len(self.outbox)} events left for the next start")
        if self.connection.ousted:
            raise InputError(
                f"broker.instance: another navwatch named {self.settings.broker.instance!r} is running on this broker, "
                "so this one has stopped. Give each its own broker.instance, and its own broker.prefix or broker.nodes"
            )

    async def _stay_connected(self) -> None:
        await self.connection.run()
        self.stop.set()

    async def _drain(self) -> bool:
        """Evaluate what is waiting, send the last statuses, and sign off. Returns whether the broker took it all.

        Messages go on arriving until the connection closes, so they are evaluated for as long as it lasts.
        """
        inbox = self.dispatcher.inbox
        if self.connection.ousted:
            return False
        inbox.resume()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(STOP_TIMEOUT):
                await self.connection.flood_isolation.close()
                while inbox.busy:  # noqa: ASYNC110 - at exit only
                    await asyncio.sleep(0.005)
        self.housekeeping.post_last_statuses()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(STOP_TIMEOUT):
                return await self.connection.sign_off()
        return False

    async def _upkeep(self) -> None:
        await self.connection.up.wait()
        self.dispatcher.inbox.resume()
        while True:
            self.outbox.upkeep(self.connection.heard)
            self.throttle.roll()
            await asyncio.sleep(1.0)

    async def _restore(self) -> None:
        fleet = self.fleet
        contents = await self.outbox.load()
        fleet.ledger.least_seq = contents.least_seq if contents else time.time_ns() // 1_000_000
        if contents:
            fleet.seqs = contents.node_seqs
            self.incidents.restore(contents.incidents, contents.vehicle_seqs)
        for alarm in contents.alarms if contents else ():
            if self._is_ours(alarm.node) and fleet.node(alarm.node):
                fleet.adopt(alarm)
        rows = await self.housekeeping.load()
        self.housekeeping.unread, self._stored = rows is None, rows or {}
        for name in dict.fromkeys(self.settings.broker.nodes or [*self.settings.nodes, *self._stored]):
            if fleet.node(name):
                self.housekeeping.restoring.add(name)
                self.dispatcher.inbox.hold(name)

    async def _restore_nodes(self) -> None:
        """Restore the stored nodes, each of which is watched as soon as its own plan is ready.

        Until the checkpoints can be read, the nodes run on fresh references, which the checkpoints then replace.
        """
        rows, self._stored = self._stored, {}
        await asyncio.gather(
            *(self._start_node(name, rows.pop(name, None)) for name in sorted(self.housekeeping.restoring))
        )
        while self.housekeeping.unread:
            await asyncio.sleep(1.0)
            late = await self.housekeeping.load()
            for name, row in (late or {}).items():
                if self._is_ours(name) and (node := self.fleet.node(name)):
                    await self._restore_node(node, row)
            self.housekeeping.unread = late is None

    async def _start_node(self, name: str, row: checkpoints.Row | None) -> None:
        await self._restore_node(self.fleet.nodes[name], row)
        self.housekeeping.restoring.discard(name)
        self.dispatcher.inbox.release(name)

    async def _restore_node(self, node: NodeView, row: checkpoints.Row | None) -> None:
        running = node.model
        published = node.published if running else checkpoints.model(row) if row else None
        if published is not None or self.fleet.rules.stands_alone(node.name):
            plan = await self.dispatcher.planner.plan(node.name, published)
            if node.model is not running:  # A model arrived meanwhile.
                return await self._restore_node(node, row)
            saved = checkpoints.state(row) if row else None
            self.dispatcher.guard(node, lambda _: self.fleet.install(node.name, published, plan, saved))
        self.housekeeping.begin(node)

    def _is_ours(self, name: str) -> bool:
        return not self.settings.broker.nodes or name in self.settings.broker.nodes

    def _standing(self) -> list[Entry]:
        """The latest alarm of each subject and incident of each vehicle: what the broker should be retaining."""
        alarms = [alarm for node in self.fleet.nodes.values() for alarm in node.alarms.values()]
        events: list[Event] = [*sorted(alarms, key=lambda alarm: alarm.seq), *self.incidents.standing.values()]
        return list(map(Entry.of, events))

    def _alarm(self, alarm: Alarm) -> None:
        self.outbox.add(Entry.of(alarm))
        asyncio.get_running_loop().call_later(0.05, self._log_alarm, alarm)  # After it has gone out.

    def _log_alarm(self, alarm: Alarm) -> None:
        if self._alarm_throttle.allows((alarm.node, alarm.subject)):
            level = logging.WARNING if alarm.event == "raised" else logging.INFO
            log(level, alarm.event, alarm.message, node=alarm.node, subject=alarm.subject, seq=alarm.seq, by=alarm.by)

    def _incident(self, incident: Incident) -> None:
        self.incidents.publish(incident)
        asyncio.get_running_loop().call_later(0.05, self._log_incident, incident)

    def _log_incident(self, incident: Incident) -> None:
        if self._alarm_throttle.allows(incident.vehicle):
            fields = incident.model_dump(include={"id", "vehicle", "seq", "active", "culprit"})
            log(logging.WARNING if incident.active else logging.INFO, "incident", incident.message, **fields)

    def _problem(self, node: str, reason: str, text: str) -> None:
        if self.throttle.allows((node, reason)):
            log(logging.WARNING, "bad_input", f"{node}: {text}" if node else text, node=node, reason=reason)

    def _command(self, node: NodeView, payload: bytes) -> None:
        self.housekeeping.shelves.follow_clock()
        stale = None if self.connection.listening else "the broker kept it while the service was away"
        with contextlib.suppress(ValidationError):  # One that cannot be read is left for the monitor to refuse.
            command = Command.model_validate_json(payload[: self.settings.limits.payload_bytes])
            stale = stale or command_age.staleness(node, command)
        if stale:
            self.fleet.complain(node.name, "command", f"command: refused as stale, since {stale}")
        else:
            self.fleet.take_command(node.name, payload)

    def obey(self, node: NodeView, command: Command) -> None:
        """An operator's action from the page. Raises ValueError if it is stale or does not apply."""
        self.housekeeping.shelves.follow_clock()
        if stale := command_age.staleness(node, command):
            raise ValueError(f"refused as stale, since {stale}")
        self.fleet.obey(node.name, command)
        self.housekeeping.visit(node)

    def _installed(self, node: NodeView) -> None:
        self.housekeeping.save(node)
        self.housekeeping.flush()
        self.incidents.end_deserted(node.name, vehicle_of(node))

    def _adopt(self, event: Event) -> None:
        """Take back an event that the broker had retained, if it is later than the journal's."""
        if isinstance(event, Incident):
            self.incidents.adopt(event)
            return
        fleet, alarm = self.fleet, event
        node = fleet.nodes.get(alarm.node)
        if node is None and alarm.seq > fleet.seqs.get(alarm.node, 0):
            if alarm.active:
                node = fleet.node(alarm.node)
            elif len(fleet.seqs) < 10 * self.settings.limits.nodes:
                fleet.seqs[alarm.node] = alarm.seq
        if node and fleet.adopt(alarm):
            self.outbox.add(Entry.of(alarm))

    def _is_expected(self, node: NodeView) -> bool:
        return node.name in self.settings.nodes or node.name in self.settings.broker.nodes

    def _switch_off(self, node: NodeView) -> None:
        if self._is_expected(node):
            self._problem(node.name, "ignored", "leaving: the node is in the settings, so it is still expected")
            return
        self.fleet.switch_off(node.name)
        self.housekeeping.save(node)
        if self.throttle.allows((node.name, "off")):
            log(logging.INFO, "off", "the node has been switched off", node=node.name)

    def _remove(self, node: NodeView) -> None:
        """Retire a node that has sent an empty model message, unless the settings say that it must be there."""
        if self._is_expected(node):
            self._problem(node.name, "ignored", "model: the node is in the settings, so it was not removed")
            return
        self.fleet.remove(node.name)
        if node.seq == self.fleet.ledger.least_seq:  # It has had no event, so there is nothing to remember.
            self.fleet.seqs.pop(node.name, None)
        self.housekeeping.forget(node.name)
        for alarm in node.alarms.values():
            self.outbox.add(Entry.of(alarm).ended())
        self.incidents.end_deserted(node.name, vehicle_of(node))
        self.connection.post_status(node.name, b"")
        if self.throttle.allows((node.name, "removed")):
            log(logging.INFO, "removed", "the node was retired by an empty model message", node=node.name)


async def _compile() -> None:
    """Load the kernels. A first start compiles them in a child process, since the compiler never frees its 100 MB."""
    if wants_compiling():
        log(logging.INFO, "compiling", "compiling the kernels; later starts load them from the cache")
        child = await asyncio.create_subprocess_exec(
            sys.executable, "-P", "-m", "navwatch", "compile", start_new_session=True
        )
        try:
            await child.wait()
        finally:
            if child.returncode is None:
                os.killpg(child.pid, signal.SIGKILL)
    await asyncio.to_thread(warm_up)


@contextlib.contextmanager
def _exclusive(directory: Path) -> Iterator[None]:
    """Lock the state directory, since two services on one would corrupt each other's seq."""
    with contextlib.ExitStack() as stack:
        try:
            directory.mkdir(parents=True, exist_ok=True)
            fcntl.flock(stack.enter_context((directory / "lock").open("a")), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another navwatch is using {directory}; give each its own state.directory") from None
        except OSError:
            pass  # The stores report an unusable directory, and the service runs on without them.
        yield
