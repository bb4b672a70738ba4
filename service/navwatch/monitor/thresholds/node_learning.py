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
def learn_from_source(watched: WatchedSource, consistency: FilterConsistency) -> None:
    source = watched.state
    note(watched.learner.scatter, source.ring.z[source.ring.newest], source.absent)
    count(watched.learner, consistency, source.timing.interval)


@kernel
def learn_from_sensor(watched: WatchedSensor, consistency: FilterConsistency) -> None:
    """In a consistent filter, each movement of the estimate has the variance that the filter says it has learnt."""
    sensor, usable = watched.state, False
    sigmas, unusable = sensor.sent.mean[: sensor.n], sensor.lacking
    for i in range(sensor.n):
        learnt = sensor.predicted[i] - sensor.P1[i, i]
        rounded = sensor.resolution > 0 or sensor.rounding_share[i] > 0 or sensor.x[i] == sensor.previous_x[i]
        unusable[i] = rounded or is_restarting(sensor, i) or not learnt > LEAST_LEARNT * sensor.P1[i, i]
        if not unusable[i]:
            sigmas[i], usable = max(min(sensor.moved[i] / math.sqrt(learnt), 8.0), -8.0), True
    if usable:
        note(watched.learner.scatter, sigmas, unusable)
    count(watched.learner, consistency, sensor.timing.interval)


@kernel
def tune(node: NodeState) -> None:
    """One source that is not as the filter claims disturbs all of the filter's other innovations and estimates."""
    consistency = node.consistency
    consistency.changed = consistency.inconsistent = False
    consistency.max_variance_factor = consistency.noise = consistency.highest = 0.0
    for source in node.sources:
        if source.learner.learns:
            consistency.inconsistent |= source.learner.scatter.inconsistent
            consistency.max_variance_factor = max(
                consistency.max_variance_factor, learning.max_variance_factor(source.learner.scatter, SQUARES)
            )
            consistency.noise = max(consistency.noise, learning.max_variance_factor(source.learner.scatter, FAR))
    for sensor in node.sensors:
        consistency.highest = max(
            consistency.highest, learning.highest_peak(sensor.learner) if sensor.learner.learns else 0.0
        )
    for source in node.sources:
        retune(source.learner, consistency, 0.0)
        source.state.radius2 = source.state.radii2[source.state.s - 1] * source.learner.spread
    for sensor in node.sensors:
        retune(sensor.learner, consistency, 0.0)
        sensor.state.by_axis = sensor.learner.active or sensor.learner.calibrated or consistency.calibrating
    if node.signatures.on:
        _weigh_channels(node)
        retune(node.signatures.shapes, consistency, node.signatures.history.unit)
        retune(node.signatures.noises, consistency, node.signatures.history.unit)


@kernel
def _weigh_channels(node: NodeState) -> None:
    """Weights are kept to a geometric mean of 1, so that fits stay comparable while the weights are being learnt."""
    logarithms, channels = 0.0, 0
    for k in range(len(node.sources)):
        aid, learner = node.signatures.aids[k], node.sources[k].learner
        for i in range(len(aid.long_run)):
            aid.long_run[i], aid.roughness[i] = aid.given[0, i], aid.given[1, i]
            if learner.active and not node.consistency.calibrating:
                aid.long_run[i] = learning.long_run(learner, i, True)
                aid.roughness[i] = learning.roughness(learner, i, True)
            if aid.has_H:
                logarithms, channels = logarithms + math.log(aid.long_run[i]), channels + 1
    node.signatures.history.unit = math.exp(logarithms / max(channels, 1))
