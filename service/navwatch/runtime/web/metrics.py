"""Prometheus metrics, gathered when they are scraped.

A fleet has some hundred series a node. prometheus_client takes seconds to format those, so the nodes' lines are
written here, and the library is left the process's own.
"""

import asyncio
import functools
from collections import defaultdict
from collections.abc import Mapping

from prometheus_client import GC_COLLECTOR, PROCESS_COLLECTOR, CollectorRegistry, generate_latest

from navwatch.monitor.view import REASONS, NodeView
from navwatch.runtime.dispatch.latency import Latency
from navwatch.runtime.housekeeping.incidents import Incidents, vehicle_of
from navwatch.runtime.housekeeping.nodes import Housekeeping
from navwatch_protocol import Status

MOST_SUSPECTS = 5  # of one incident

FAMILIES = {
    "node_health": "1 for the node's present health: ok, degraded, blind or alarm.",
    "node_off": "1 from the node's saying that it is leaving until its next epoch.",
    "node_info": "1, with the node's vehicle.",
    "last_epoch_age_seconds": "Wall time since the node's last usable epoch.",
    "epochs_total": "Epochs evaluated.",
    "messages_total": "Messages received, by kind.",
    "rejects_total": "Epochs and messages refused in whole or in part, by reason.",
    "lost_epochs_total": "Epochs missing from the node's seq.",
    "shed_messages_total": "Messages dropped because the service was out of capacity.",
    "resets_total": "Filter resets and restarts.",
    "subject_watched": "1 while a test that can alarm is running on the subject, and sees its every axis.",
    "test_state": "1 for the test's present state.",
    "test_ratio": "Statistic over threshold; above 1 it exceeds. Absent while the test is not running.",
    "test_ratio_peak": "Highest ratio of the last 30 to 60 seconds.",
    "test_checks_total": "Checks made.",
    "test_exceedances_total": "Checks that exceeded.",
    "sensor_display_scale": "Multiplies the sensor's values into `unit`, which is the one that its alarms use.",
    "sensor_estimate": "The filter's estimate, in its own units.",
    "sensor_reference": "The no-failure mean: of the furthest reference, once any is near its threshold.",
    "sensor_band": "The distance from that mean at which the axis is sure to exceed.",
    "sensor_p1": "The filter's variance.",
    "sensor_p2": "The no-failure variance of that reference.",
    "sensor_detectable_drift": "Smallest drift seen at 90% probability on the worst axis; +Inf if none would be.",
    "sensor_axis_detectable_drift": "The same for each axis; +Inf while the filter cannot see it.",
    "sensor_off_schedule": "1 while P1 is not what the pinned schedule assumed.",
    "variance_factor": "Mean squared whitened innovation; 1 for a consistent filter.",
    "alarm_active": "1 while the subject is in alarm.",
    "alarm_unacknowledged": "1 from an alarm's raising until it is acknowledged, even if it clears.",
    "alarm_shelved": "1 while the subject's alarm is shelved.",
    "alarms_raised_total": "Alarms raised.",
    "incident_active": "1 while the vehicle has an incident open. The culprit is empty until it is settled.",
    "incident_shelved": "1 while all of the open incident's active alarms are shelved.",
    "incident_suspect_probability": "For the open incident's likeliest suspects, where it could be computed.",
    "incidents_total": "Incidents opened.",
    "nodes": "Nodes known.",
    "nodes_refused": "Nodes heard in the last ten minutes and refused, for their name or limits.nodes; up to 100.",
    "stray_messages_total": "Messages that could not be given a node, by reason.",
    "broker_connected": "1 while connected and subscribed.",
    "broker_connections_total": "Connections made to the broker.",
    "queue_bytes": "Messages waiting to be evaluated.",
    "outbox_events": "Alarm and incident events that the broker has not acknowledged.",
    "store_ok": "1 while the store can be written.",
    "store_corrupt_total": "Corrupt stores set aside.",
    "log_lines_suppressed_total": "Log lines dropped by the rate limit.",
}

Lines = dict[str, list[str]]  # by family: what follows its name on each line
Chunks = dict[str, bytes]  # by family: its lines, encoded


@functools.lru_cache(maxsize=4096)
def _escaped(text: str) -> str:
    return text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")


def _node_lines(node: NodeView, status: Status) -> Lines:
    """One node's series. Node, subject and test names need no escaping: they hold only letters, digits and '_.-'."""
    lines: Lines = defaultdict(list)
    own = f'{{node="{node.name}"'
    lines["node_health"].append(f'{own},health="{status.health}"}} 1')
    lines["node_off"].append(f"{own}}} {status.off:d}")
    lines["node_info"].append(f'{own},vehicle="{_escaped(vehicle_of(node))}"}} 1')
    lines["epochs_total"].append(f"{own}}} {status.epochs}")
    lines["lost_epochs_total"].append(f"{own}}} {status.lost}")
    lines["shed_messages_total"].append(f"{own}}} {status.shed}")
    lines["resets_total"].append(f"{own}}} {status.resets}")
    lines["messages_total"] += [f'{own},kind="{k}"}} {node.messages.get(k, 0)}' for k in ("model", "epoch", "command")]
    lines["rejects_total"] += [f'{own},reason="{reason}"}} {node.rejects.get(reason, 0)}' for reason in REASONS]
    states, ratios, peaks = lines["test_state"], lines["test_ratio"], lines["test_ratio_peak"]
    checks, exceedances = lines["test_checks_total"], lines["test_exceedances_total"]
    for test in status.tests:
        labels = f'{own},subject="{test.subject}",test="{test.test}",role="{test.role}"'
        states.append(f'{labels},state="{test.state}"}} 1')
        checks.append(f"{labels}}} {test.checks}")
        exceedances.append(f"{labels}}} {test.exceedances}")
        if test.ratio is not None:
            ratios.append(f"{labels}}} {test.ratio:.6g}")
            peaks.append(f"{labels}}} {test.peak:.6g}")
    for name, sensor in status.sensors.items():
        labels = f'{own},subject="{name}"'
        lines["sensor_detectable_drift"].append(f"{labels}}} {sensor.detectable_drift or '+Inf'}")
        unit = _escaped(sensor.display_unit or "")
        lines["sensor_display_scale"].append(f'{labels},unit="{unit}"}} {sensor.display_scale:.9g}')
        lines["sensor_off_schedule"].append(f"{labels}}} {sensor.off_schedule:d}")
        for i, state in enumerate(sensor.states):
            axis = f'{labels},axis="{_escaped(state)}"}}'
            drift = sensor.detectable_by_axis[i] if sensor.detectable_by_axis else None
            lines["sensor_axis_detectable_drift"].append(f"{axis} {drift or '+Inf'}")
            if sensor.band and sensor.estimate and sensor.reference and sensor.P1 and sensor.P2:
                lines["sensor_estimate"].append(f"{axis} {sensor.estimate[i]:.9g}")
                lines["sensor_reference"].append(f"{axis} {sensor.reference[i]:.9g}")
                lines["sensor_band"].append(f"{axis} {sensor.band[i]:.9g}")
                lines["sensor_p1"].append(f"{axis} {sensor.P1[i][i]:.9g}")
                lines["sensor_p2"].append(f"{axis} {sensor.P2[i][i]:.9g}")
    for name, source in status.sources.items():
        for level, value in source.variance_factor.items():
            lines["variance_factor"].append(f'{own},subject="{name}",level="{level}"}} {value:.6g}')
    for name, kind in node.subjects.items():
        alarm, labels = node.alarms.get(name), f'{own},subject="{name}",kind="{kind}"}}'
        lines["alarm_active"].append(f"{labels} {bool(alarm and alarm.active):d}")
        lines["alarm_unacknowledged"].append(f"{labels} {bool(alarm and not alarm.acknowledged):d}")
        lines["alarm_shelved"].append(f"{labels} {bool(alarm and alarm.shelved_until):d}")
        lines["alarms_raised_total"].append(f"{labels} {node.raised.get(name, 0)}")
        if name in node.alarming:
            lines["subject_watched"].append(f"{labels} {name not in status.unwatched:d}")
    return lines


def _encoded(lines: Lines) -> Chunks:
    return {
        family: (f"navwatch_{family}" + f"\nnavwatch_{family}".join(rest) + "\n").encode(errors="replace")
        for family, rest in lines.items()
        if rest
    }


def incident_samples(incidents: Incidents, nodes: list[NodeView]) -> dict[str, dict[str, float]]:
    """Each family's values by their label text."""
    samples: dict[str, dict[str, float]] = defaultdict(dict)
    for vehicle in dict.fromkeys([*map(vehicle_of, nodes), *incidents.standing]):
        own, last = f'{{vehicle="{_escaped(vehicle)}"', incidents.standing.get(vehicle)
        incident = last if last and last.active else None
        culprit = _escaped(incident.culprit or "") if incident else ""
        samples["incident_active"][f'{own},culprit="{culprit}"}}'] = incident is not None
        samples["incident_shelved"][f"{own}}}"] = incident is not None and incidents.is_shelved(incident)
        samples["incidents_total"][f"{own}}}"] = incidents.opened[vehicle]
        for suspect in incident.suspects[:MOST_SUSPECTS] if incident else ():
            if suspect.probability is not None:
                labels = f'{own},subject="{suspect.subject}"}}'
                samples["incident_suspect_probability"].setdefault(labels, suspect.probability)
    return samples


class Metrics:
    def __init__(self, latency: Latency, housekeeping: Housekeeping) -> None:
        self._registry, self._housekeeping = CollectorRegistry(), housekeeping
        for collector in (PROCESS_COLLECTOR, GC_COLLECTOR, latency):
            self._registry.register(collector)
        # by node, at the last scrape: what it had come to, and its lines if it was at rest
        self._last: dict[str, tuple[object, Chunks | None]] = {}

    async def render(self, nodes: list[NodeView], service: Mapping[str, Mapping[str, float]]) -> list[bytes]:
        """The body of a scrape, in pieces. `service` has the other families' values by their label text."""
        lines = {family: [f"{labels} {v:.15g}" for labels, v in values.items()] for family, values in service.items()}
        families: dict[str, list[bytes]] = defaultdict(list)
        last, self._last = self._last, {}
        ages = lines["last_epoch_age_seconds"] = []
        for node in nodes:
            for family, chunk in self._node(node, *last.get(node.name, (None, None))).items():
                families[family].append(chunk)
            ages.append(f'{{node="{node.name}"}} {self._housekeeping.age(node):.3f}')
            await asyncio.sleep(0)  # Let epochs and alarms through.
        for family, chunk in _encoded(lines).items():
            families[family].append(chunk)
        body = [generate_latest(self._registry)]
        for family, parts in families.items():
            kind = "counter" if family.endswith("_total") else "gauge"
            body += [f"# HELP navwatch_{family} {FAMILIES[family]}\n# TYPE navwatch_{family} {kind}\n".encode(), *parts]
        return body

    def _node(self, node: NodeView, before: object, kept: Chunks | None) -> Chunks:
        now = self._housekeeping.change_key(node), node.epochs, node.rejected, node.shed, sum(node.messages.values())
        at_rest = now == before and self._housekeeping.is_silent(node)
        chunks = kept if kept and at_rest else _encoded(_node_lines(node, self._housekeeping.status(node)))
        self._last[node.name] = now, chunks if at_rest else None
        return chunks
