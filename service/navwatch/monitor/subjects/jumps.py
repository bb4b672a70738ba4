"""When a source's innovations last leapt to a new level and stayed there, which a drift cannot make them do."""

from navwatch.compiled import Struct, Time
from navwatch.compiled.jit import kernel

from .source import SourceState, row


class Jump(Struct):
    seen: bool = False
    t: Time = 0.0
    ratio: float = 0.0


@kernel
def note_jump(jump: Jump, source: SourceState) -> None:
    """An outlier falls back at once, and the response to a drift goes on growing; neither is a jump."""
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
    """With no S, the ratio to the source's limit must do: from well inside it to outside, in one sample."""
    if ratio > 1 and 0 < jump.ratio < 0.25 and source.t - source.timing.t <= 2.5 * source.timing.interval:
        jump.seen, jump.t = True, source.t
    jump.ratio = max(ratio, 1e-9)


@kernel
def is_recent(jump: Jump, source: SourceState, t: float) -> bool:
    """Whether it came less than one long window before t, or later."""
    return jump.seen and t - jump.t < source.long_window * source.timing.interval
