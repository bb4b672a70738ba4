"""All that a node keeps for its signatures. It has room for them only once its filter has sent its matrices."""

import math
from typing import Self

import numpy as np

from navwatch.compiled import Fixed, Struct, Time, kernel
from navwatch.monitor.intake.fields import Epoch
from navwatch.monitor.intake.noise import Noise
from navwatch.monitor.subjects.dynamics import Dynamics
from navwatch.monitor.subjects.source import SourceState
from navwatch.monitor.thresholds.learner import FilterConsistency, Learner, channel_variance
from navwatch.monitor.thresholds.peaks import NOISE, SIGNATURE, tracker
from navwatch.monitor.thresholds.scatter import ALLAN, Scatter, mean
from navwatch_protocol.model import Model

from .history import MAX_SEGMENTS, History, append_segment, segment
from .response import Response, SourceResponse, begin_segment, is_whole

MAX_HISTORY_BYTES = 16 << 20  # for one node; a larger model goes without signatures


def inputs(model: Model) -> list[tuple[str, str]]:
    """Where a fault can enter: each sensor's axes, and then each source's channels."""
    axes = [(name, axis) for name, sensor in model.sensors.items() for axis in sensor.states]
    return axes + [(name, channel) for name, source in model.sources.items() for channel in source.channels]


def has_room(model: Model) -> bool:
    n = len(model.states)
    return n > 0 and MAX_SEGMENTS * 2 * 8 * n * (n + 2 * len(inputs(model))) <= MAX_HISTORY_BYTES


class Signatures(Struct):
    on: Fixed[bool]  # there is room for them in this layout
    possible: Fixed[bool]  # the model is small enough to be given that room
    has_F: Fixed[bool]  # the model gives F
    has_gain: Fixed[bool]  # the model gives H and R for some source
    calibrated: Fixed[bool]  # some subject has levels for the `signature` test
    wanted: bool = False  # the matrices have come, and there is no room for them yet
    history: History  # the past, as segments
    response: Response  # of the filter's errors to each fault
    aids: list[SourceResponse]  # one for each source
    learner: Learner  # of the `signature` test's thresholds, with a peak tracker for each input, then each source
    checked: Time = -math.inf  # s; when the `signature` test last ran

    @classmethod
    def planned(cls, model: Model, noise: Noise, *, on: bool, learns: bool) -> Self:
        kept = model if on else Model()
        n, names, sources = len(kept.states), inputs(kept), kept.sources.values()
        axes = [kept.states.index(axis) for name, axis in names if name in kept.sensors]
        bounds = np.cumsum([len(axes), *(len(source.channels) for source in sources)]).tolist()
        levels = [level for sensor in kept.sensors.values() for level in sensor.level("signature", len(sensor.states))]
        levels += [level for one in sources for level in one.level("signature", len(one.channels))]
        trackers = [tracker(SIGNATURE, 0, level) for level in levels]
        trackers += [tracker(NOISE, 0, source.level("noise", 1)[0]) for source in sources]
        width = n + 2 * len(names)
        return cls(
            on=on,
            possible=has_room(model),
            has_F=model.F is not None,
            has_gain=any(source.H and source.R for source in model.sources.values()),
            calibrated=any("signature" in subject.levels for subject in (*kept.sensors.values(), *sources)),
            history=History.planned(n, bounds, MAX_SEGMENTS if on else 0),
            response=Response.planned(kept, axes, width, Dynamics.of(kept.F, noise)),
            aids=[SourceResponse.planned(source, at, n, width) for source, at in zip(sources, bounds, strict=False)],
            learner=Learner.planned(trackers, Scatter.planned(0, 0), math.inf, learns=learns),
        )


@kernel
def request_history(signatures: Signatures, epoch: Epoch, source: SourceState) -> None:
    """Ask for room, if an epoch with this source has all that signatures need."""
    if signatures.possible and (signatures.has_F or epoch.phi.present):
        has_gain = signatures.has_gain or source.sent_H.present or source.sent_R.present
        signatures.wanted |= has_gain and is_whole(epoch.P, epoch.states, epoch.states)


@kernel
def open_epoch(signatures: Signatures, epoch: Epoch, t: float) -> None:
    """Begin this epoch's segment."""
    response, out = signatures.response, segment(signatures.history, signatures.history.count)
    if not response.t <= t:
        response.t = t
    begin_segment(response, epoch, t, out)


@kernel
def close_epoch(signatures: Signatures, t: float) -> None:
    """Add this epoch's segment to the history, unless it is not finite: that would spoil every onset before it."""
    new, usable = segment(signatures.history, signatures.history.count), True
    for k in range(len(new.Psi)):
        for j in range(len(new.r)):
            usable &= abs(new.Psi[k, j]) + abs(new.r[j]) < 1e100
    if usable:
        append_segment(signatures.history, signatures.response.t, t)
    signatures.response.t = t


@kernel
def weigh_channels(signatures: Signatures, consistency: FilterConsistency) -> None:
    """Set each channel's healthy variance factors, as learnt or as given. Learning never lowers one below 1.

    The history's `unit` keeps the weights to a geometric mean of 1, so that fits stay comparable as these change.
    """
    parameters, logarithms, channels = consistency.parameters, 0.0, 0
    for k in range(len(signatures.aids)):
        aid, learner = signatures.aids[k], consistency.sources[k]
        for i in range(aid.s):
            aid.long_run[i], aid.roughness[i] = aid.given[0, i], aid.given[1, i]
            if learner.active and not consistency.calibrating:
                aid.long_run[i] = max(channel_variance(learner, i, parameters), 1.0)
                aid.roughness[i] = max(parameters.service_margin * mean(learner.scatter, ALLAN, 0, i), 1.0)
            if aid.has_H:
                logarithms, channels = logarithms + math.log(aid.long_run[i]), channels + 1
    signatures.history.unit = math.exp(logarithms / max(channels, 1))
