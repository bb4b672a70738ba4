"""The vehicles' incidents as the service keeps them: sent out, taken back after a restart, and ended."""

from collections import Counter
from collections.abc import Callable, Mapping

from navwatch.monitor.fleet import Fleet, blank_incident
from navwatch.monitor.view import NodeView
from navwatch.runtime.store.journal import Entry
from navwatch.settings import Settings
from navwatch_protocol.messages import Incident


def vehicle_of(node: NodeView) -> str:
    return (node.model and node.model.vehicle) or node.name


class Incidents:
    def __init__(self, settings: Settings, fleet: Fleet, send: Callable[[Entry], None]) -> None:
        self.standing: dict[str, Incident] = {}  # by vehicle: what the broker should be retaining
        self.opened: Counter[str] = Counter()  # by vehicle: incidents opened in this run
        self._fleet, self._send = fleet, send
        self._scope, self._most = set(settings.broker.nodes), 10 * settings.limits.nodes

    def publish(self, incident: Incident) -> None:
        last = self.standing.get(incident.vehicle)
        if last is None or last.id != incident.id:
            self.opened[incident.vehicle] += 1
        self.standing[incident.vehicle] = incident
        self._send(Entry.of(incident))

    def restore(self, latest: list[Incident], seqs: Mapping[str, int]) -> None:
        """Take back the journal's incidents. Of a vehicle that is retired or another instance's, only the seq."""
        for incident in latest:
            self._take(incident)
        for vehicle, seq in seqs.items():
            self._fleet.adopt_incident(blank_incident(vehicle, seq))

    def adopt(self, incident: Incident) -> None:
        """Take back an incident that the broker had retained, if it is later than the journal's."""
        if self._take(incident):
            self._send(Entry.of(incident))

    def _take(self, incident: Incident) -> bool:
        ours = not self._scope or any(alarm.node in self._scope for alarm in incident.alarms)
        room = incident.vehicle in self.standing or len(self.standing) < self._most
        if taken := ours and room and self._fleet.adopt_incident(incident):
            self.standing[incident.vehicle] = incident
        return taken

    def end_deserted(self, name: str, vehicle: str) -> None:
        """After a node is retired or changes its model: end the message of any vehicle that it has left empty."""
        for incident in list(self.standing.values()):
            concerned = incident.vehicle == vehicle or any(alarm.node == name for alarm in incident.alarms)
            if concerned and not self._has_node(incident):
                del self.standing[incident.vehicle]
                self.opened.pop(incident.vehicle, None)
                self._send(Entry.of(incident).ended())

    def _has_node(self, incident: Incident) -> bool:
        """Whether its vehicle still has a node. One with no model yet counts for the vehicle that it alarmed on."""
        nodes = self._fleet.nodes
        alarmed = [nodes[alarm.node] for alarm in incident.alarms if alarm.node in nodes]
        return any(node.model is None for node in alarmed) or any(
            vehicle_of(node) == incident.vehicle for group in (alarmed, nodes.values()) for node in group
        )

    def is_shelved(self, incident: Incident) -> bool:
        """Whether every one of its alarms that is still active is shelved."""
        nodes = self._fleet.nodes
        alarms = [nodes[each.node].alarms.get(each.subject) for each in incident.alarms if each.node in nodes]
        shelves = [alarm.shelved_until for alarm in alarms if alarm and alarm.active]
        return bool(shelves) and all(shelves)
