"""The evidence in a span of epochs about any fault that was present at its start.

The filter's n error states are followed by an offset for each input (a sensor's axis or a source's channel), and then
by a rate for each. The filter has no gain on these, so the rows of Psi below the nth are known: an offset grows by its
rate. Faults are weighed one at a time, so of the rows of N below the nth only each input's own are kept.
"""

from typing import Self

import numpy as np

from navwatch.compiled import Array, Matrix, Struct, Vector, kernel
from navwatch.stats.linalg import add_rows, clear, copy, copy_vector, fill

STEP, CROSS, RAMP = range(3)  # rows of `own`: N at (offset, offset), (offset, rate) and (rate, rate)


class Segment(Struct):
    """A span of epochs, summarised. In its sums, G is an innovation's sensitivity to what was there at the start."""

    span: float = 0.0  # s
    Psi: Matrix  # the filter's error at its end, from all that was there at its start
    N: Matrix  # the information, sum G' inverse(S) G: its first n rows
    own: Matrix  # each input's own entries of N
    r: Vector  # the score, sum G' inverse(S) d
    samples: Vector  # for each channel, how many differences of neighbouring z it has
    rough: Vector  # the sum of their roughness, each 1 on average when healthy

    @classmethod
    def blank(cls, n: int, inputs: int) -> Self:
        Psi, N = np.zeros((2, n, n + 2 * inputs))
        samples, rough = np.zeros((2, inputs))
        return cls(Psi=Psi, N=N, own=np.zeros((3, inputs)), r=np.zeros(n + 2 * inputs), samples=samples, rough=rough)


@kernel
def clear_evidence(segment: Segment) -> None:
    fill(segment.N, 0.0)
    fill(segment.own, 0.0)
    clear(segment.r)
    clear(segment.samples)
    clear(segment.rough)


@kernel
def _times_transition(rows: Array, first: Segment, out: Array) -> None:
    """out <- rows times the whole of the first segment's Psi."""
    n, inputs, Psi = len(rows), len(first.rough), first.Psi
    for i in range(n):
        for j in range(n):
            out[i, j] = 0.0
        for j in range(n, n + inputs):
            out[i, j], out[i, j + inputs] = rows[i, j], first.span * rows[i, j] + rows[i, j + inputs]
        add_rows(rows[i], Psi, out[i])


@kernel
def fold(first: Segment, later: Segment, out: Segment, work: Segment) -> None:
    """Join two segments' evidence: r = r1 + Psi1' r2 and N = N1 + Psi1' N2 Psi1. `out` may be either of the two."""
    n, inputs, Psi, span, M = len(first.Psi), len(first.rough), first.Psi, first.span, work.Psi
    _times_transition(later.N, first, M)
    copy_vector(first.r, work.r)
    for i in range(inputs):
        step, cross, ramp = later.own[STEP, i], later.own[CROSS, i], later.own[RAMP, i]
        step, cross, ramp = step, span * step + cross, span * (span * step + 2 * cross) + ramp
        offset, rate = n + i, n + inputs + i
        for k in range(n):
            by_offset, by_rate = later.N[k, offset], span * later.N[k, offset] + later.N[k, rate]
            step += Psi[k, offset] * (M[k, offset] + by_offset)
            cross += Psi[k, offset] * M[k, rate] + by_offset * Psi[k, rate]
            ramp += Psi[k, rate] * (M[k, rate] + by_rate)
        out.own[STEP, i], out.own[CROSS, i] = first.own[STEP, i] + step, first.own[CROSS, i] + cross
        out.own[RAMP, i] = first.own[RAMP, i] + ramp
        work.r[offset] += later.r[offset]
        work.r[rate] += span * later.r[offset] + later.r[rate]
        out.samples[i], out.rough[i] = first.samples[i] + later.samples[i], first.rough[i] + later.rough[i]
    add_rows(later.r, Psi, work.r)
    copy_vector(work.r, out.r)
    copy(first.N, out.N)
    for i in range(n):
        for k in range(n):
            work.r[k] = Psi[k, i]
        add_rows(work.r, M, out.N[i])


@kernel
def merge(first: Segment, later: Segment, work: Segment) -> None:
    """Make a segment take in the one that follows it. Nothing is lost but the onset between them."""
    fold(first, later, first, work)
    _times_transition(later.Psi, first, work.Psi)
    copy(work.Psi, first.Psi)
    first.span += later.span
