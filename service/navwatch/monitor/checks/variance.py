"""Tests of the variance factor, z'z / s: over one epoch, the window, and the whole run.

The chi-square tests hold it to the covariance that the filter states. The F tests hold it to the filter's own past,
which leaves out the epochs under test. Reference: J.-G. Wang, "Test statistics in Kalman filtering".
"""

from typing import ClassVar, Self

from navwatch.compiled import Fixed, Link, Matrix, Vector, kernel
from navwatch.monitor.subjects.source import SourceState, past_dof, past_factor, whole_dof, width_over
from navwatch.monitor.thresholds.peaks import WINDOW, PeakTracker, scaled
from navwatch.stats import innovation_laws as laws
from navwatch.stats.crossings import sum_crossing
from navwatch.stats.tables import at_count
from navwatch_protocol.model import Role

from .family import OFF, Finding, SourceSetup, Test, check, warm_up
from .innovations import SourceFamily, describe, variance_change


class Variance(SourceFamily):
    TESTS: ClassVar[dict[str, Role]] = {
        "regional_chi2": "alarm",
        "regional_f": "advisory",
        "global_chi2": "advisory",
        "local_f": "off",
        "low_variance": "off",
    }

    regional_chi2: Test  # the sum of z'z over the window: chi-square with s M degrees of freedom
    regional_f: Test  # the window's variance factor over that of all before it: F
    global_chi2: Test  # the sum of z'z over the whole run: chi-square
    local_f: Test  # one epoch's variance factor over that of all before it: F
    low_variance: Test  # the lower tail of `regional_chi2`, as 1 / the window's variance factor
    tracker: Link[PeakTracker]  # learns the factor on `regional_levels`
    regional_levels: Fixed[Vector]  # exact thresholds of `regional_chi2`, for 1, 2... channels
    low_levels: Fixed[Vector]  # the same for `low_variance`
    regional_f_table: Fixed[Matrix]  # thresholds, by the number of channels and then of past epochs
    global_chi2_table: Fixed[Matrix]  # likewise
    local_f_table: Fixed[Matrix]  # likewise

    @classmethod
    def planned(cls, setup: SourceSetup) -> Self:
        M, scale2, rho = setup.window, setup.scale2, setup.subject.correlation
        allowance = laws.scatter_allowance(rho, M)
        regional = setup.by_width(
            "regional_chi2", lambda s, _: laws.chi2(s * M, setup.crossing_pfa("regional_chi2", sum_crossing, s, M))
        )
        regional *= scale2 * laws.scatter_allowance(setup.correlation("regional_chi2"), M)
        low = setup.by_width("low_variance", lambda s, pfa: laws.low_variance(s * M, pfa))
        low = low / scale2 * (1 + rho) / (1 - rho)
        return cls(
            regional_chi2=setup.test("regional_chi2", lambda _: regional[-1]),
            regional_f=setup.test("regional_f", lambda _: allowance),
            global_chi2=setup.test("global_chi2", lambda _: scale2 * laws.scatter_allowance(rho)),
            local_f=setup.test("local_f"),
            low_variance=setup.test("low_variance", lambda _: low[-1]),
            tracker=setup.tracker("regional_chi2", WINDOW, M)[0],
            regional_levels=regional,
            low_levels=low,
            regional_f_table=setup.tables("regional_f", lambda s, pfa: laws.fisher_table(s * M, s, pfa)),
            global_chi2_table=setup.tables("global_chi2", laws.chi2_table),
            local_f_table=setup.tables("local_f", lambda s, pfa: laws.fisher_table(s, s, pfa)),
        )

    @kernel
    def step(self, source: SourceState) -> None:
        M, t, window_q = source.window, source.t, max(source.window_q, 0.0)
        s, dof = width_over(source, M), M * source.s - source.window_missing
        if source.ring.count >= M:
            check(self.regional_chi2, window_q, scaled(self.tracker, window_q, self.regional_levels[s - 1]), t)
            check(self.low_variance, dof / window_q, self.low_levels[max(dof // M, 1) - 1], t)
        else:
            warm_up(self.regional_chi2, t)
            warm_up(self.low_variance, t)

        test, past = self.regional_f, past_dof(source)
        factor = past_factor(source, source.past_q, past)
        if test.role != OFF and factor > 0:
            check(test, window_q / (M * s * factor), test.level * at_count(self.regional_f_table[s - 1], past // s), t)
        else:
            warm_up(test, t)

        test, factor, s, whole = self.local_f, source.factor_before, source.width, whole_dof(source)
        if test.role != OFF and factor > 0:
            check(test, source.nis / (s * factor), at_count(self.local_f_table[s - 1], whole // s - 1), t)
        else:
            warm_up(test, t)

        test = self.global_chi2
        if test.role != OFF:
            threshold = laws.chi2_at(self.global_chi2_table[s - 1], (whole + s - 1) // s, s)
            check(test, source.past_q + source.window_q, test.level * threshold, t)

    def words(self, name: str, test: Test, source: SourceState, setup: SourceSetup) -> Finding:
        return describe(setup, variance_change(source), "too small" if name == "low_variance" else "too large")

    def threshold(self, name: str, setup: SourceSetup, past: int) -> float:
        level, tables = setup.tests[name].level, {"regional_f": self.regional_f_table, "local_f": self.local_f_table}
        if name == "global_chi2":
            return level * laws.chi2_at(self.global_chi2_table[-1], past, setup.s)
        return level * at_count(tables[name][-1], past) if name in tables else level
