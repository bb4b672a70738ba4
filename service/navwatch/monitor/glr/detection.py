"""The signature test of a whole node: one look back over its history serves all of its subjects."""

import math

from navwatch.compiled.jit import kernel
from navwatch.monitor.alarms.latch import raise_if_confirmed
from navwatch.monitor.checks.signature import HORIZON, best_fit, weigh
from navwatch.monitor.state import NodeState
from navwatch.monitor.thresholds.learner import RATE, count

from .history import backward_pass


@kernel
def _is_wanted(node: NodeState) -> bool:
    wanted = node.signatures.shapes.active or node.consistency.calibrating
    for sensor in node.sensors:
        wanted |= sensor.outside.signature.calibrated
    for source in node.sources:
        wanted |= source.outside.signature.calibrated
    return wanted


@kernel
def _awaits_outlier(node: NodeState, t: float) -> bool:
    """Whether a wild innovation may yet be withdrawn."""
    for k in range(len(node.sources)):
        aid = node.signatures.aids[k]
        if math.isfinite(aid.outlier_start) and t - aid.t <= 2 * node.sources[k].state.timing.interval:
            return True
    return False


@kernel
def fit(node: NodeState, t: float) -> None:
    """No more often than evidence grows, so a fast filter pays no more for it than a slow one."""
    signatures = node.signatures
    elapsed = t - signatures.checked
    if 0 <= elapsed < 0.9 / RATE or not _is_wanted(node) or _awaits_outlier(node, t):
        return
    signatures.checked, period = t, max(node.clock.period, 1 / RATE)
    if not backward_pass(signatures.history, t, HORIZON * period):
        signatures.history.count = 0
        return
    best, learnt = best_fit(signatures), signatures.shapes.active
    for sensor in node.sensors:
        family = sensor.outside.signature
        weigh(family, signatures, best, family.calibrated or (learnt and sensor.learner.learns), t)
    for source in node.sources:
        family = source.outside.signature
        weigh(family, signatures, best, family.calibrated or (learnt and source.learner.learns), t)
        raise_if_confirmed(source.latch, family.signature, source.latch.confirm)
    count(signatures.shapes, node.consistency, period)
    count(signatures.noises, node.consistency, period)
