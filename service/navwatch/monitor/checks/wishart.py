"""Two tests of A = sum (z - mean)(z - mean)' over the window of M, which is Wishart with M - 1 degrees of freedom.

Reference: C. Hajiyev, "Testing the covariance matrix of the innovation sequence in application to aircraft sensor
fault detection". The thresholds are the exact ones of `stats.wishart`, not those that the paper prints.
"""

from typing import ClassVar, Self

import numpy as np

from navwatch.compiled import Array, Fixed, Link, Matrix, Scratch, Vector, kernel, zeros
from navwatch.monitor.subjects.source import SourceState, has_wrapped, row, width_over
from navwatch.monitor.thresholds.peaks import WINDOW, PeakTracker, scaled
from navwatch.stats import innovation_laws as laws
from navwatch.stats import wishart
from navwatch.stats.linalg import clear, fill, largest_eigenvalue
from navwatch_protocol.model import Role

from .family import OFF, Finding, SourceSetup, Test, check, warm_up
from .innovations import SourceFamily, describe, variance_change

MAX_EXACT_CHANNELS = 6  # `wishart_max` thresholds are slow to compute, so a wider part of a source takes the whole's


class Wishart(SourceFamily):
    TESTS: ClassVar[dict[str, Role]] = {"wishart_sum": "alarm", "wishart_max": "alarm"}

    wishart_sum: Test  # the sum of A's elements: s times chi-square with M - 1 degrees of freedom
    wishart_max: Test  # A's largest eigenvalue, against the law of the largest root
    s: Fixed[int]  # the number of channels
    sum_levels: Fixed[Vector]  # exact thresholds of `wishart_sum`, for 1, 2... channels
    max_levels: Fixed[Vector]  # the same for `wishart_max`
    sum_tracker: Link[PeakTracker]  # learns the factor on `sum_levels`
    max_tracker: Link[PeakTracker]  # learns the factor on `max_levels`
    total: Vector = zeros("s")  # the window's sum of z
    products: Matrix = zeros("s", "s")  # the window's sum of z z', in its lower triangle
    A: Scratch[Matrix] = zeros("s", "s")  # its lower triangle
    work: Scratch[Vector] = zeros("s")  # for the eigenvalue

    @classmethod
    def planned(cls, setup: SourceSetup) -> Self:
        s, M = setup.s, setup.window
        scale = setup.scale2 * laws.scatter_allowance(setup.correlation("wishart_max"), M)
        sums = scale * setup.by_width("wishart_sum", lambda k, pfa: wishart.sum_threshold(k, M, pfa))
        roots = scale * setup.by_width(
            "wishart_max", lambda k, pfa: wishart.max_threshold(k if k <= MAX_EXACT_CHANNELS else s, M, pfa)
        )
        return cls(
            wishart_sum=setup.test("wishart_sum", lambda _: sums[-1]),
            wishart_max=setup.test("wishart_max", lambda _: roots[-1]),
            s=s,
            sum_levels=sums,
            max_levels=roots,
            sum_tracker=setup.tracker("wishart_sum", WINDOW, M)[0],
            max_tracker=setup.tracker("wishart_max", WINDOW, M)[0],
        )

    @kernel
    def step(self, source: SourceState) -> None:
        ring, M, A, t = source.ring, source.window, self.A, source.t
        if has_wrapped(ring):
            clear(self.total)
            fill(self.products, 0.0)
            for age in range(M):
                _add(self, ring.z[row(ring, age)], 1.0)
        else:
            _add(self, ring.z[ring.newest], 1.0)
            _add(self, ring.z[row(ring, M)], -1.0)
        if ring.count < M:
            warm_up(self.wishart_sum, t)
            warm_up(self.wishart_max, t)
            return
        elements, width = 0.0, width_over(source, M)
        for i in range(source.s):
            mean = self.total[i] / M
            for j in range(i + 1):
                A[i, j] = self.products[i, j] - mean * self.total[j]
                elements += A[i, j] if i == j else 2 * A[i, j]
        check(self.wishart_sum, max(elements, 0.0), scaled(self.sum_tracker, elements, self.sum_levels[width - 1]), t)
        if self.wishart_max.role != OFF:
            root = largest_eigenvalue(A, self.work)
            check(self.wishart_max, root, scaled(self.max_tracker, root, self.max_levels[width - 1]), t)

    def words(self, name: str, test: Test, source: SourceState, setup: SourceSetup) -> Finding:
        """The finding. For `wishart_max`, A's top eigenvector names the channel."""
        seen, z = variance_change(source), source.ring.z[source.ring.rows()[-source.window :]]
        top = np.linalg.svd(z - z.mean(axis=0), full_matrices=False)[2][0]
        return describe(setup, seen, channel=seen.channel(source.L @ top) if name == "wishart_max" else None)


@kernel
def _add(sums: Wishart, z: Array, sign: float) -> None:
    """Add a z to the window's sums, or take it off with a sign of -1."""
    for i in range(len(z)):
        signed = sign * z[i]
        sums.total[i] += signed
        for j in range(i + 1):
            sums.products[i, j] += signed * z[j]
