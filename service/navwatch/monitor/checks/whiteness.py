"""The `whiteness` test, for a mistuned filter: the correlation within disjoint pairs of epochs over the long window.

r = 2 sum z(k)'z(k - 1) / sum z'z, where the first sum takes every other k. For white z, (1 + r) / 2 has a beta law.
"""

from typing import ClassVar, Self

import numpy as np

from navwatch.compiled import Fixed, Vector, kernel, zeros
from navwatch.monitor.subjects.source import SourceState, has_wrapped, row, width_over
from navwatch.stats import innovation_laws as laws
from navwatch.stats.linalg import dot
from navwatch_protocol.model import Role

from .family import Finding, SourceSetup, Test, check, warm_up
from .innovations import SourceFamily, describe, variance_change


class Whiteness(SourceFamily):
    TESTS: ClassVar[dict[str, Role]] = {"whiteness": "advisory"}

    whiteness: Test
    levels: Fixed[Vector]  # thresholds of |r|, for 1, 2... channels
    products: Vector  # z(k)'z(k - 1), for each row of the ring
    pairs: Vector = zeros(2)  # the window's sums of those, over even k and over odd k
    squares: float = 0.0  # the window's sum of z'z

    @classmethod
    def planned(cls, setup: SourceSetup) -> Self:
        levels = setup.by_width("whiteness", lambda s, pfa: laws.whiteness(s, setup.long_window, pfa))
        products = np.zeros(max(setup.window, setup.long_window) + 1)
        return cls(whiteness=setup.test("whiteness", lambda _: levels[-1]), levels=levels, products=products)

    @kernel
    def step(self, source: SourceState) -> None:
        ring, N, parity = source.ring, source.long_window, source.ring.count % 2
        self.products[ring.newest] = dot(ring.z[ring.newest], ring.z[row(ring, 1)])
        if has_wrapped(ring):
            self.squares = self.pairs[0] = self.pairs[1] = 0.0
            for age in range(N):
                self.squares += ring.q[row(ring, age)]
                self.pairs[(parity + age) % 2] += self.products[row(ring, age)]
        else:
            self.squares = self.squares + ring.q[ring.newest] - ring.q[row(ring, N)]
            self.pairs[parity] = self.pairs[parity] + self.products[ring.newest] - self.products[row(ring, N)]
        if ring.count < N:
            warm_up(self.whiteness, source.t)
            return
        still = self.squares <= 1e-12 * source.radius2  # Innovations that stay at zero are not white.
        r = 1.0 if still else min(2 * abs(self.pairs[parity]) / self.squares, 1.0)
        check(self.whiteness, r, self.levels[width_over(source, N) - 1], source.t)

    def words(self, name: str, test: Test, source: SourceState, setup: SourceSetup) -> Finding:
        return describe(setup, variance_change(source), "correlated")
