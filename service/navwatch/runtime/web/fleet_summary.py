"""What the live page polls: the whole fleet in brief, made from the last statuses and shared by every open page."""

import contextlib
import gzip
import time
from datetime import datetime

import msgspec

from navwatch.monitor.view import Json, NodeView, timestamp
from navwatch.report import console
from navwatch.runtime.housekeeping.incidents import vehicle_of
from navwatch.runtime.housekeeping.nodes import LONGEST_STATUS_PERIOD
from navwatch_protocol import Incident, Status

from .service_parts import ServiceParts, stores_ok

CACHE_TIME = 0.5  # s; one summary serves all who ask for this long
STALE_AGE = 3 * LONGEST_STATUS_PERIOD  # s; a status this old, or housekeeping this far behind, vouches for nothing
_ALARM_FIELDS = {"node", "subject", "kind", "event", "active", "acknowledged", "shelved_until", "seq", "by", "message"}
_INCIDENT_FIELDS = {"id", "vehicle", "culprit", "message"}


class FleetSummary:
    def __init__(self, service: ServiceParts, *, operable: bool) -> None:
        self._service, self._operable = service, operable
        self._made, self._bodies = -float("inf"), (b"", b"")

    def expire(self) -> None:
        self._made = -float("inf")

    def body(self, *, zipped: bool) -> bytes:
        if time.monotonic() - self._made > CACHE_TIME:
            plain = msgspec.json.encode(self.contents())
            self._made, self._bodies = time.monotonic(), (plain, gzip.compress(plain, 1))
        return self._bodies[zipped]

    def contents(self) -> Json:
        service, now = self._service, time.time()
        connected, oldest = service.connection.up.is_set(), timestamp(now - STALE_AGE)
        rows: dict[str, Json] = {}
        alarms: list[Json] = []
        told: dict[str, dict[str, Incident]] = {}  # The incident in each status, by vehicle and node.
        for node in service.nodes():
            summary = service.housekeeping.summaries.get(node.name)
            current = connected and summary is not None and (summary.time or "") > oldest
            row = rows[node.name] = self._row(node, summary, current=current)
            if summary is None:
                continue
            for alarm in summary.alarms:
                raised = alarm.time if alarm.event == "raised" else None
                ago = _ago(alarm.since, raised, None if row["age"] is None else row, now)
                alarms.append(alarm.model_dump(include=_ALARM_FIELDS) | {"began": alarm.since, "ago": ago})
            said = told.setdefault(row["vehicle"], {})
            if summary.incident:
                said[node.name] = summary.incident
        return {
            "now": timestamp(now),
            "version": console.version(),
            "operable": self._operable,
            "started": service.started,
            "stalled": service.started and time.monotonic() - service.housekeeping.last > STALE_AGE,
            "connected": connected,
            "stores_ok": stores_ok(service),
            "refused": service.dispatcher.refused(),
            "nodes": list(rows.values()),
            "alarms": alarms,
            "incidents": self._incidents(told, rows, now),
        }

    def _row(self, node: NodeView, summary: Status | None, *, current: bool) -> Json:
        """A node's row. `health` hides all else behind `alarm`, so `cover` says how well the node is watched."""
        health, unwatched = (summary.health, summary.unwatched) if summary else ("blind", [])
        if node.off:
            cover = "off"
        elif not current:
            cover = "blind"
        elif health != "alarm":
            cover = health
        elif node.is_active("link") or node.alarming.issubset(unwatched):
            cover = "blind"
        else:
            cover = "degraded" if unwatched or node.is_active("data") else "ok"
        heard = node.epochs and node.messages.get("epoch")
        return {
            "node": node.name,
            "vehicle": vehicle_of(node),
            "cover": cover,
            "unwatched": unwatched,
            "note": summary.notes[0] if summary and summary.notes else None,
            "t": summary.t if summary else None,
            "age": round(self._service.housekeeping.age(node)) if heard else None,
        }

    def _incidents(self, told: dict[str, dict[str, Incident]], rows: dict[str, Json], now: float) -> list[Json]:
        """The open incidents, in a status's present words, or for a vehicle with no status as last published."""
        standing = self._service.incidents.standing
        found = [max(said.items(), key=_authority)[1] for said in told.values() if said]
        found += [last for last in standing.values() if last.active and last.vehicle not in told]
        incidents = []
        for incident in found:
            sent = last.time if (last := standing.get(incident.vehicle)) else None
            opener = next((rows.get(alarm.node) for alarm in incident.alarms), None)  # `since` is on its clock.
            more = {"sent": sent, "ago": _ago(incident.since, sent, opener, now)}
            incidents.append(incident.model_dump(include=_INCIDENT_FIELDS) | more)
        return incidents


def _authority(said: tuple[str, Incident]) -> tuple[int, bool]:
    """Ranks what a vehicle's nodes say: the latest first, and then that of the node that shows the fault best."""
    name, incident = said
    return incident.seq, any(suspect.node == name for suspect in incident.suspects[:1])


def _ago(since: float | None, sent: str | None, row: Json | None, now: float) -> int | None:
    """Seconds from a node time to now. That clock may have restarted, but nothing began after its own message."""
    spans = [-1.0]
    if row and since is not None and row["t"] is not None and since <= row["t"]:
        spans.append(row["t"] - since + (row["age"] or 0))
    with contextlib.suppress(ValueError):  # A message taken back from the broker may have no time, or any text there.
        spans.append(now - datetime.fromisoformat(sent or "").timestamp())
    return round(longest) if 0 <= (longest := max(spans)) < 1e10 else None
