"""A node's learning as a whole: what its subjects' learners are fed, and the thresholds and weights that follow."""

import math

from navwatch.compiled.jit import kernel
from navwatch.monitor.state import NodeState, WatchedSensor, WatchedSource
from navwatch.monitor.subjects.sensor import is_restarting

from . import learner as learning
from .learner import FilterConsistency, count, retune
from .scatter import FAR, SQUARES, note

LEAST_LEARNT = 1e-5
"""An estimate's movement is judged only if the measurements took at least this share off its variance."""


@kernel
def learn_from_source(watched: WatchedSource, trust: FilterConsistency) -> None:
    source = watched.state
    note(watched.learner.scatter, source.ring.z[source.ring.newest], source.absent)
    count(watched.learner, trust, source.pulse.interval)


@kernel
def learn_from_sensor(watched: WatchedSensor, trust: FilterConsistency) -> None:
    """In a consistent filter, each movement of the estimate has the variance that the filter says it has learnt."""
    sensor, usable = watched.state, False
    sigmas, unusable = sensor.sent.mean[: sensor.n], sensor.lacking
    for i in range(sensor.n):
        learnt = sensor.predicted[i] - sensor.P1[i, i]
        rounded = sensor.resolution > 0 or sensor.blur[i] > 0 or sensor.x[i] == sensor.previous_x[i]
        unusable[i] = rounded or is_restarting(sensor, i) or not learnt > LEAST_LEARNT * sensor.P1[i, i]
        if not unusable[i]:
            sigmas[i], usable = max(min(sensor.moved[i] / math.sqrt(learnt), 8.0), -8.0), True
    if usable:
        note(watched.learner.scatter, sigmas, unusable)
    count(watched.learner, trust, sensor.pulse.interval)


@kernel
def tune(node: NodeState) -> None:
    """One source that is not as the filter claims disturbs all of the filter's other innovations and estimates."""
    trust = node.trust
    trust.changed = trust.odd = False
    trust.loudest = trust.noise = trust.highest = 0.0
    for source in node.sources:
        if source.learner.learns:
            trust.odd |= source.learner.scatter.odd
            trust.loudest = max(trust.loudest, learning.loudest(source.learner.scatter, SQUARES))
            trust.noise = max(trust.noise, learning.loudest(source.learner.scatter, FAR))
    for sensor in node.sensors:
        trust.highest = max(trust.highest, learning.highest_peak(sensor.learner) if sensor.learner.learns else 0.0)
    for source in node.sources:
        retune(source.learner, trust, 0.0)
        source.state.radius2 = source.state.radii2[source.state.s - 1] * source.learner.spread
    for sensor in node.sensors:
        retune(sensor.learner, trust, 0.0)
        sensor.state.by_axis = sensor.learner.active or sensor.learner.calibrated or trust.calibrating
    if node.signatures.on:
        _weigh_channels(node)
        retune(node.signatures.shapes, trust, node.signatures.history.unit)
        retune(node.signatures.noises, trust, node.signatures.history.unit)


@kernel
def _weigh_channels(node: NodeState) -> None:
    """Weights are kept to a geometric mean of 1, so that fits stay comparable while the weights are being learnt."""
    logarithms, channels = 0.0, 0
    for k in range(len(node.sources)):
        aid, learner = node.signatures.aids[k], node.sources[k].learner
        for i in range(len(aid.long_run)):
            aid.long_run[i], aid.roughness[i] = aid.given[0, i], aid.given[1, i]
            if learner.active and not node.trust.calibrating:
                aid.long_run[i] = learning.long_run(learner, i, True)
                aid.roughness[i] = learning.roughness(learner, i, True)
            if aid.has_H:
                logarithms, channels = logarithms + math.log(aid.long_run[i]), channels + 1
    node.signatures.history.unit = math.exp(logarithms / max(channels, 1))
