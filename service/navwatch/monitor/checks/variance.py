"""Tests of the variance factor, z'z / s: over one epoch, the window, and the whole run.

The chi-square tests hold it to the covariance that the filter states. The F tests hold it to the filter's own past,
which leaves out the epochs under test. Reference: J.-G. Wang, "Test statistics in Kalman filtering".
"""

from typing import ClassVar, Self

from navwatch.monitor.memory import Fixed, Vector
from navwatch.monitor.source import SourceState, past_factor
from navwatch.stats import innovation_laws as laws
from navwatch.stats.crossings import sum_crossing
from navwatch.stats.jit import kernel
from navwatch.stats.tables import at_count
from navwatch_protocol.model import Role

from .family import OFF, Finding, SourceSetup, Test, check, warm_up
from .innovations import SourceFamily, describe, grown


class Variance(SourceFamily):
    TESTS: ClassVar[dict[str, Role]] = {
        "regional_chi2": "alarm",
        "regional_f": "advisory",
        "global_chi2": "advisory",
        "local_f": "off",
        "low_variance": "off",
    }

    regional_chi2: Test
    regional_f: Test
    global_chi2: Test
    local_f: Test
    low_variance: Test
    """The lower tail of `regional_chi2`."""
    regional_f_table: Fixed[Vector]
    global_chi2_table: Fixed[Vector]
    local_f_table: Fixed[Vector]
    """Thresholds, by the number of epochs."""

    @classmethod
    def planned(cls, setup: SourceSetup) -> Self:
        s, dof, scale2, rho = setup.s, setup.s * setup.window, setup.scale2, setup.subject.correlation
        allowance = laws.scatter_allowance(rho, setup.window)
        regional_pfa = setup.crossing_pfa("regional_chi2", sum_crossing, setup.window)
        return cls(
            regional_chi2=setup.test("regional_chi2", lambda _: scale2 * allowance * laws.chi2(dof, regional_pfa)),
            regional_f=setup.test("regional_f", lambda _: allowance),
            global_chi2=setup.test("global_chi2", lambda _: scale2 * laws.scatter_allowance(rho)),
            local_f=setup.test("local_f"),
            low_variance=setup.test(
                "low_variance", lambda pfa: laws.low_variance(dof, pfa) / scale2 * (1 + rho) / (1 - rho)
            ),
            regional_f_table=setup.table("regional_f", lambda pfa: laws.fisher_table(dof, s, pfa)),
            global_chi2_table=setup.table("global_chi2", lambda pfa: laws.chi2_table(s, pfa)),
            local_f_table=setup.table("local_f", lambda pfa: laws.fisher_table(s, s, pfa)),
        )

    @kernel
    def step(self, source: SourceState) -> None:
        s, M, count, t = source.s, source.window, source.ring.count, source.t
        window_q = max(source.window_q, 0.0)
        if count >= M:
            check(self.regional_chi2, window_q, self.regional_chi2.level, t)
            check(self.low_variance, M * s / window_q, self.low_variance.level, t)
        else:
            warm_up(self.regional_chi2, t)
            warm_up(self.low_variance, t)

        test, factor = self.regional_f, past_factor(source, source.past_q, count - M)
        if test.role != OFF and factor > 0:
            check(test, window_q / (M * s * factor), test.level * at_count(self.regional_f_table, count - M), t)
        else:
            warm_up(test, t)

        test, factor = self.local_f, source.factor_before
        if test.role != OFF and factor > 0:
            check(test, source.nis / (s * factor), at_count(self.local_f_table, count - 1), t)
        else:
            warm_up(test, t)

        test = self.global_chi2
        if test.role != OFF:
            check(test, source.past_q + source.window_q, test.level * laws.chi2_at(self.global_chi2_table, count, s), t)

    def words(self, name: str, test: Test, source: SourceState, setup: SourceSetup) -> Finding:
        return describe(setup, grown(source), "are too small" if name == "low_variance" else "are too large")

    def threshold(self, name: str, setup: SourceSetup, past: int) -> float:
        level, tables = setup.tests[name].level, {"regional_f": self.regional_f_table, "local_f": self.local_f_table}
        if name == "global_chi2":
            return level * laws.chi2_at(self.global_chi2_table, past, setup.s)
        return level * at_count(tables[name], past) if name in tables else level
