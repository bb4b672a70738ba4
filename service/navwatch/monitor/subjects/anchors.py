"""Past estimates of a sensor, any of which can be carried to the present to serve as a no-failure reference.

An anchor that is not being looked at costs nothing. With independent axes, it is carried by a closed form. Otherwise
each anchor has the step from itself to the next, and these are multiplied together backwards from the present.
"""

from typing import Self

from navwatch.compiled import Fixed, Matrix, Saved, Scratch, Struct, Time, kernel, zeros
from navwatch.stats.linalg import copy, copy_vector, fill, identity, multiply, multiply_vector

from .dynamics import INDEPENDENT, Reference, Step, append_step, discretise_diagonal, propagate_diagonal, reset_step
from .sensor import SensorState, reanchor, reanchor_reset_axes


class Anchor(Struct):
    reference: Reference  # the estimate as it was taken
    t: Time = 0.0  # s; when the reference's mean and P2 hold
    onward: Step  # to the next anchor, or to the present; empty with independent axes
    slot: float = 0.0  # s after `Anchors.start`; when it was due to be taken
    rung: float = 0.0  # s; the greatest age that it may be asked for


class Anchors(Struct):
    m: Fixed[int]  # the number of states that are propagated
    kept: list[Anchor]  # the oldest first
    count: int = 0  # how many of them are in use
    start: Time = 0.0  # s; when the first was taken

    step: Scratch[Step]  # from one anchor to the present, with independent axes
    reached: Scratch[int] = 0  # the anchor that has been looked back to since `rewind`
    G: Scratch[Matrix] = zeros("m", "m")  # the transition from it to the present, in as many rows as are wanted
    Q: Scratch[Matrix] = zeros("m", "m")  # the noise over the same time
    work: Scratch[Matrix] = zeros("m", "m")  # for products
    more_work: Scratch[Matrix] = zeros("m", "m")  # for products

    @classmethod
    def planned(cls, room: int, m: int, independent: bool) -> Self:
        kept = [Anchor(reference=Reference.blank(m), onward=Step.none(0 if independent else m)) for _ in range(room)]
        return cls(m=m, kept=kept, step=Step.none(m))

    def restore(self, saved: Saved) -> None:
        """Take the stored anchors. If other settings give less room, the oldest are the ones to go."""
        used = saved["kept"][: saved["count"]][-len(self.kept) :]
        self.count, self.start = len(used), saved["start"]
        for own, stored in zip(self.kept, used, strict=False):
            own.restore(stored)


@kernel
def follow_step(anchors: Anchors, sensor: SensorState) -> None:
    """Take in the step to a new estimate, and the reset of single axes."""
    dynamics, reset = sensor.dynamics, False
    if dynamics.kind != INDEPENDENT:
        if anchors.count:
            append_step(dynamics, anchors.kept[anchors.count - 1].onward, dynamics.step)
        return
    for i in range(sensor.n):
        reset = reset or sensor.restart_axis[i] != 0
    for k in range(anchors.count if reset else 0):
        one = anchors.kept[k]
        discretise_diagonal(dynamics, sensor.t - one.t, anchors.step)
        propagate_diagonal(anchors.step, one.reference, one.reference)
        reanchor_reset_axes(sensor, one.reference)
        one.t = sensor.t


@kernel
def take_anchor(anchors: Anchors, sensor: SensorState, slot: float, rung: float) -> None:
    """Keep the present estimate, less any outlier's shift, as the youngest anchor."""
    if anchors.count == len(anchors.kept):
        drop_anchor(anchors, sensor, 0)
    one = anchors.kept[anchors.count]
    reanchor(sensor, one.reference)
    for i in range(sensor.n):
        one.reference.mean[i] -= sensor.outlier_shift[i]
    reset_step(one.onward)
    one.t, one.slot, one.rung = sensor.t, slot, rung
    anchors.count += 1


@kernel
def drop_anchor(anchors: Anchors, sensor: SensorState, index: int) -> None:
    """Remove an anchor. The one before it takes over its onward step."""
    if index > 0 and sensor.dynamics.kind != INDEPENDENT:
        append_step(sensor.dynamics, anchors.kept[index - 1].onward, anchors.kept[index].onward)
    anchors.count -= 1
    for k in range(index, anchors.count):
        one, later = anchors.kept[k], anchors.kept[k + 1]
        copy_vector(later.reference.mean, one.reference.mean)
        copy(later.reference.P2, one.reference.P2)
        copy(later.onward.phi, one.onward.phi)
        copy(later.onward.Q, one.onward.Q)
        one.reference.born, one.t, one.slot, one.rung = later.reference.born, later.t, later.slot, later.rung


@kernel
def rewind(anchors: Anchors) -> None:
    """Start looking back from the present again."""
    anchors.reached = anchors.count


@kernel
def propagate_anchor(anchors: Anchors, sensor: SensorState, age: float, out: Reference) -> bool:
    """Carry the youngest anchor that is fit for that age to the present, over as many states as `out` has.

    False if there is none. Between one `rewind` and the next, the ages must rise and `out` must keep its size.
    """
    index = min(anchors.reached, anchors.count - 1)
    elapsed = sensor.t - anchors.start
    while index >= 0 and (elapsed - anchors.kept[index].slot < age or anchors.kept[index].rung < age):
        index -= 1
    if index < 0:
        return False
    one = anchors.kept[index]
    out.born = one.reference.born
    if sensor.dynamics.kind == INDEPENDENT:
        discretise_diagonal(sensor.dynamics, sensor.t - one.t, anchors.step)
        propagate_diagonal(anchors.step, one.reference, out)
    else:
        _multiply_back(anchors, index, out)
    anchors.reached = index
    return True


@kernel
def _multiply_back(anchors: Anchors, index: int, out: Reference) -> None:
    """Extend G and Q back to an anchor, and set `out` to G mean and G P2 G' + Q."""
    rows = len(out.mean)
    G, work = anchors.G[:rows], anchors.work[:rows]
    if anchors.reached == anchors.count:
        identity(G)
        fill(anchors.Q[:rows], 0.0)
    for k in range(anchors.reached - 1, index - 1, -1):
        _add_propagated(anchors, anchors.kept[k].onward.Q, anchors.Q, rows)
        multiply(G, anchors.kept[k].onward.phi, work)
        copy(work, G)
    multiply_vector(G, anchors.kept[index].reference.mean, out.mean)
    copy(anchors.Q, out.P2)
    _add_propagated(anchors, anchors.kept[index].reference.P2, out.P2, rows)


@kernel
def _add_propagated(anchors: Anchors, P: Matrix, total: Matrix, rows: int) -> None:
    """total += G P G'."""
    G, GP, GPG = anchors.G[:rows], anchors.work[:rows], anchors.more_work[:rows]
    multiply(G, P, GP)
    multiply(G, GP.T, GPG)
    for i in range(rows):
        for j in range(rows):
            total[i, j] += GPG[i, j]
