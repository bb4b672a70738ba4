"""The GLR test: the best fit of a step, a ramp or added noise in a subject, where the filter gives its matrices.

The statistic is a^2 / c, twice the log likelihood ratio, at its likeliest onset. Reference: A. Willsky and H. Jones,
"A generalized likelihood ratio approach to the detection and estimation of jumps in linear systems".
That maximum has no exact law, so the test runs only against learnt or calibrated thresholds. On a consistent filter
the other tests keep theirs, and signatures only name the culprit.
"""

import math
from typing import ClassVar, Self

from navwatch.compiled import Fixed, Time, kernel
from navwatch.monitor.glr.history import SHAPES
from navwatch.monitor.glr.signatures import Signatures, inputs
from navwatch.monitor.thresholds.peaks import scaled
from navwatch.stats.cr2_law import sigmas
from navwatch_protocol.model import Role

from .drift import shown_as
from .family import Family, Finding, SensorSetup, SourceSetup, Test, check

HORIZON = 300  # samples; the oldest onset that is tried. Heuristic: beyond it, a filter's own biases add up
RIVAL = 0.9  # a subject whose fit is below this share of the node's best does not explain the innovations. Heuristic


class Signature(Family):
    TESTS: ClassVar[dict[str, Role]] = {"signature": "alarm"}
    UNBUDGETED: ClassVar[tuple[str, ...]] = ("signature",)

    signature: Test
    calibrated: Fixed[bool]  # the subject has levels for it
    first: Fixed[int]  # the place of its first axis or channel among the node's inputs
    width: Fixed[int]  # how many it has
    source: Fixed[int]  # its place among the sources, or -1
    shape: int = 0  # of the fault that fits best, in SHAPES
    size: float = 0.0  # in the subject's unit, or for noise a factor on its sigma; that fault's now
    sigma: float = 0.0  # likewise; the uncertainty of that size
    onset: Time = 0.0  # s; when that fault began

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
        axis, say = inputs(setup.model)[self.first + test.axis][1], shown_as(setup.subject.unit, state).say
        what = f"The innovations fit a fault of {setup.name} on {axis}"
        if SHAPES[self.shape] == "noise":
            return Finding(f"{what}: {self.size:.2g} times its usual noise", axis, math.nan, None, self.onset)
        return Finding(f"{what}: {say(self.size, '+')}", axis, self.size, self.sigma, self.onset)


@kernel
def best_fit(signatures: Signatures) -> float:
    """The best of the node's fits in the last backward pass, over all inputs, shapes and onsets."""
    fits, best = signatures.history.fits, 0.0
    for row in range(fits.count):
        for z2 in fits.z2[row]:
            best = max(best, z2)
    return best


@kernel
def check_signature(family: Signature, signatures: Signatures, best: float, learnt: bool, t: float) -> None:
    """Check a subject after a backward pass. Its peaks are noted even while it has no threshold to be held to."""
    fits, test, trackers = signatures.history.fits, family.signature, signatures.learner.trackers
    inputs, noise = len(trackers) - len(signatures.aids), len(SHAPES) - 1
    statistic, threshold = 0.0, test.level
    for i in range(family.width if test.level else 0):
        for shape in range(len(SHAPES) if family.source >= 0 else noise):
            column, top = shape * inputs + family.first + i, 0
            for row in range(fits.count):
                top = row if fits.z2[row, column] > fits.z2[top, column] else top
            z2 = fits.z2[top, column]
            own = scaled(trackers[inputs + family.source if shape == noise else family.first + i], z2, test.level)
            if z2 >= RIVAL * best and z2 * threshold > statistic * own:
                statistic, threshold, test.axis, family.shape = z2, own, i, shape
                family.size, family.sigma = fits.size[top, column], fits.sigma[top, column]
                family.onset = signatures.history.starts[signatures.history.count - 1 - top]
    if learnt or family.calibrated:
        check(test, statistic, threshold, t)
    else:
        test.ratio, test.run = 0.0, 0
