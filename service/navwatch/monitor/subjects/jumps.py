"""When a source's innovations last leapt to a new level and stayed there, which a drift cannot make them do."""

from navwatch.compiled import Struct, Time, kernel

from .source import SourceState, row


class Jump(Struct):
    seen: bool = False  # there has been one
    t: Time = 0.0  # s; when the last came
    ratio: float = 0.0  # the previous ratio of the `limit` test, or 0 if it has not run


@kernel
def note_jump(jump: Jump, source: SourceState) -> None:
    """Note a jump if the previous NIS was an outlier, and this one has stayed near it. A heuristic.

    A lone outlier falls back at once, and the response to a drift goes on growing; neither is a jump.
    """
    ring = source.ring
    nis, t = ring.nis[row(ring, 1)], ring.t[row(ring, 1)]
    if not nis * source.scale2 > source.factor_before * source.radii2[source.s - 1] > 0:
        return
    earlier = row(ring, 2)
    leapt = nis > 10 * ring.nis[earlier] and t - ring.t[earlier] <= 2.5 * (source.t - t)
    stayed = 0.25 * nis < source.nis < 2.25 * nis
    if leapt and stayed and not is_recent(jump, source, t):
        jump.seen, jump.t = True, t


@kernel
def note_limit_jump(jump: Jump, source: SourceState, ratio: float) -> None:
    """With no S, note a jump if d went from well inside the source's limit to outside it, in one sample."""
    if ratio > 1 and 0 < jump.ratio < 0.25 and source.t - source.timing.t <= 2.5 * source.timing.interval:
        jump.seen, jump.t = True, source.t
    jump.ratio = max(ratio, 1e-9)


@kernel
def is_recent(jump: Jump, source: SourceState, t: float) -> bool:
    """Whether the last jump came less than one long window before t, or later."""
    return jump.seen and t - jump.t < source.long_window * source.timing.interval
