"""What a node has learnt, taken out of it, so that a calibration can add up its runs and write down the thresholds."""

import dataclasses
from dataclasses import dataclass
from typing import Self

from navwatch.monitor.node_runtime import NodeRuntime

from . import learner as learning
from . import scatter
from .learner import FilterConsistency, Learner, supported
from .peaks import PeakTracker
from .scatter import Scatter

SIGNATURES = ("/shapes", "/noises")
"""The learners that are no subject's. No name has a slash."""


@dataclass
class CalibrationStats:
    learners: dict[str, Learner]
    keys: dict[str, dict[str, tuple[str, slice]]]
    """For each subject, by key of its levels: the learner that has the gauges, and which they are."""
    sources: list[str]
    widths: dict[str, int]
    """The number of channels of each source that has signatures."""
    unit: float

    @classmethod
    def of(cls, runtime: NodeRuntime) -> Self:
        learners = {name: _copy(subject.learner) for name, subject in runtime.subjects.items()}
        keys: dict[str, dict[str, tuple[str, slice]]] = {name: {} for name in learners}
        for name, setup in (runtime.plan.sensors | runtime.plan.sources).items():
            first = 0
            for key, trackers in setup.trackers.items():
                keys[name][key], first = (name, slice(first, first + len(trackers))), first + len(trackers)
        signatures, widths = runtime.state.signatures, {}
        if signatures.on:
            learners |= dict(zip(SIGNATURES, map(_copy, (signatures.shapes, signatures.noises)), strict=True))
            for name, subject in runtime.subjects.items():
                own = subject.outside.signature
                if own.source < 0 or signatures.aids[own.source].has_H:
                    keys[name]["signature"] = SIGNATURES[0], slice(own.first, own.first + own.width)
                if own.source >= 0 and signatures.aids[own.source].has_H:
                    keys[name]["noise"], widths[name] = (SIGNATURES[1], slice(own.source, own.source + 1)), own.width
        return cls(learners, keys, list(runtime.sources), widths, signatures.history.unit)

    def add(self, other: Self) -> None:
        """Another run's. A subject whose model differs there keeps what it has."""
        for name, theirs in other.learners.items():
            own = self.learners.setdefault(name, theirs)
            alike = len(own.trackers) == len(theirs.trackers) and own.scatter.past.shape == theirs.scatter.past.shape
            if own is theirs and name in other.keys:
                self.keys[name] = {key: at for key, at in other.keys[name].items() if at[0] == name}
            elif own is not theirs and alike:
                own.samples, own.evidence = own.samples + theirs.samples, own.evidence + theirs.evidence
                own.seconds += theirs.seconds
                own.scatter.past += theirs.scatter.past
                for tracker, their_tracker in zip(own.trackers, theirs.trackers, strict=True):
                    tracker.peak = max(tracker.peak, their_tracker.peak)

    def evidence(self, subject: str) -> float:
        return self.learners[subject].evidence

    def is_inconsistent(self, subject: str) -> bool:
        """Whether it is not as its filter claims. A healthy run's noise is the filter's own, however large."""
        learner = self.learners[subject]
        return scatter.is_smooth(learner.scatter, learner.tolerance) or scatter.is_noisy(
            learner.scatter, learner.tolerance
        )

    def levels(self, subject: str) -> dict[str, list[float]]:
        """As factors on the variances that the filter claims."""
        levels, consistency = {}, FilterConsistency(calibrating=True, conservative=False)
        for name in self.keys:
            if name in self.sources:
                consistency.max_variance_factor = max(
                    consistency.max_variance_factor,
                    learning.max_variance_factor(self.learners[name].scatter, scatter.SQUARES),
                )
            else:
                consistency.highest = max(consistency.highest, learning.highest_peak(self.learners[name]))
        for key, (owner, which) in self.keys[subject].items():
            learner, unit = self.learners[owner], self.unit if owner in SIGNATURES else 0.0
            levels[key] = [supported(learner, g, consistency, unit, False) for g in learner.trackers[which]]
        if channels := range(self.widths.get(subject, 0)):
            levels["long_run"] = [learning.long_run(self.learners[subject], i, False) for i in channels]
            levels["roughness"] = [learning.roughness(self.learners[subject], i, False) for i in channels]
        return levels


def _copy(live: Learner) -> Learner:
    """With its latest samples counted too, since the run was healthy."""
    trackers = [
        PeakTracker(**{f.name: getattr(tracker, f.name) for f in dataclasses.fields(PeakTracker)})
        for tracker in live.trackers
    ]
    for tracker in trackers:
        tracker.peak = max(tracker.peak, tracker.older, tracker.recent)
    sums = Scatter.planned(live.scatter.past.shape[1])
    sums.block = live.scatter.block
    sums.past = live.scatter.past + live.scatter.older + live.scatter.recent
    counts = {name: getattr(live, name) for name in ("samples", "seconds", "evidence")}
    return Learner(learns=True, tolerance=live.tolerance, trackers=trackers, scatter=sums, **counts)
