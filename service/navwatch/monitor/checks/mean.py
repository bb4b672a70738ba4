"""The mean of z over the long window of N, for a small steady offset, to which the Wishart tests are blind.

N times its squared length is chi-square with s degrees of freedom.
"""

from typing import ClassVar, Self

import numpy as np

from navwatch.monitor.memory import Vector
from navwatch.monitor.source import SourceState, has_come_round, row
from navwatch.stats import innovation_laws as laws
from navwatch.stats.crossings import mean_crossing
from navwatch.stats.jit import kernel
from navwatch.stats.linalg import dot
from navwatch_protocol.model import Role

from .family import Finding, SourceSetup, Test, check, warm_up
from .innovations import SourceFamily, describe, likeliest


class Mean(SourceFamily):
    TESTS: ClassVar[dict[str, Role]] = {"mean": "alarm"}

    mean: Test
    total: Vector

    @classmethod
    def planned(cls, setup: SourceSetup) -> Self:
        scale = setup.scale2 * laws.mean_allowance(setup.subject.correlation, setup.long_window)
        pfa = setup.crossing_pfa("mean", mean_crossing, setup.long_window)
        return cls(mean=setup.test("mean", lambda _: scale * laws.chi2(setup.s, pfa)), total=np.zeros(setup.s))

    @kernel
    def step(self, source: SourceState) -> None:
        ring, N, total = source.ring, source.long_window, self.total
        for i in range(source.s):
            if has_come_round(ring):
                total[i] = 0.0
                for age in range(N):
                    total[i] += ring.z[row(ring, age), i]
            else:
                total[i] = total[i] + ring.z[ring.newest, i] - ring.z[row(ring, N), i]
        if ring.count < N:
            warm_up(self.mean, source.t)
        else:
            check(self.mean, dot(total, total) / N, self.mean.level, source.t)

    def words(self, name: str, test: Test, source: SourceState, setup: SourceSetup) -> Finding:
        z = source.ring.z[source.ring.rows()[::-1]]
        seen = likeliest(source, (np.cumsum(z, axis=0) ** 2).sum(axis=1) / np.arange(1, len(z) + 1))
        return describe(setup, seen, channel=seen.channel(seen.offset), steady=True)
