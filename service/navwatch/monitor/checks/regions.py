"""Kerr's two-confidence-region comparison (CR2), between a sensor's estimate and one no-failure reference.

In a healthy filter w = estimate - mean is N(0, P2 - P1). The two regions are disjoint when l(w) > K1, where

    l(w) = max over 0 < λ < 1 of λ (1 - λ) w' inverse((1 - λ) P2 + λ P1) w

On one axis, l = w² / (√P1 + √P2)² and K1 = b² (√P2 - √P1) / (√P2 + √P1), for a threshold of b sigmas. Reference: T. H.
Kerr, "Real-time failure detection: a nonlinear optimization problem that yields a two-ellipsoid overlap test".
"""

import math
from typing import Self

import numpy as np

from navwatch.compiled import Fixed, Link, Matrix, Scratch, Struct, Time, Vector, kernel, live, zeros
from navwatch.monitor.subjects.dynamics import Reference
from navwatch.monitor.subjects.sensor import SensorState
from navwatch.monitor.thresholds.peaks import PeakTracker, scaled
from navwatch.stats import cr2, cr2_law
from navwatch.stats.linalg import copy

from .family import HUGE, SensorSetup

CALM_RATIO = 0.1  # a ratio below this (about two sigma) is taken as no sign of a fault, in estimating its onset


class Cr2Thresholds(Struct):
    """The thresholds for one false-alarm probability, and room to work in."""

    n: Fixed[int]  # the number of axes
    b2: float  # sigmas squared, for an axis that is tested alone with 1 / n of the probability
    by_width: Vector  # the same, where 1, 2... axes are there to share it
    joint_b2: float  # sigmas squared, on which K1 for the axes together is based
    lower: Fixed[Vector]  # the table of that K1, at the tabulated Pfa on one side of this one
    upper: Fixed[Vector]  # the table on the other side
    part: float  # how far this Pfa lies from the first to the second
    w: Scratch[Matrix] = zeros(1, "n")  # the estimate less the reference's mean
    mu: Scratch[Vector] = zeros("n")  # the eigenvalues of P2 relative to P1
    C: Scratch[Matrix] = zeros("n", "n")  # for finding them
    P2: Scratch[Matrix] = zeros("n", "n")  # the reference's, with an allowance for rounding

    @classmethod
    def planned(cls, setup: SensorSetup, pfa: float) -> Self:
        n = len(setup.subject.states)
        unused = np.zeros(1)
        joint_b2, lower, upper, part = cr2_law.threshold_tables(n, pfa) if n > 1 else (0.0, unused, unused, 0.0)
        b2 = np.array([setup.scale2 * cr2_law.sigmas(pfa / width) ** 2 for width in range(1, n + 1)])
        return live(cls(n=n, b2=b2[-1], by_width=b2, joint_b2=joint_b2, lower=lower, upper=upper, part=part))


class Comparison(Struct):
    """The latest comparison of the estimate with one reference."""

    level: Fixed[Cr2Thresholds]  # at its Pfa
    trackers: Link[list[PeakTracker]]  # learn the factor on each axis's threshold
    statistic: float = 0.0  # l(w)
    K1: float = 0.0  # its threshold
    ratio: float = 0.0  # l(w) / K1
    observable: bool = False  # the filter has learnt something since the reference was born
    calm: bool = True  # the ratio is under CALM_RATIO
    onset: Time = 0.0  # s; when the estimate ceased to be close to the reference


@kernel
def is_joint(sensor: SensorState) -> bool:
    """Whether the axes are tested together. They are not if the correlations are unknown, or not trusted."""
    return sensor.width > 1 and not (sensor.diagonal or sensor.by_axis)


@kernel
def note_ratio(comparison: Comparison, reference: Reference, t: float) -> None:
    """Work out the ratio and the onset, once the statistic and K1 are known."""
    ratio = comparison.statistic / comparison.K1
    comparison.ratio = ratio if ratio < HUGE else HUGE
    comparison.onset = t if comparison.calm else max(comparison.onset, reference.born)
    comparison.calm = ratio < CALM_RATIO


@kernel
def compare(sensor: SensorState, reference: Reference, comparison: Comparison) -> None:
    """Compute l(w) and K1: for the axes together, or else for the axis that has the highest ratio."""
    level = comparison.level
    w, mu, P2 = level.w[0], level.mu, level.P2
    copy(reference.P2, P2)
    for i in range(sensor.n):
        P2[i, i] += sensor.rounding_share[i] * sensor.P1[i, i]  # P2 - P1 may be short by a step of rounding.
        difference = sensor.x[i] - reference.mean[i]
        w[i] = math.copysign(max(abs(difference) - sensor.resolution, 0.0), difference)
    if is_joint(sensor):
        comparison.observable = cr2.canonical(sensor.W, P2, level.w, mu, level.C)
        K1 = cr2.look_up(level.joint_b2, level.lower, level.upper, level.part, mu)
        comparison.statistic, comparison.K1 = cr2.overlap(w, mu), sensor.scale2 * K1
    else:
        comparison.statistic, comparison.K1, comparison.observable = 0.0, 1.0, False
        b2 = level.by_width[sensor.width - 1]
        for i in range(sensor.n):
            if sensor.absent[i]:
                continue
            P1 = sensor.P1[i, i]
            comparison.observable |= P2[i, i] > cr2.MU_FLOOR * P1
            sigma1, sigma2 = math.sqrt(P1), math.sqrt(max(P2[i, i], cr2.MU_FLOOR * P1))
            statistic, K1 = (w[i] / (sigma1 + sigma2)) ** 2, b2 * (sigma2 - sigma1) / (sigma1 + sigma2)
            K1 = scaled(comparison.trackers[i], statistic, K1)
            if not statistic * comparison.K1 < comparison.statistic * K1:
                comparison.statistic, comparison.K1 = statistic, K1
