"""Each subject's probability of being the culprit, from how well its faults' signatures fit.

Reference: A. Willsky and H. Jones, "A Generalized Likelihood Ratio Approach to the Detection and Estimation of Jumps
in Linear Systems".
"""

import math
from typing import NamedTuple

import numpy as np

from navwatch.monitor.glr.history import SHAPES, fit_onsets
from navwatch.monitor.glr.signatures import inputs
from navwatch.monitor.node_runtime import NodeRuntime
from navwatch_protocol.messages import Suspect

MIN_SIGNIFICANT_FIT = 20.0  # sigmas squared; chance alone gives fits up to this
MAX_HEALTHY_FIT = 9.0  # sigmas squared; fits are scaled down until the node's healthy peak is at most this
MAX_TRUSTED_FIT = 250.0  # sigmas squared; and the best at most this, since no model deserves unbounded trust


class Posterior(NamedTuple):
    suspects: list[Suspect]  # the likeliest first
    best: float  # sigmas squared; the best fit, which is twice a log likelihood ratio
    fits: dict[str, float]  # sigmas squared; each subject's best
    healthy: float  # sigmas squared; the best when all is well. 0 for a consistent filter


def weigh(runtime: NodeRuntime, node: str, earliest: float, latest: float = math.inf) -> Posterior | None:
    """The posterior over the onsets between those times. None if the node has no signatures, or they show nothing.

    A subject's probability is its share of the sum of exp(z2 / 2c) over shapes, axes and onsets, where z2 is the fit.
    The scale c >= 1 is a heuristic, for filters that are not as modelled.
    """
    signatures, t = runtime.state.signatures, runtime.clock.t
    history, names = signatures.history, inputs(runtime.plan.model)
    if not history.count or (onset_fits := fit_onsets(history, t)) is None:
        history.count = 0
        return None
    onsets = history.starts[: history.count][::-1]
    z2 = onset_fits.z2[: np.count_nonzero(onsets >= earliest)] / history.unit
    z2[onsets[: len(z2)] > latest] = 0.0
    if not z2.size or (best := float(z2.max())) < MIN_SIGNIFICANT_FIT:
        return None
    healthy = _healthy_peak(runtime)
    tempered = z2 / max(1.0, healthy / MAX_HEALTHY_FIT, best / MAX_TRUSTED_FIT)
    ratios = np.exp((tempered - tempered.max()) / 2)
    owners = np.array([subject for subject, _ in names] * len(SHAPES))
    suspects, fits = [], {subject: float(z2[:, owners == subject].max()) for subject in runtime.subjects}
    for subject in runtime.subjects:
        own = np.where(owners == subject, ratios, 0.0)
        row, column = np.unravel_index(np.argmax(own), own.shape)
        shape, size = SHAPES[column // len(names)], float(onset_fits.size[row, column])
        suspects.append(
            Suspect(
                subject=subject,
                probability=float(own.sum() / ratios.sum()),
                axis=names[column % len(names)][1],
                shape=shape,
                size=None if shape == "noise" else size,
                onset=float(onsets[row]),
                node=node,
            )
        )
    return Posterior(sorted(suspects, key=lambda suspect: -(suspect.probability or 0.0)), best, fits, healthy)


def _healthy_peak(runtime: NodeRuntime) -> float:
    signatures = runtime.state.signatures
    families = [subject.outside.signature for subject in runtime.subjects.values()]
    if not (signatures.learner.active or signatures.calibrated):
        return 0.0
    peaks = [
        family.signature.level * (tracker.given / runtime.plan.parameters.margin if family.calibrated else tracker.peak)
        for family in families
        for tracker in signatures.learner.trackers[family.first : family.first + family.width]
    ]
    return max(peaks) / signatures.history.unit
