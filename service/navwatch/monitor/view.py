"""All that the rest of the program sees of a node. It is read-only: whatever changes a node goes through `Fleet`."""

from collections.abc import Mapping
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from navwatch.compiled import Array
from navwatch_protocol.messages import Alarm, Kind, Status
from navwatch_protocol.model import Model, Role

from .alarms.book import timestamp as timestamp
from .epochs import assess
from .intake.frames import REASONS as REASONS
from .intake.freshness import STALE_PERIODS as STALE_PERIODS
from .node import Node
from .node_runtime import NodeRuntime
from .status import Json as Json
from .status import build_status, change_key
from .status import encode_status as encode_status
from .status import wire_form as wire_form
from .subjects.wording import ADVICE as ADVICE
from .subjects.wording import Display as Display
from .thresholds.calibration_stats import CalibrationStats as CalibrationStats
from .thresholds.parameters import Parameters as Parameters


class Tally(NamedTuple):
    """One test's record over the whole run."""

    checks: int
    max_ratio: float  # the highest statistic over threshold


class LatestInnovation(NamedTuple):
    """A source's latest innovation."""

    number: int  # how many the source has had whitened
    t: float  # s; node time
    d: Array  # in the source's units; NaN on a channel that it lacked
    sigma: Array  # the root of S's diagonal; NaN there too, and where no test needs S
    z: Array  # whitened; NaN there too


class Deviation(NamedTuple):
    """How far a sensor's estimate is from one reference."""

    rung: float  # s; the age of its rung in the ladder, or 0 for the reference that is never renewed
    born: float  # s; the node time from which the reference was carried forward
    sigmas: Array  # by axis, in the filter's own sigmas; NaN where it has learnt nothing since


def _read_only(attribute: str) -> Any:
    """A property of the view that reads this attribute of its node."""
    return property(attrgetter(f"_node.{attribute}"))


class NodeView:
    __slots__ = ("_node",)

    name: str = _read_only("name")
    published: Any = _read_only("published")  # the model message as the node sent it
    t: float | None = _read_only("t")  # s; node time of its last epoch
    off: bool = _read_only("off")  # it has said that it is leaving, and has sent no epoch since
    epochs: int = _read_only("epochs")  # how many have been run
    rejected: int = _read_only("rejected")  # epochs and other messages that had a problem
    shed: int = _read_only("shed")  # messages that the service dropped for want of capacity
    rejects: Mapping[str, int] = _read_only("rejects")  # counts of refused messages, by reason
    messages: Mapping[str, int] = _read_only("messages")  # counts of messages received, by kind
    last_problem: str | None = _read_only("last_problem")
    alarms: Mapping[str, Alarm] = _read_only("book.alarms")  # the last event of each subject
    raised: Mapping[str, int] = _read_only("book.raised")  # how many alarms each subject has had
    seq: int = _read_only("book.seq")  # that of its last alarm event

    def __init__(self, node: Node) -> None:
        self._node = node

    @property
    def model(self) -> Model | None:
        """The model in force, with the settings laid over it."""
        return self._node.runtime.plan.model if self._node.runtime else None

    @property
    def period(self) -> float:
        """The usual time between its epochs, on its own clock, and no less than its model allows."""
        runtime = self._node.runtime
        return runtime.period if runtime else 0.0

    @property
    def stale_after(self) -> float:
        """The longest time between epochs that is not a gap."""
        return self._runtime.stale_after(self.period)

    @property
    def subjects(self) -> Mapping[str, Kind | None]:
        """All that can have an alarm, with its kind."""
        names = self._node.runtime.latches if self._node.runtime else ["data"]
        return {name: self._node.kind(name) for name in [*names, "link"]}

    @property
    def roles(self) -> Mapping[str, Mapping[str, Role]]:
        """The role of each test that is not off, by subject and test."""
        return self._node.runtime.plan.roles if self._node.runtime else {}

    @property
    def alarming(self) -> frozenset[str]:
        """The subjects that have a test that alarms."""
        return self._node.runtime.plan.alarming if self._node.runtime else frozenset()

    def is_active(self, subject: str) -> bool:
        return self._node.book.is_active(subject)

    def status(self, now: float | None = None, *, silent: bool = False, idle: float = 0.0) -> Status:
        """The status message. `silent` says that its epochs have stopped, and `idle` is the seconds since the last."""
        return build_status(self._node, now, silent=silent, idle=idle)

    def change_key(self) -> object:
        """A value that compares unequal to an earlier one if the status has news."""
        return change_key(self._node)

    def checkpoint(self) -> dict[str, Any] | None:
        """Its state, for `Fleet.install` in this release or a later one."""
        return self._node.runtime.dump() | {"off": self.off} if self._node.runtime else None

    def tallies(self) -> dict[tuple[str, str], Tally]:
        """Each test's record, by subject and test."""
        tests = self._node.runtime.all_tests() if self._node.runtime else ()
        return {(subject, name): Tally(test.checks, test.max_ratio) for subject, name, test in tests}

    def sent(self, source: str) -> LatestInnovation:
        state = self._runtime.sources[source].state
        absent = (state.absent != 0) | (not state.timing.has_data)
        variances = np.square(state.L).sum(axis=1)
        sigma = np.sqrt(np.where(absent | ~(variances > 0), np.nan, variances))
        d, z = np.where(absent, np.nan, [state.d, state.z])
        return LatestInnovation(state.ring.count, state.t, d, sigma, z)

    def deviations(self, sensor: str) -> list[Deviation]:
        """The sensor's deviation from each of its references, that of `cr2` first."""
        watched = self._runtime.sensors[sensor]
        assess(watched)
        detectability = watched.detectability
        rungs = detectability.rungs[: detectability.count].tolist()
        return list(map(Deviation, rungs, detectability.born.tolist(), detectability.deviations.copy()))

    def calibration_stats(self) -> CalibrationStats:
        return self._runtime.calibration_stats()

    @property
    def _runtime(self) -> NodeRuntime:
        if self._node.runtime is None:
            raise LookupError(f"{self.name} has no model")
        return self._node.runtime
