"""Tests of single components: of the innovation, and of the three groups of residuals.

Each group's residual is v = G inverse(S) d, with covariance G inverse(S) G':

    component     G = S                          points at a channel
    measurement   G = -R                         a measurement
    process       G = Q B' H'                    a noise input
    state         G = (P_prior - B Q B') H'      a state

A bank of five tests takes the components u, each divided by its sigma, and records the one with the highest ratio.
The components split each test's false-alarm probability. Reference: J.-G. Wang, "Test statistics in Kalman filtering".
"""

import math
from typing import ClassVar, Self

import numpy as np

from navwatch.compiled import Fixed, Matrix, Scratch, Struct, Vector, kernel, zeros
from navwatch.monitor.intake.fields import gather, unfold
from navwatch.monitor.intake.noise import Noise, read_noise
from navwatch.monitor.intake.validation import SQUARE, has_shape, is_covariance, is_finite
from navwatch.monitor.subjects.source import SourceState, past_dof, past_factor, whole_dof
from navwatch.stats import cr2_law
from navwatch.stats import innovation_laws as laws
from navwatch.stats.linalg import dot, multiply, solve_lower
from navwatch.stats.tables import at_count
from navwatch_protocol.model import Role

from .family import HUGE, OFF, UNOBSERVABLE, Finding, SourceSetup, Test, check, warm_up
from .innovations import SourceFamily, describe, variance_change

BANKS = ("component", "measurement", "process", "state")  # the first part of a test's name
COMPONENT, MEASUREMENT, PROCESS, STATE = range(4)
BANK_TESTS = ("normal", "t", "regional_chi2", "regional_f", "global_chi2")  # and the second
NORMAL, T, REGIONAL_CHI2, REGIONAL_F, GLOBAL_CHI2 = range(5)


class Bank(Struct):
    """Five tests of one group's standardised components u.

    They are |u| against the normal law, and against t by the past's variance factor; the sum of u² over the window
    against chi-square, and against F by the past; and the sum of u² over the run against chi-square.
    """

    group: Fixed[int]  # COMPONENT to STATE
    width: Fixed[int]  # the number of components, or 0 if every test is off
    remembered: Fixed[int]  # the same, or 0 if no test needs their past
    tests: list[Test]  # in the order of BANK_TESTS
    count: Vector = zeros("remembered")  # each component's number of samples
    total: Vector = zeros("remembered")  # its sum of u² over the run
    window_total: Vector = zeros("remembered")  # its sum of u² over the window
    squares: Matrix  # its window of u², as a ring
    t_table: Fixed[Vector]  # squared thresholds of `t`, by the number of past epochs
    f_table: Fixed[Vector]  # thresholds of `regional_f`, likewise
    chi2_table: Fixed[Vector]  # thresholds of `global_chi2`, likewise
    G: Scratch[Matrix]  # the group's gain, a row for each component
    u: Scratch[Vector] = zeros("width")  # NaN where a component has no variance, and so is untestable

    @classmethod
    def planned(cls, setup: SourceSetup, bank: str) -> Self:
        normal, t, regional_chi2, regional_f, global_chi2 = names = [f"{bank}_{test}" for test in BANK_TESTS]
        s, M, rho, width = setup.s, setup.window, setup.subject.correlation, len(pointed_at(setup, bank))
        parts, allowance = max(width, 1), laws.scatter_allowance(rho, M)
        remembered = width if any(map(setup.is_on, names[REGIONAL_CHI2:])) else 0
        width = width if any(map(setup.is_on, names)) else 0
        return cls(
            group=BANKS.index(bank),
            width=width,
            remembered=remembered,
            tests=[
                setup.test(normal, lambda pfa: setup.subject.sigma_scale * cr2_law.sigmas(pfa / parts)),
                setup.test(t),
                setup.test(regional_chi2, lambda pfa: setup.scale2 * allowance * laws.chi2(M, pfa / parts)),
                setup.test(regional_f, lambda _: allowance),
                setup.test(global_chi2, lambda _: setup.scale2 * laws.scatter_allowance(rho)),
            ],
            squares=np.zeros((remembered, M)),
            t_table=setup.table(t, lambda pfa: laws.fisher_table(1, s, pfa / parts)),
            f_table=setup.table(regional_f, lambda pfa: laws.fisher_table(M, s, pfa / parts)),
            chi2_table=setup.table(global_chi2, lambda pfa: laws.chi2_table(1, pfa / parts)),
            G=np.zeros((width, s)),
        )


def pointed_at(setup: SourceSetup, bank: str) -> list[str]:
    """The names of a bank's components."""
    if bank == "process":
        return setup.model.noise_inputs or [f"noise input {i + 1}" for i in range(len(setup.model.states))]
    return setup.model.states if bank == "state" else setup.subject.channels


def needs_matrices(test: str) -> bool:
    return test.startswith(BANKS[MEASUREMENT:])


class Components(SourceFamily):
    TESTS: ClassVar[dict[str, Role]] = {
        f"{bank}_{test}": "advisory" if test == "normal" and bank != "component" else "off"
        for bank in BANKS
        for test in BANK_TESTS
    }

    banks: list[Bank]  # in the order of BANKS
    noise: Scratch[Noise]  # the epoch's B Q B'
    H: Scratch[Matrix]  # the epoch's
    P: Scratch[Matrix]  # P_prior - B Q B'

    @classmethod
    def planned(cls, setup: SourceSetup) -> Self:
        n, banks = len(setup.model.states), [Bank.planned(setup, bank) for bank in BANKS]
        return cls(banks=banks, noise=setup.noise, H=np.zeros((setup.s, n)), P=np.zeros((n, n)))

    @kernel
    def step(self, source: SourceState) -> None:
        residuals = (source.sent_R.present or source.sent_H.present) and source.width == source.s
        for group in range(len(BANKS) if residuals else 1):
            bank = self.banks[group]
            count = _standardise(self, bank, source) if bank.width else 0
            if count:
                _remember(bank, source, count)
                for kind in range(len(bank.tests)):
                    if bank.tests[kind].role != OFF:
                        _check_worst(bank, source, kind, count)

    def words(self, name: str, test: Test, source: SourceState, setup: SourceSetup) -> Finding:
        bank = name.partition("_")[0]
        if bank in BANKS[:PROCESS]:
            return describe(setup, variance_change(source), channel=test.axis)
        finding, axis = describe(setup, variance_change(source)), pointed_at(setup, bank)[test.axis]
        return finding._replace(axis=axis, what=f"{finding.what}; the residuals point at {axis}")

    def threshold(self, name: str, setup: SourceSetup, past: int) -> float:
        bank, _, kind = name.partition("_")
        return _threshold(self.banks[BANKS.index(bank)], BANK_TESTS.index(kind), past)


@kernel
def _residual_gain(family: Components, bank: Bank, source: SourceState) -> int:
    """Fill the first rows of G. Returns how many, which is none if the epoch lacks what they need."""
    epoch, flaw, noise, G, H = source.epoch, source.flaw, family.noise, bank.G, family.H
    s, n = source.s, epoch.states
    if bank.group == MEASUREMENT:  # The tests are two-sided, so the sign is left out.
        if not (source.sent_R.present and has_shape(flaw, source.sent_R, s, SQUARE)):
            return 0
        gather(source.sent_R, epoch.every, G, s)
        return s if is_covariance(flaw, source.sent_R, G, s, False) else 0
    if not (source.sent_H.present and epoch.Q.present and (bank.group == PROCESS or epoch.P_prior.present)):
        return 0
    if not (has_shape(flaw, source.sent_H, s, n) and is_finite(flaw, source.sent_H, source.sent_H.values, s * n)):
        return 0
    if not read_noise(noise, epoch, flaw):
        return 0
    if epoch.B.present and not is_finite(flaw, epoch.B, epoch.B.values, n * noise.inputs):
        return 0
    unfold(source.sent_H, H)
    if bank.group == PROCESS:
        BQ, inputs = noise.BQ if epoch.B.present else noise.BQB, min(noise.inputs, len(G))
        for i in range(inputs):
            for j in range(s):
                G[i, j] = 0.0
                for k in range(n):
                    G[i, j] += BQ[k, i] * H[j, k]
        return inputs
    P = family.P
    if not has_shape(flaw, epoch.P_prior, n, SQUARE):
        return 0
    gather(epoch.P_prior, epoch.every, P, n)
    if not is_covariance(flaw, epoch.P_prior, P, n, False):
        return 0
    for i in range(n):
        for j in range(n):
            P[i, j] -= noise.BQB[i, j]
    multiply(P, H.T, G)
    return n


@kernel
def _standardise(family: Components, bank: Bank, source: SourceState) -> int:
    """Fill the start of u, and return its length.

    With g = inverse(L) G[i]', the residual is g . z and its variance is g . g.
    """
    count = source.s if bank.group == COMPONENT else _residual_gain(family, bank, source)
    for i in range(count):
        g = source.L[i] if bank.group == COMPONENT else bank.G[i]
        if bank.group != COMPONENT:
            solve_lower(source.L, g)
        variance = 0.0 if bank.group == COMPONENT and source.absent[i] else dot(g, g)
        bank.u[i] = dot(g, source.z) / math.sqrt(variance) if 0 < variance < HUGE else math.nan
    return count


@kernel
def _remember(bank: Bank, source: SourceState, count: int) -> None:
    """Add each u², cut off at the outlier radius, to its window and its sums."""
    for i in range(min(count, bank.remembered)):
        if math.isnan(bank.u[i]):
            continue
        square, position = min(bank.u[i] * bank.u[i], source.radius2), int(bank.count[i]) % source.window
        bank.count[i] += 1
        bank.total[i] += square
        bank.window_total[i] += square - bank.squares[i, position]
        bank.squares[i, position] = square
        if position == 0:
            bank.window_total[i] = 0.0
            for k in range(source.window):
                bank.window_total[i] += bank.squares[i, k]


@kernel
def _threshold(bank: Bank, kind: int, past: int) -> float:
    level = bank.tests[kind].level
    if kind == T:
        return math.sqrt(at_count(bank.t_table, past))
    if kind == REGIONAL_F:
        return level * at_count(bank.f_table, past)
    return level * laws.chi2_at(bank.chi2_table, past, 1) if kind == GLOBAL_CHI2 else level


@kernel
def _statistic(bank: Bank, source: SourceState, kind: int, i: int) -> tuple[float, int]:
    """One component's statistic, or -1 while it warms up, and the number of epochs that its threshold rests on."""
    M, s = source.window, source.s
    if kind == NORMAL:
        return abs(bank.u[i]), 0
    if kind == T:
        factor = source.factor_before
        return abs(bank.u[i]) / math.sqrt(factor) if factor else -1.0, (whole_dof(source) - source.width) // s
    if kind == GLOBAL_CHI2:
        return bank.total[i], int(bank.count[i])
    if bank.count[i] < M:
        return -1.0, 0
    window_total, factor = max(bank.window_total[i], 0.0), past_factor(source, source.past_q, past_dof(source))
    if kind == REGIONAL_CHI2:
        return window_total, 0
    return window_total / (M * factor) if factor else -1.0, past_dof(source) // s


@kernel
def _check_worst(bank: Bank, source: SourceState, kind: int, count: int) -> None:
    """Check one of a bank's tests, on the component that has the highest ratio."""
    test = bank.tests[kind]
    worst, worst_statistic, worst_threshold, testable = -1, 0.0, 1.0, False
    for i in range(count):
        if math.isnan(bank.u[i]):
            continue
        testable = True
        statistic, past = _statistic(bank, source, kind, i)
        threshold = _threshold(bank, kind, past) if statistic >= 0 else 0.0
        if threshold > 0 and statistic * worst_threshold >= worst_statistic * threshold:
            worst, worst_statistic, worst_threshold = i, statistic, threshold
    if worst >= 0:
        test.axis = worst
        check(test, worst_statistic, worst_threshold, source.t)
    else:
        warm_up(test, source.t)
        if not testable:
            test.state = UNOBSERVABLE
