"""One node's monitor: epochs in, alarms and problems out."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from navwatch.compiled import Array
from navwatch.errors import suggest
from navwatch_protocol.codec import Batch
from navwatch_protocol.messages import Alarm, Command, Incident, Kind

from .alarms.book import AlarmBook
from .alarms.findings import Fields
from .alarms.latch import CLEAR, NOTHING, RAISE
from .epochs import ODD_TIME, OUTCOMES, advance
from .intake import devices, units, validation
from .intake.frames import NoTimeError
from .intake.validation import Complaint
from .node_runtime import NodeRuntime
from .planning.plan import Plan

STUCK_EPOCHS_TO_ALARM = 10  # epochs running with one time that raise the data alarm: the node's clock has stuck
LATE_EPOCHS_TO_ALARM = 300  # late epochs running that raise it where their times differ, as those of a late burst do
_WHY_CLEARED: dict[Kind | None, str] = {
    "data": "the data has been sound",
    "innovation": "its tests have been quiet",
    "drift": "its tests have been quiet, and its estimate where a healthy sensor's could be,",
}


def _ignore(*_: object) -> None:
    pass


@dataclass
class Outputs:
    """Where the monitor's results go, and its only source of wall time."""

    alarm: Callable[[Alarm], None] = _ignore  # takes each alarm event
    problem: Callable[[str, str, str], None] = _ignore  # takes the node, the reason to count it under, and the words
    trace: Callable[[dict[str, Any]], None] | None = None  # takes each check's statistic and threshold
    now: Callable[[], float | None] = _ignore  # s since 1970; gives wall time, or None in a replay
    incident: Callable[[Incident], None] = _ignore  # takes each incident message


class Node:
    """Runs one filter's epochs through the kernel, and turns what it finds into alarms and problems."""

    def __init__(self, name: str, outputs: Outputs) -> None:
        self.name, self._outputs, self._tracing = name, outputs, outputs.trace is not None
        self.book = AlarmBook(name, outputs.alarm, outputs.now, self._finding)
        self.runtime: NodeRuntime | None = None  # None until it has a model
        self.published: Any = None  # the model message as the node sent it
        self.off = False  # it has said that it is leaving, and has sent no epoch since
        self.rejected = 0  # epochs and other messages that had a problem, even if a part was used
        self.shed = 0  # messages that the service dropped for want of capacity
        self.messages: Counter[str] = Counter()  # messages received, by kind
        self.rejects: Counter[str] = Counter()  # problems, by reason
        self.last_problem: str | None = None
        self.model_problem: str | None = None  # why its latest model was refused
        self.ignored: list[str] = []  # a sentence for each key of the model that means nothing, and so may be misspelt

    @property
    def t(self) -> float | None:
        return self.runtime.clock.t if self.runtime and self.epochs else None

    @property
    def epochs(self) -> int:
        return self.runtime.clock.epochs if self.runtime else 0

    def kind(self, subject: str) -> Kind | None:
        if subject in ("data", "link"):
            return "data" if subject == "data" else "link"
        if self.runtime and subject in self.runtime.subjects:
            return "drift" if subject in self.runtime.sensors else "innovation"
        return None

    def _finding(self, alarm: Alarm) -> str | None:
        return self.runtime.finding(alarm.subject) if self.runtime and self.kind(alarm.subject) == alarm.kind else None

    def install(self, plan: Plan, stored: dict[str, Any] | None = None) -> None:
        """Start on a plan, keeping what can be kept of the present state or of a checkpoint."""
        if stored and not self.messages["epoch"]:
            self.off = self.off or bool(stored.get("off"))
        stored = stored or (self.runtime.dump() if self.runtime else {})
        runtime = self._use(NodeRuntime(plan, stored))
        runtime.state.review = runtime.state.review or 2  # Its alarms may have no incident yet, or that no alarms.
        self.follow_book()
        for alarm in self.book.active():
            if self.kind(alarm.subject) != alarm.kind:
                self.book.clear(alarm.subject, self.t, "the node's model no longer has that subject")
            elif alarm.subject in runtime.subjects and alarm.subject not in plan.alarming:
                runtime.overrule(alarm.subject, False)
                self.book.clear(alarm.subject, self.t, "its tests are now advisory or off, so nothing watches it")
        for device_kind in devices.changed(stored.get("devices", {}), plan.model.devices):
            self._change_device(runtime, device_kind)

    def _use(self, runtime: NodeRuntime) -> NodeRuntime:
        self.runtime = runtime
        self._traced = list(runtime.all_tests()) if self._tracing else []
        self._traced_checks = [test.checks for _, _, test in self._traced]
        return runtime

    def _change_device(self, runtime: NodeRuntime, device_kind: str) -> None:
        """Rearm the subjects whose device was changed. If none is of that kind, take it as every sensor's reset."""
        named = [name for name in runtime.subjects if runtime.device_kind(name) == device_kind]
        for name in named:
            runtime.rearm(name)
            if self.book.is_active(name):
                self.book.clear(name, self.t, "its device was changed, so its tests start afresh")
        for sensor in () if named else runtime.sensors.values():
            sensor.state.declared = True

    def follow_book(self) -> None:
        """Set the latches as the alarm book has them, since the journal is later than any checkpoint."""
        if self.runtime is None:
            return
        for name, latch in self.runtime.latches.items():
            if latch.active != self.book.is_active(name):
                self.runtime.overrule(name, not latch.active)
                if not latch.active and name in self.book.alarms and self.book.alarms[name].by:
                    self.runtime.rearm(name)
                self.runtime.state.review = 2

    def take_epoch(self, epoch: Any) -> None:
        if (runtime := self.runtime) is None:
            return self._no_model()
        complaints: list[Complaint] = []
        try:
            frame = runtime.plan.framer.epoch(epoch, complaints)
        except NoTimeError as error:
            return self.refuse("malformed", str(error))
        self._run(runtime, frame, complaints)

    def take_batch(self, batch: Batch) -> None:
        if (runtime := self.runtime) is None:
            return self._no_model(batch.n)
        complaints: list[Complaint] = []
        self._run(runtime, runtime.plan.framer.batch(batch, complaints), complaints)

    def note_arrival(self, now: float) -> None:
        """Note the wall time at which an epoch message was run, to compare the node's clock with."""
        if (runtime := self.runtime) and runtime.timekeeper.arrivals.is_due(now) and self.epochs:
            runtime.timekeeper.arrivals.note(now, runtime.clock.t)
            runtime.state.unit.pace = runtime.timekeeper.arrivals.pace

    def complain(self, reason: str, text: str) -> None:
        self._count([(reason, text)])

    def refuse(self, reason: str, text: str) -> None:
        """Count an epoch message of which nothing could be used. Several running raise the data alarm."""
        self.complain(reason, text)
        if self.runtime:
            self._refused(self.runtime, self.runtime.plan.detection.confirm)

    def command(self, command: Command) -> None:
        """Carry out an operator's command. Raises ValueError if it does not apply."""
        subject, by, book = command.subject, command.by, self.book
        kind = self.kind(subject) or (book.alarms[subject].kind if subject in book.alarms else None)
        if kind is None:
            known = [*(self.runtime.latches if self.runtime else ["data"]), "link"]
            raise ValueError(f"subject: there is no {subject!r}; {suggest(subject, known)}")
        if command.command == "acknowledge":
            book.acknowledge(subject, self.t, by)
        elif command.command == "shelve":
            book.shelve(subject, kind, self.t, by, command.duration)
        elif command.command == "unshelve":
            book.unshelve(subject, self.t, by)
        elif self.runtime is None or subject not in self.runtime.latches:
            raise ValueError(f"subject: {subject} has no tests to rearm")
        else:
            self.runtime.rearm(subject)
            book.standing(subject, kind)
            book.clear(subject, self.t, f"rearmed by {by}, so its tests start afresh", by=by, acknowledged=True)

    def _no_model(self, epochs: int = 1) -> None:
        cause = f"its model was refused ({self.model_problem})" if self.model_problem else "it has no model"
        self.complain("no_model", f"epoch: not monitored, since {cause}; publish a model, or give one in the settings")
        self.rejected += epochs - 1

    def _run(self, runtime: NodeRuntime, frame: Array, complaints: list[Complaint]) -> None:
        """Run a frame's epochs. Deal with each at which the kernel stops, and set it going again."""
        first = 0
        while outcome := advance(runtime.state, frame, first, self._tracing):
            k, why = divmod(outcome, OUTCOMES)
            again = why == ODD_TIME and self._admit(runtime)
            if why != ODD_TIME:
                self._report(runtime, complaints)
                complaints = []
            if runtime.state.signatures.wanted:
                runtime = self._use(NodeRuntime(runtime.plan, runtime.dump(), signatures=True))
            first = k if again else k + 1
        self._count(complaints)

    def _admit(self, runtime: NodeRuntime) -> bool:
        """Decide whether to run an epoch whose time is out of step. Lasting refusals raise the data alarm."""
        complaints: list[Complaint] = []
        admitted = runtime.timekeeper.admit(runtime.state.epoch, self._outputs.now(), complaints)
        self._count(complaints)
        if not (admitted or runtime.timekeeper.is_redelivery(runtime.state.epoch)):
            late_run = STUCK_EPOCHS_TO_ALARM if runtime.timekeeper.stuck else LATE_EPOCHS_TO_ALARM
            self._refused(runtime, runtime.plan.detection.confirm if complaints[-1][0] == "time" else late_run)
        if runtime.timekeeper.losses.lasting and (complaints or runtime.clock.restarted):
            self._keep_data_alarm(
                runtime,
                "a lasting share of its epochs is out of order in time, and is not tested. Two filters may be "
                "publishing under this one name",
            )
        return admitted

    def _count(self, complaints: list[Complaint]) -> None:
        if complaints:
            self.rejected += 1
            self.rejects.update({reason for reason, _ in complaints})
            self.last_problem = complaints[-1][1]
            for reason, text in dict.fromkeys(complaints):
                self._outputs.problem(self.name, reason, text)

    def _refused(self, runtime: NodeRuntime, enough: int) -> None:
        runtime.clock.refused_run += 1
        if runtime.clock.refused_run >= enough:
            self._keep_data_alarm(runtime, f"{self.last_problem}. No test is running")

    def _keep_data_alarm(self, runtime: NodeRuntime, cause: str) -> None:
        """Raise the data alarm, or if it is active, start its quiet time again."""
        runtime.latches["data"].quiet = -1.0
        if not runtime.latches["data"].active:
            self.book.raise_all(self.t, [self._data_alarm(runtime, cause)])

    def _data_alarm(self, runtime: NodeRuntime, cause: str) -> tuple[str, Kind, Fields]:
        runtime.overrule("data", True)
        message = f"Bad data from {self.name}: {cause}. Check whether the filter has diverged, and what it sends."
        return "data", "data", {"message": message, "onset": self.t}

    def _report(self, runtime: NodeRuntime, complaints: list[Complaint]) -> None:
        """Pass on all that the last epoch brought: its checks, its flaws, and the alarms that it raised or cleared."""
        if self._outputs.trace:
            self._trace(self._outputs.trace)
        if (unit := runtime.state.unit.wrong) and not runtime.latches["data"].active:
            self.complain("time", units.describe(unit))
            self._keep_data_alarm(runtime, f"{units.describe(unit)}. Its sensors cannot be tested")
        raised = self._report_flaws(runtime, complaints) if runtime.state.data.flaws else []
        self._count(complaints)
        for name, latch in runtime.latches.items():
            event, latch.event = latch.event, NOTHING
            if event == RAISE:
                raised.append((name, "drift" if name in runtime.sensors else "innovation", runtime.alarm_fields(name)))
            elif event == CLEAR:
                quiet = _WHY_CLEARED[self.kind(name)]
                self.book.clear(name, self.t, f"{quiet} for {max(latch.clear_time, round(latch.settle)):g} s")
        if raised:
            self.book.raise_all(self.t, raised)
        elif runtime.state.review == 1:
            self.book.incident_tie.review(self.name)

    def _report_flaws(self, runtime: NodeRuntime, complaints: list[Complaint]) -> list[tuple[str, Kind, Fields]]:
        """Add the subjects' flaws to `complaints`. Returns the data alarm, if they confirm a new one."""
        confirmed = {}
        for name, subject in runtime.subjects.items():
            flaw = subject.state.flaw
            if flaw.kind != validation.NO_FLAW:
                complaints.append(validation.describe(flaw, name, runtime.plan.model, runtime.state.epoch))
                flaw.kind = validation.NO_FLAW
                if flaw.run >= runtime.plan.detection.confirm:
                    confirmed[name] = complaints[-1][1]
        if not confirmed or runtime.latches["data"].active:
            return []
        cause = next(iter(confirmed.values()))
        return [self._data_alarm(runtime, f"{cause}. Tests of {', '.join(confirmed)} cannot run")]

    def _trace(self, write: Callable[[dict[str, Any]], None]) -> None:
        t = self.t
        for i, (subject, name, test) in enumerate(self._traced):
            if test.checks != self._traced_checks[i]:
                self._traced_checks[i] = test.checks
                check = {"subject": subject, "test": name, "statistic": test.statistic, "threshold": test.threshold}
                write({"node": self.name, "t": t} | check)
