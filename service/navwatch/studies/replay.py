"""A stream of messages through the same monitor that the service uses."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from typing import Any

from navwatch.errors import InputError
from navwatch.monitor.fleet import Fleet, Outputs
from navwatch.monitor.planning.rules import Rules
from navwatch.monitor.view import Display, Json
from navwatch.recordings.reading import Message
from navwatch_protocol.messages import Alarm, Incident, Status

MOST_PROBLEMS_SHOWN = 3  # of one node and reason; the rest are only counted


class Replay:
    def __init__(self, rules: Rules | None = None, trace: Callable[[dict[str, Any]], None] | None = None) -> None:
        self.alarms: list[Alarm] = []
        self.incidents: list[Incident] = []
        self._problems: list[str] = []
        self.counts: Counter[tuple[str, str]] = Counter()  # problems, by node and reason
        outputs = Outputs(alarm=self.alarms.append, incident=self.incidents.append, problem=self._problem, trace=trace)
        self.fleet = Fleet(rules, outputs)

    def _problem(self, node: str, reason: str, text: str) -> None:
        if reason == "unmatched":
            return
        self.counts[node, reason] += 1
        line = f"{node}: {text}" if node else text
        if self.counts[node, reason] <= MOST_PROBLEMS_SHOWN and line not in self._problems:
            self._problems.append(line)

    @property
    def problems(self) -> list[str]:
        """What was refused, and the settings that match nothing in a node's last model: a log's grows as it goes."""
        nodes, rules = (node for node in self.fleet.nodes.values() if node.model), self.fleet.rules
        return self._problems + [f"{n.name}: {text}" for n in nodes for text in rules.unmatched(n.name, n.published)]

    def feed(self, messages: Iterable[Message]) -> "Replay":
        fleet = self.fleet
        for name, kind, payload in messages:
            if kind != "unreadable":
                fleet.receive(name, kind, payload)
            elif fleet.node(name):
                fleet.refuse(name, "malformed", payload)
        return self

    @property
    def raised(self) -> list[Alarm]:
        return [alarm for alarm in self.alarms if alarm.event == "raised"]

    def raise_if_untested(self, source: object) -> None:
        """Raise InputError if nothing was tested, so that such a run cannot pass for a quiet one."""
        nodes = self.fleet.nodes.values()
        if any(tally.checks for node in nodes for tally in node.tallies().values()):
            return
        gaps = [gap for node in nodes if node.model for gap in _untested(node.status())]
        causes = [*self.problems, *(alarm.message for alarm in self.raised)]
        causes += [f"{gap['node']}/{gap['subject']}: {gap['reason']}" for gap in gaps if gap["subject"]]
        causes += ["the model has nothing to test" if gaps else "it has no model and no epochs"]
        raise InputError(f"{source}: nothing could be tested: {causes[0]}")

    def ends(self) -> dict[str, float | None]:
        return {name: node.t for name, node in self.fleet.nodes.items()}

    def displays(self) -> dict[tuple[str, str], Display]:
        """Each sensor's unit for a navigator, by node and sensor."""
        return {
            (name, sensor): Display(entry.display_unit, entry.display_scale)
            for name, node in self.fleet.nodes.items()
            for sensor, entry in node.status().sensors.items()
        }

    def result(self) -> Json:
        nodes, tests, untested = {}, [], []
        for name, node in self.fleet.nodes.items():
            status, tallies = node.status(), node.tallies()
            nodes[name] = {
                **{key: getattr(status, key) for key in ("epochs", "rejected", "resets", "lost", "health", "notes")},
                "rejects": dict(node.rejects),
                "active": [alarm.model_dump() for alarm in status.alarms if alarm.active],
                "unwatched": status.unwatched,
                "detectable_drift": {key: sensor.detectable_drift for key, sensor in status.sensors.items()},
                "detectable_by_axis": {key: sensor.detectable_by_axis for key, sensor in status.sensors.items()},
            }
            untested += _untested(status)
            for test in status.tests:
                which = {"node": name, "subject": test.subject, "test": test.test, "role": test.role}
                record = {"checks": test.checks, "exceedances": test.exceedances, "state": test.state}
                tests.append(which | record | {"max_ratio": tallies[test.subject, test.test].max_ratio})
        alarms = [alarm.model_dump() for alarm in self.alarms]
        incidents = [incident.model_dump() for incident in self.incidents]
        found = {"nodes": nodes, "tests": tests, "alarms": alarms, "incidents": incidents}
        return found | {"untested": untested, "problems": self.problems}


def final_verdicts(incidents: Iterable[Json]) -> list[Json]:
    """For each incident, in the order in which they opened: its last verdict, with the `t` and `active` of its end.

    That is its last message while it was open, unless it closed on another culprit. `told` is that message's time.
    """
    told: dict[str, list[Json]] = {}
    for message in incidents:
        told.setdefault(message["id"], []).append(message)
    verdicts = []
    for messages in told.values():
        last = messages[-1]
        verdict = next((m for m in reversed(messages) if m["active"] and m["culprit"] == last["culprit"]), last)
        verdicts.append(verdict | {"told": verdict["t"], "t": last["t"], "active": last["active"]})
    return verdicts


def _untested(status: Status) -> list[Json]:
    """The subjects that could alarm and were never tested, were lost, are unwatched at the end, or far too noisy.

    A node with no tests at all has one entry, with no subject.
    """
    node, notes = status.node, status.notes
    if not status.tests:
        return [{"node": node, "subject": None, "checks": 0, "reason": notes[-1] if notes else "it has no tests"}]
    alarming = defaultdict(list)
    for test in status.tests:
        if test.role == "alarm":
            alarming[test.subject].append(test)
    gaps = []
    for subject, tests in alarming.items():
        checks = max(test.checks for test in tests)
        noisy = subject in status.sources and status.sources[subject].excess_noise
        limits = [note for note in notes if note.startswith(f"{subject} was lost")]
        limits += [note for note in notes if noisy and note.startswith(f"{subject} is ")]
        idle = all(test.state in ("no_data", "unobservable") for test in tests)
        if limits or idle or not checks or subject in status.unwatched:
            reasons = [*limits, *(test.reason for test in tests if test.reason), "it is not watched at the end"]
            gaps.append({"node": node, "subject": subject, "checks": checks, "reason": reasons[0]})
    return gaps
