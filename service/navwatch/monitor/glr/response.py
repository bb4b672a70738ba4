"""One epoch as a segment: how each fault passes through the filter's dynamics, its innovations and its gain.

A fault of a sensor acts on the other states as its bias state would. The gain is K = P H' inverse(R). Each source is
whitened by its own S, and its channels are then weighted by their healthy long-run scatter.
"""

import math
from typing import Self

import numpy as np

from navwatch.compiled import Array, Fixed, Indices, Matrix, Scratch, Struct, Time, Vector, kernel, zeros
from navwatch.monitor.intake.fields import Epoch, Field, gather
from navwatch.monitor.intake.validation import SQUARE, fits
from navwatch.monitor.subjects.dynamics import Dynamics, step_to
from navwatch.monitor.subjects.source import SourceState, is_outlier, row
from navwatch.stats.linalg import add_rows, cholesky, copy, fill, identity, invert_lower, multiply
from navwatch_protocol.model import Model, Source, square

from .history import History, segment
from .segments import CROSS, RAMP, STEP, Segment, clear_evidence

MAX_ROUGHNESS = 16.0  # no one difference counts for more roughness than this, so that an outlier is not taken for noise


class SourceResponse(Struct):
    """What the signatures need of one source."""

    s: Fixed[int]  # the number of channels
    n: Fixed[int]  # the number of the filter's states
    width: Fixed[int]  # those states, and an offset and a rate for each input
    first: Fixed[int]  # the place of its first channel among the inputs
    H: Matrix  # the model's, or else the last that was sent
    R: Matrix  # likewise
    has_H: bool  # there has been one
    has_R: bool  # likewise
    long_run: Vector  # each channel's healthy variance factor of a long sum
    roughness: Vector  # each channel's healthy roughness
    given: Fixed[Matrix]  # those two as rows, for when they are not learnt
    t: Time = -math.inf  # s; when an innovation was last added
    outlier: Vector = zeros("width")  # what that innovation added to r, in case it proves a lone outlier
    outlier_start: Time = math.nan  # s; the start of its segment if it was an outlier, or else NaN
    W: Scratch[Matrix] = zeros("s", "s")  # the inverse of a Cholesky factor: of R, and then of S
    HP: Scratch[Matrix] = zeros("s", "n")  # H P
    sensitivity: Scratch[Matrix] = zeros("s", "width")  # what each error and fault adds to the innovation
    white: Scratch[Matrix] = zeros("s", "width")  # W sensitivity
    weights: Scratch[Vector] = zeros("s")  # for `add_rows`

    @classmethod
    def planned(cls, source: Source, first: int, n: int, width: int) -> Self:
        s, rho = len(source.channels), 0.0 if "long_run" in source.levels else source.correlation
        given = source.sigma_scale**2 * np.array([source.level("long_run", s), source.level("roughness", s)])
        return cls(
            s=s,
            n=n,
            width=width,
            first=first,
            H=np.array(source.H) if source.H else np.zeros((s, n)),
            R=square(source.R) if source.R else np.zeros((s, s)),
            has_H=source.H is not None,
            has_R=source.R is not None,
            long_run=np.ones(s),
            roughness=np.ones(s),
            given=given * [[(1 + rho) / (1 - rho)], [1 - rho]],
        )


class Response(Struct):
    """What the signatures need of the filter as a whole."""

    n: Fixed[int]  # the number of its states
    width: Fixed[int]  # those states, and an offset and a rate for each input
    axes: Fixed[Indices]  # the state of each input that is a sensor's axis
    has_F: Fixed[bool]  # the model gives F
    dynamics: Dynamics  # of all the states, if it does
    P: Matrix = zeros("n", "n")  # the last that was sent whole
    t: Time = math.nan  # s; when the previous epoch came
    phi: Scratch[Matrix] = zeros("n", "n")  # the transition since then
    before: Scratch[Matrix] = zeros("n", "width")  # the error before this update, from all that the last one left

    @classmethod
    def planned(cls, model: Model, axes: list[int], width: int, dynamics: Dynamics) -> Self:
        return cls(n=len(model.states), width=width, axes=np.array(axes), has_F=model.F is not None, dynamics=dynamics)


@kernel
def is_whole(field: Field, rows: int, columns: int) -> bool:
    """Whether a matrix came in full. A vector stands for the one row or entry of a matrix that has no more."""
    as_vector = field.columns == 0 and rows == 1 and field.rows == columns
    return field.present and (as_vector or (field.rows == rows and field.columns == columns))


@kernel
def _take(field: Field, out: Array) -> None:
    """Copy a field that came in full into a matrix of its shape."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = field.values[i * out.shape[1] + j]


@kernel
def begin_segment(response: Response, epoch: Epoch, t: float, out: Segment) -> None:
    """Start a segment whose Psi carries the error to t. An epoch with no transition is taken to have had none."""
    n, inputs, phi, before = epoch.states, len(out.rough), response.phi, response.before
    if is_whole(epoch.P, n, n):
        _take(epoch.P, response.P)
    out.span = t - response.t
    if epoch.phi.present and fits(epoch.phi, n, SQUARE):
        gather(epoch.phi, epoch.every, phi, n)
    elif response.has_F and out.span > 0:
        response.dynamics.t = response.t
        step_to(response.dynamics, t)
        copy(response.dynamics.step.phi, phi)
    else:
        identity(phi)
    fill(before, 0.0)
    for k in range(n):
        for j in range(n):
            before[k, j] = phi[k, j]
        for i in range(len(response.axes)):
            if k != response.axes[i]:
                before[k, n + i] = phi[k, response.axes[i]]
                before[k, n + inputs + i] = 0.5 * out.span * before[k, n + i]
    clear_evidence(out)
    copy(before, out.Psi)


@kernel
def _read_matrices(aid: SourceResponse, source: SourceState) -> bool:
    """Take in H and R. If both are usable, set W from R, over the channels that are there, and return True."""
    if is_whole(source.sent_H, source.s, source.epoch.states):
        _take(source.sent_H, aid.H)
        aid.has_H = True
    if source.sent_R.present and fits(source.sent_R, source.s, SQUARE):
        gather(source.sent_R, source.epoch.every, aid.R, source.s)
        aid.has_R = True
    copy(aid.R, aid.W)
    for i in range(source.s):
        for j in range(source.s if source.absent[i] else 0):
            aid.W[i, j] = aid.W[j, i] = 1.0 if i == j else 0.0
    if not (aid.has_H and aid.has_R and cholesky(aid.W, aid.W)):
        return False
    invert_lower(aid.W)
    return True


@kernel
def _fill_sensitivity(response: Response, aid: SourceResponse, source: SourceState, out: Segment) -> None:
    """Fill `sensitivity` and `HP`, with zeros for absent channels."""
    n, inputs, sensitivity = response.n, len(out.rough), aid.sensitivity
    multiply(aid.H, response.before, sensitivity)
    multiply(aid.H, response.P, aid.HP)
    for j in range(source.s):
        for i in range(len(response.axes)):
            sensitivity[j, n + i] += aid.H[j, response.axes[i]]
            sensitivity[j, n + inputs + i] += aid.H[j, response.axes[i]] * out.span
        sensitivity[j, n + aid.first + j] += 1.0
        sensitivity[j, n + inputs + aid.first + j] += out.span
        for k in range(sensitivity.shape[1] if source.absent[j] else 0):
            sensitivity[j, k] = aid.HP[j, min(k, n - 1)] = 0.0


@kernel
def _apply_gain(aid: SourceResponse, out: Segment) -> None:
    """Psi <- Psi - K sensitivity, where K = (W H P)' W."""
    multiply(aid.W, aid.sensitivity, aid.white)
    for k in range(len(out.Psi)):
        for j in range(len(aid.W)):
            aid.weights[j] = 0.0
            for i in range(j + 1):
                aid.weights[j] -= aid.W[j, i] * aid.HP[i, k]
        add_rows(aid.weights, aid.white, out.Psi[k])


@kernel
def _add_evidence(aid: SourceResponse, source: SourceState, unit: float, out: Segment) -> None:
    """With u = inverse(L) sensitivity, add u'z to r and u'u to N, weighted by channel. Note the roughness too."""
    n, inputs, u, ring = len(out.N), len(out.rough), aid.white, source.ring
    copy(source.L, aid.W)
    invert_lower(aid.W)
    multiply(aid.W, aid.sensitivity, u)
    for k in range(n):
        for j in range(source.s):
            aid.weights[j] = unit / aid.long_run[j] * u[j, k]
        add_rows(aid.weights, u, out.N[k])
    for j in range(source.s):
        weight = unit / aid.long_run[j]
        for column in range(len(out.r)):
            added = weight * source.z[j] * u[j, column]
            out.r[column] += added
            aid.outlier[column] = added + (aid.outlier[column] if j else 0.0)
        for i in range(inputs):
            offset, rate = u[j, n + i], u[j, n + inputs + i]
            out.own[STEP, i] += weight * offset * offset
            out.own[CROSS, i] += weight * offset * rate
            out.own[RAMP, i] += weight * rate * rate
        if ring.count > 1 and not source.absent[j]:
            difference = ring.z[ring.newest, j] - ring.z[row(ring, 1), j]
            out.samples[aid.first + j] = 1.0
            out.rough[aid.first + j] = min(0.5 * difference * difference / aid.roughness[j], MAX_ROUGHNESS)


@kernel
def _withdraw_outlier(aid: SourceResponse, source: SourceState, history: History) -> None:
    """Take the last outlier out of r if it stayed alone, or it would long pass for a small step at its time."""
    for k in range(history.count if source.nis <= source.radius2 else 0):
        if history.starts[k] == aid.outlier_start:
            r = segment(history, k).r
            for column in range(len(r)):
                r[column] -= aid.outlier[column]
            return


@kernel
def add_innovation(response: Response, aid: SourceResponse, source: SourceState, history: History) -> None:
    """Take a source's new innovation into the first free segment."""
    out = segment(history, history.count)
    if math.isfinite(aid.outlier_start):
        _withdraw_outlier(aid, source, history)
    aid.outlier_start = math.nan
    if _read_matrices(aid, source):
        _fill_sensitivity(response, aid, source, out)
        _apply_gain(aid, out)
        _add_evidence(aid, source, history.unit, out)
        aid.t, aid.outlier_start = source.t, response.t if is_outlier(source) else math.nan
