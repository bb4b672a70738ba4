"""The `nis` test: the normalised innovation squared, z'z = d' inverse(S) d, is chi-square with s degrees of freedom.

Reference: J.-G. Wang, "Test statistics in Kalman filtering", the local test of the whole vector.
"""

from typing import ClassVar, Self

from navwatch.compiled import Fixed, Link, Vector, kernel
from navwatch.monitor.subjects.source import SourceState, row
from navwatch.monitor.thresholds.peaks import INNOVATION, PeakTracker, scaled
from navwatch.stats import innovation_laws as laws
from navwatch_protocol.model import Role

from .family import SourceSetup, Test, check
from .innovations import SourceFamily


class Nis(SourceFamily):
    TESTS: ClassVar[dict[str, Role]] = {"nis": "alarm"}

    nis: Test
    levels: Fixed[Vector]  # exact thresholds, for 1, 2... channels
    tracker: Link[PeakTracker]  # learns the factor on them

    @classmethod
    def planned(cls, setup: SourceSetup) -> Self:
        levels = setup.scale2 * setup.by_width("nis", laws.chi2)
        (tracker,) = setup.tracker("nis", INNOVATION, 1)
        return cls(nis=setup.test("nis", lambda _: levels[-1]), levels=levels, tracker=tracker)

    @kernel
    def step(self, source: SourceState) -> None:
        """Check the newest NIS. Lone outliers do not alarm, so only the least of the last three is learnt from."""
        ring = source.ring
        sustained = min(source.nis, ring.nis[row(ring, 1)], ring.nis[row(ring, 2)])
        check(self.nis, source.nis, scaled(self.tracker, sustained, self.levels[source.width - 1]), source.t)
