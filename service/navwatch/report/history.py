"""Ratio and estimate histories for the live page: the latest few hundred points."""

import math
from collections.abc import Mapping

import numpy as np

from navwatch.monitor.view import Json, NodeView
from navwatch_protocol import Model, Status

LIVE_POINTS = 300  # rows kept for each node


class LiveHistory:
    """One node's rows of [each subject's ratio, each sensor axis's (estimate, reference, band)], NaN where untested."""

    def __init__(self, node: NodeView) -> None:
        assert node.model
        self.model, self._alarming = node.model, node.alarming
        self.subjects = [*self.model.sensors, *self.model.sources]
        axes = sum(len(sensor.states) for sensor in self.model.sensors.values())
        self.t = np.zeros(LIVE_POINTS)  # s; node time
        self.rows = np.zeros((LIVE_POINTS, len(self.subjects) + 3 * axes), np.float32)
        self.count = 0  # rows ever added; the arrays are a ring

    def follow_model(self, node: NodeView) -> bool:
        """Take up the node's present model. False if its subjects have changed, so that the rows no longer fit."""
        if node.model and node.model is not self.model and _columns(node.model) == _columns(self.model):
            self.model, self._alarming = node.model, node.alarming
        return node.model is self.model

    def add(self, status: Status, peaks: Mapping[tuple[str, str], float]) -> None:
        """Add a row. `peaks` are the highest ratios since the last, so that no short event falls between two."""
        ratios: dict[str, float] = {}
        for test in status.tests:
            subject = test.subject
            if test.ratio is not None and (test.role == "alarm" or subject not in self._alarming):
                peak = peaks[subject, test.test] or test.ratio
                ratios[subject] = min(max(ratios.get(subject, 0.0), peak), 1e30)
        row = [ratios.get(subject, math.nan) for subject in self.subjects]
        for sensor in status.sensors.values():
            if sensor.band and sensor.estimate and sensor.reference:
                axes = zip(sensor.estimate, sensor.reference, sensor.band, strict=True)
                row += [min(max(value, -1e30), 1e30) for axis in axes for value in axis]
            else:
                row += [math.nan] * 3 * len(sensor.states)
        position = self.count % len(self.t)
        self.t[position], self.rows[position] = status.t, row
        self.count += 1

    def as_json(self) -> Json:
        order = np.arange(max(self.count - len(self.t), 0), self.count) % len(self.t)
        columns = iter([[float(f"{v:.5g}") if v == v else None for v in c] for c in self.rows[order].T.tolist()])
        ratios = {subject: next(columns) for subject in self.subjects}
        axes = {
            name: [{part: next(columns) for part in ("estimate", "reference", "band")} for _ in sensor.states]
            for name, sensor in self.model.sensors.items()
        }
        return {"t": self.t[order].tolist(), "ratios": ratios, "axes": axes}


def _columns(model: Model) -> object:
    return [(name, sensor.states) for name, sensor in model.sensors.items()], list(model.sources)
