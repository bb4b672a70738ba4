"""The best fit of any of a subject's faults to the innovations, where the filter gives its matrices.

It has no exact law, so it runs only against learnt or calibrated thresholds. On a consistent filter the other tests
keep theirs, and signatures only name the culprit.
"""

import math
from typing import ClassVar, Self

from navwatch.compiled import Fixed, Time
from navwatch.compiled.jit import kernel
from navwatch.monitor.glr.history import SHAPES
from navwatch.monitor.glr.signatures import Signatures, inputs
from navwatch.monitor.thresholds.peaks import PeakTracker, scaled
from navwatch.stats.cr2_law import sigmas
from navwatch_protocol.model import Role

from .drift import shown_as
from .family import Family, Finding, SensorSetup, SourceSetup, Test, check

HORIZON = 300
"""Onsets are tried this many samples back. An older fault has had its chance, and a filter's own biases add up."""
RIVAL = 0.9
"""A subject whose best fit is below this share of the node's best does not explain the innovations."""


class Signature(Family):
    TESTS: ClassVar[dict[str, Role]] = {"signature": "alarm"}
    UNBUDGETED: ClassVar[tuple[str, ...]] = ("signature",)

    signature: Test
    calibrated: Fixed[bool]
    first: Fixed[int]
    width: Fixed[int]
    """Its place among the node's inputs."""
    source: Fixed[int]
    """Its place among the sources, or -1."""
    shape: int = 0
    size: float = 0.0
    sigma: float = 0.0
    onset: Time = 0.0

    @classmethod
    def planned(cls, setup: SensorSetup | SourceSetup) -> Self:
        owners = [name for name, _ in inputs(setup.model)]
        width, sources = owners.count(setup.name), list(setup.model.sources)
        return cls(
            signature=setup.test("signature", lambda pfa: setup.scale2 * sigmas(pfa / (2 * width)) ** 2),
            calibrated="signature" in setup.subject.levels,
            first=owners.index(setup.name),
            width=width,
            source=sources.index(setup.name) if setup.name in sources else -1,
        )

    def words(self, name: str, test: Test, state: object, setup: SensorSetup | SourceSetup) -> Finding:
        axis, shape = inputs(setup.model)[self.first + test.axis][1], SHAPES[self.shape]
        say = shown_as(setup.subject.unit, state).say
        fault = f"{self.size:.2g} times its usual noise" if shape == "noise" else say(self.size, "+")
        what = f"The innovations fit a fault of {setup.name} on {axis}: {fault}"
        if shape == "noise":
            return Finding(what, axis, math.nan, None, self.onset)
        return Finding(what, axis, self.size, self.sigma, self.onset)


@kernel
def best_fit(signatures: Signatures) -> float:
    fits, best = signatures.history.fits, 0.0
    for row in range(fits.count):
        for z2 in fits.z2[row]:
            best = max(best, z2)
    return best


@kernel
def weigh(family: Signature, signatures: Signatures, best: float, armed: bool, t: float) -> None:
    """After a look back. The gauges learn from it whether or not the test is armed."""
    fits, test, inputs = signatures.history.fits, family.signature, len(signatures.shapes.trackers)
    statistic, threshold = 0.0, test.level
    for i in range(family.width if test.level else 0):
        for shape in range(len(SHAPES) if family.source >= 0 else len(SHAPES) - 1):
            column, top = shape * inputs + family.first + i, 0
            for row in range(fits.count):
                top = row if fits.z2[row, column] > fits.z2[top, column] else top
            z2 = fits.z2[top, column]
            own = scaled(_tracker(family, signatures, shape, i), z2, test.level)
            if z2 >= RIVAL * best and z2 * threshold > statistic * own:
                statistic, threshold, test.axis, family.shape = z2, own, i, shape
                family.size, family.sigma = fits.size[top, column], fits.sigma[top, column]
                family.onset = signatures.history.starts[signatures.history.count - 1 - top]
    if armed:
        check(test, statistic, threshold, t)
    else:
        test.ratio, test.run = 0.0, 0


@kernel
def _tracker(family: Signature, signatures: Signatures, shape: int, i: int) -> PeakTracker:
    noise = shape == len(SHAPES) - 1
    found: PeakTracker = (
        signatures.noises.trackers[family.source] if noise else signatures.shapes.trackers[family.first + i]
    )
    return found
