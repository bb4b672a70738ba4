"""The `mean` test, for a small steady offset, to which the Wishart tests are blind.

Over the long window of N epochs, |sum z|² / N is chi-square with s degrees of freedom.
"""

from typing import ClassVar, Self

import numpy as np

from navwatch.compiled import Fixed, Link, Vector, kernel
from navwatch.monitor.subjects.source import SourceState, has_wrapped, row, width_over
from navwatch.monitor.thresholds.peaks import INNOVATION, PeakTracker, scaled
from navwatch.stats import innovation_laws as laws
from navwatch.stats.crossings import mean_crossing
from navwatch.stats.linalg import dot
from navwatch_protocol.model import Role

from .family import Finding, SourceSetup, Test, check, warm_up
from .innovations import SourceFamily, describe, likeliest_change


class Mean(SourceFamily):
    TESTS: ClassVar[dict[str, Role]] = {"mean": "alarm"}

    mean: Test
    levels: Fixed[Vector]  # exact thresholds, for 1, 2... channels
    tracker: Link[PeakTracker]  # learns the factor on them
    total: Vector  # the sum of z over the long window

    @classmethod
    def planned(cls, setup: SourceSetup) -> Self:
        N = setup.long_window
        exact = setup.by_width("mean", lambda s, _: laws.chi2(s, setup.crossing_pfa("mean", mean_crossing, s, N)))
        levels = setup.scale2 * laws.mean_allowance(setup.correlation("mean"), N) * exact
        test, (tracker,) = setup.test("mean", lambda _: levels[-1]), setup.tracker("mean", INNOVATION, N)
        return cls(mean=test, levels=levels, tracker=tracker, total=np.zeros(setup.s))

    @kernel
    def step(self, source: SourceState) -> None:
        ring, N, total = source.ring, source.long_window, self.total
        for i in range(source.s):
            if has_wrapped(ring):
                total[i] = 0.0
                for age in range(N):
                    total[i] += ring.z[row(ring, age), i]
            else:
                total[i] = total[i] + ring.z[ring.newest, i] - ring.z[row(ring, N), i]
        if ring.count < N:
            warm_up(self.mean, source.t)
        else:
            statistic, level = dot(total, total) / N, self.levels[width_over(source, N) - 1]
            check(self.mean, statistic, scaled(self.tracker, statistic, level), source.t)

    def words(self, name: str, test: Test, source: SourceState, setup: SourceSetup) -> Finding:
        z = source.ring.z[source.ring.rows()[::-1]]
        seen = likeliest_change(source, (np.cumsum(z, axis=0) ** 2).sum(axis=1) / np.arange(1, len(z) + 1))
        return describe(setup, seen, channel=seen.channel(seen.offset), steady=True)
