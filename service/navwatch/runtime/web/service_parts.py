"""What the HTTP routes need of the service, which they cannot import."""

from typing import Protocol

from navwatch.monitor.fleet import Fleet
from navwatch.monitor.view import NodeView
from navwatch.runtime.dispatch.dispatcher import Dispatcher
from navwatch.runtime.housekeeping.incidents import Incidents
from navwatch.runtime.housekeeping.nodes import Housekeeping
from navwatch.runtime.logs import Throttle
from navwatch.runtime.mqtt.connection import Connection
from navwatch.runtime.mqtt.outbox import Outbox
from navwatch.settings import Settings
from navwatch_protocol import Command


class ServiceParts(Protocol):
    started: bool
    settings: Settings
    fleet: Fleet
    incidents: Incidents
    dispatcher: Dispatcher
    connection: Connection
    outbox: Outbox
    housekeeping: Housekeeping
    throttle: Throttle

    def nodes(self) -> list[NodeView]: ...

    def obey(self, node: NodeView, command: Command) -> None: ...


def stores_ok(service: ServiceParts) -> bool:
    return service.outbox.database.ok and service.housekeeping.database.ok
