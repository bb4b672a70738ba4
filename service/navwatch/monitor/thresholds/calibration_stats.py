"""What a node has learnt in a healthy run, copied out, so that a calibration can add runs up and write levels."""

from dataclasses import dataclass
from typing import NamedTuple, Self

from . import scatter
from .learner import FilterConsistency, Learner, channel_variance, healthy_factor, narrowed, pool_sources, youth_factor
from .parameters import Parameters
from .peaks import tracker

SIGNATURES = "/signatures"  # names the learner that is no subject's; no subject's name has a slash


class Place(NamedTuple):
    """Where the peak trackers of one key of a subject's `levels` are."""

    learner: str
    trackers: slice


@dataclass
class CalibrationStats:
    learners: dict[str, Learner]  # by subject, and SIGNATURES
    places: dict[str, dict[str, Place]]  # by subject and key
    sources: list[str]
    unit: float  # the healthy mean of a signature's fit
    parameters: Parameters

    def __post_init__(self) -> None:
        self.learners = {name: _copy(learner) for name, learner in self.learners.items()}

    def add(self, other: Self) -> None:
        """Add another run's. A subject whose model differs there keeps what it has."""
        for name, theirs in other.learners.items():
            own = self.learners.setdefault(name, theirs)
            alike = len(own.trackers) == len(theirs.trackers) and own.scatter.past.shape == theirs.scatter.past.shape
            if own is theirs and name in other.places:
                self.places[name] = {key: at for key, at in other.places[name].items() if at.learner == name}
            elif own is not theirs and alike:
                own.samples += theirs.samples
                own.seconds += theirs.seconds
                own.experience += theirs.experience
                own.scatter.past += theirs.scatter.past
                for mine, their in zip(own.trackers, theirs.trackers, strict=True):
                    mine.peak = max(mine.peak, their.peak)

    def is_inconsistent(self, subject: str) -> bool:
        """Whether it is not as its filter states. A healthy run's noise is the filter's own, however late or large."""
        learner = self.learners[subject]
        return scatter.is_inconsistent(learner.scatter, learner.tolerance, 1.0, self.parameters)

    def narrowed(self, learner: str, factor: float, start: float = 1.0) -> float:
        """A factor on a variance, lowered from `start` only as far as the length of the runs supports."""
        return start * narrowed(factor / start, self.learners[learner].experience, self.parameters)

    def levels(self, subject: str, start: float = 1.0) -> dict[str, list[float]]:
        """A subject's `levels`, as factors on the variances that its filter states."""
        sources, levels = [self.learners[name] for name in self.sources], {}
        consistency = FilterConsistency(
            parameters=self.parameters, sources=sources, calibrating=True, conservative=False
        )
        pool_sources(consistency)
        for key, (name, which) in self.places[subject].items():
            learner, unit = self.learners[name], self.unit if name == SIGNATURES else 1.0
            least = max(unit, 1.0) * youth_factor(learner, consistency)
            factors = (healthy_factor(one, learner, consistency, unit) for one in learner.trackers[which])
            levels[key] = [max(self.narrowed(name, factor, start), least) for factor in factors]
        if subject in self.sources and "signature" in levels:
            own, channels = self.learners[subject], range(len(levels["signature"]))
            levels["long_run"] = [self.narrowed(subject, channel_variance(own, i, self.parameters)) for i in channels]
            roughness = (scatter.mean(own.scatter, scatter.ALLAN, 0, i) for i in channels)
            levels["roughness"] = [self.narrowed(subject, factor) for factor in roughness]
        return levels


def _copy(live: Learner) -> Learner:
    """A learner outside its node, with its latest periods counted too, since the run was healthy."""
    trackers = [tracker(one.kind, one.window, one.given) for one in live.trackers]
    for copied, one in zip(trackers, live.trackers, strict=True):
        copied.peak = max(one.peak, one.older, one.recent)
    sums = scatter.Scatter.planned(*live.scatter.last_block.T.shape)
    sums.past = live.scatter.past + live.scatter.older + live.scatter.recent
    learner = Learner.planned(trackers, sums, live.tolerance, learns=True)
    learner.samples, learner.seconds, learner.experience = live.samples, live.seconds, live.experience
    return learner
