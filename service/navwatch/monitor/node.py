"""One node's monitor: epochs in, alarms and problems out."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from navwatch.errors import suggest
from navwatch.stats.jit import Array
from navwatch_protocol.codec import Batch
from navwatch_protocol.messages import Alarm, Command, Kind

from . import checkpoint, faults
from .alarms import AlarmBook
from .clock import Clock, scalars
from .diagnosis import Finding, diagnose
from .frames import Complaint, Framer, NoTimeError
from .kernels import records as r
from .kernels.epochs import ODD_TIME, OUTCOMES, advance
from .kernels.verdicts import CLEAR, RAISE
from .plan import Plan
from .state import State

STUCK_RUN = 10
"""This many late epochs running, with none usable between, raise the data alarm: the node's clock has stuck."""


def _ignore(*_: object) -> None:
    pass


@dataclass
class Outputs:
    """Where the monitor's results go. It has no clock of its own; `now` gives wall time where there is one."""

    alarm: Callable[[Alarm], None] = _ignore
    problem: Callable[[str, str, str], None] = _ignore
    """Takes the node, the reason under which the problem is counted, and its description."""
    trace: Callable[[dict[str, Any]], None] | None = None
    now: Callable[[], float | None] = _ignore


class Node:
    def __init__(self, name: str, outputs: Outputs, devices: Callable[[], dict[str, str]] = dict) -> None:
        self.name, self._outputs = name, outputs
        self.book = AlarmBook(name, outputs.alarm, devices, outputs.now)
        self.state: State | None = None
        self.published: Any = None
        """The model message as the node sent it."""
        self.rejected = self.shed = 0
        self.messages: Counter[str] = Counter()
        self.rejects: Counter[str] = Counter()
        self.last_problem: str | None = None
        self.model_problem: str | None = None
        self.ignored: list[str] = []
        """Keys of the model that mean nothing, and so may be misspelt."""

    @property
    def t(self) -> float | None:
        return self.state.t if self.state else None

    @property
    def epochs(self) -> int:
        return int(self.state.node["epochs"]) if self.state else 0

    def kind(self, subject: str) -> Kind | None:
        model = self.state.plan.model if self.state else None
        if subject in ("data", "link"):
            return "data" if subject == "data" else "link"
        if model and (subject in model.sensors or subject in model.sources):
            return "drift" if subject in model.sensors else "innovation"
        return None

    def install(self, plan: Plan, saved: dict[str, Any] | None = None) -> None:
        """Start on a plan, keeping what can be kept of the present state or of a checkpoint."""
        state = State(plan)
        if saved := saved or (checkpoint.dump(self.state) if self.state else None):
            checkpoint.restore(state, saved)
        state.node["single"] = self._outputs.trace is not None
        self.state, self._framer, self._clock = state, Framer(plan), Clock(state)
        self._traced = state.tests["checks"].copy()
        self.model_problem = None
        self.follow_book()
        for alarm in self.book.active():
            if self.kind(alarm.subject) != alarm.kind:
                self.book.clear(alarm.subject, self.t, "the node's model no longer has that subject")

    def follow_book(self) -> None:
        """The journal is later than any checkpoint, so the book decides which alarms are active."""
        if self.state:
            for record, name in zip(self.state.subjects, self.state.plan.names, strict=True):
                if record["active"] != self.book.is_active(name):
                    record["active"], record["quiet"] = self.book.is_active(name), -1.0
                    # With its references lost or out of date, a sensor could take the drift for normal and clear.
                    drifting = record["active"] and name in self.state.plan.model.sensors
                    record["held"] = (r.UNCONFIRMED if record["started"] else r.FORGOTTEN) if drifting else 0
                    if not record["active"] and name in self.book.alarms and self.book.alarms[name].by:
                        self.state.rearm(name)

    def take_epoch(self, epoch: Any) -> None:
        if self.state is None:
            return self._no_model()
        complaints: list[Complaint] = []
        try:
            frame = self._framer.epoch(epoch, complaints)
        except NoTimeError as error:
            return self.refuse("malformed", str(error))
        outcome = advance(frame, 0, *self.state.arguments)
        if outcome or complaints:
            self._attend(self.state, frame, outcome, complaints)

    def take_batch(self, batch: Batch) -> None:
        if self.state is None:
            return self._no_model(batch.n)
        complaints: list[Complaint] = []
        frame = self._framer.batch(batch, complaints)
        self._attend(self.state, frame, advance(frame, 0, *self.state.arguments), complaints)

    def complain(self, reason: str, text: str) -> None:
        self._count([(reason, text)])

    def refuse(self, reason: str, text: str) -> None:
        """An epoch message of which nothing could be used."""
        self.complain(reason, text)
        if self.state:
            self._refused(self.state, self.state.plan.detection.confirm)

    def command(self, command: Command) -> None:
        """Raises ValueError if the command does not apply."""
        subject, by, book = command.subject, command.by, self.book
        kind = self.kind(subject) or (book.alarms[subject].kind if subject in book.alarms else None)
        if kind is None:
            known = [*(self.state.plan.names if self.state else ["data"]), "link"]
            raise ValueError(f"subject: there is no {subject!r}; {suggest(subject, known)}")
        if command.command == "acknowledge":
            book.acknowledge(subject, self.t, by)
        elif command.command == "shelve":
            book.shelve(subject, kind, self.t, by, command.duration)
        elif command.command == "unshelve":
            book.unshelve(subject, self.t, by)
        elif self.state is None or subject not in self.state.plan.names:
            raise ValueError(f"subject: {subject} has no tests to rearm")
        else:
            self.state.rearm(subject)
            self.state.node["doubted"] = 0
            book.standing(subject, kind)
            book.clear(subject, self.t, f"rearmed by {by}, so its tests start afresh", by=by, acknowledged=True)

    def _no_model(self, epochs: int = 1) -> None:
        cause = f"its model was refused ({self.model_problem})" if self.model_problem else "it has no model"
        self.complain("no_model", f"epoch: not monitored, since {cause}; publish a model, or give one in the settings")
        self.rejected += epochs - 1

    def _attend(self, state: State, frame: Array, outcome: int, complaints: list[Complaint]) -> None:
        """Deal with each epoch at which the kernel stops, and set it going again."""
        while outcome:
            k, why = divmod(outcome, OUTCOMES)
            again = why == ODD_TIME and self._admit(state, frame)
            if why != ODD_TIME:
                self._report(state, complaints)
                complaints = []
            outcome = advance(frame, k if again else k + 1, *state.arguments)
        self._count(complaints)

    def _admit(self, state: State, frame: Array) -> bool:
        complaints: list[Complaint] = []
        t, seq, boot = scalars(state, frame)
        admitted = self._clock.admit(t, seq, boot, complaints)
        self._count(complaints)
        if not (admitted or self._clock.is_redelivery(seq, boot)):
            self._refused(state, state.plan.detection.confirm if complaints[-1][0] == "time" else STUCK_RUN)
        return admitted

    def _count(self, complaints: list[Complaint]) -> None:
        if complaints:
            self.rejected += 1
            self.rejects.update({reason for reason, _ in complaints})
            self.last_problem = complaints[-1][1]
            for reason, text in dict.fromkeys(complaints):
                self._outputs.problem(self.name, reason, text)

    def _refused(self, state: State, enough: int) -> None:
        state.node["refused_run"] += 1
        data = state.subjects[-1]
        if state.node["refused_run"] >= enough:
            data["quiet"] = -1.0
            if not data["active"]:
                self.book.raise_all(self.t, [self._data_alarm(state, f"{self.last_problem}. No test is running")])

    def _data_alarm(self, state: State, cause: str) -> tuple[str, Kind, Finding]:
        state.subjects[-1]["active"], state.subjects[-1]["quiet"] = 1, -1.0
        message = f"Bad data from {self.name}: {cause}. Check whether the filter has diverged, and what it sends."
        return "data", "data", {"message": message, "onset": self.t}

    def _report(self, state: State, complaints: list[Complaint]) -> None:
        plan, subjects = state.plan, state.subjects
        if self._outputs.trace:
            self._trace(state, self._outputs.trace)
        raised: list[tuple[str, Kind, Finding]] = []
        if state.node["faults"]:
            faulty = subjects["fault"].nonzero()[0]
            found = {i: faults.describe(plan, plan.names[i], subjects[i]) for i in faulty}
            complaints += found.values()
            subjects["fault"] = r.SOUND
            confirmed = [i for i in faulty if subjects[i]["bad_run"] >= plan.detection.confirm]
            if confirmed and not subjects[-1]["active"]:
                names = ", ".join(plan.names[i] for i in confirmed)
                raised.append(self._data_alarm(state, f"{found[confirmed[0]][1]}. Tests of {names} cannot run"))
        self._count(complaints)
        for i in subjects["event"].nonzero()[0]:
            name, event = plan.names[i], subjects[i]["event"]
            subjects[i]["event"] = 0
            if event == RAISE:
                raised.append((name, "drift" if name in plan.model.sensors else "innovation", diagnose(state, name)))
            elif event == CLEAR:
                quiet = "the data has been sound" if name == "data" else "its tests have been quiet"
                self.book.clear(name, self.t, f"{quiet} for {plan.detection.clear_time:g} s")
        if raised:
            self.book.raise_all(self.t, raised)

    def _trace(self, state: State, write: Callable[[dict[str, Any]], None]) -> None:
        tests = state.tests
        fresh = (tests["checks"] != self._traced).tolist()
        self._traced[:] = tests["checks"]
        t, statistics, limits = self.t, tests["statistic"].tolist(), tests["threshold"].tolist()
        for at, subject, test, *_ in state.plan.slots:
            if fresh[at]:
                check = {"subject": subject, "test": test, "statistic": statistics[at], "threshold": limits[at]}
                write({"node": self.name, "t": t} | check)
