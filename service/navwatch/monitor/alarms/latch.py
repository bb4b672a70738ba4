"""When a subject's alarm is raised, and when it clears."""

from navwatch.compiled import Fixed, Lasting, Link, Struct
from navwatch.compiled.jit import kernel
from navwatch.monitor.checks.family import ALARM, OK, Test

NOTHING, RAISE, CLEAR = range(3)


class Latch(Struct):
    confirm: Fixed[int]
    clear_ratio: Fixed[float]
    clear_time: Fixed[float]
    tests: Link[list[Test]]
    """All of the subject's that are not off."""
    alarming: Link[list[Test]]
    active: Lasting[bool] = False
    event: int = NOTHING
    quiet: float = 0.0
    """Seconds of quiet checks. It is -1 while they are not quiet, so that time counts from the first that is."""
    settle: float = 0.0
    """The subject's own wait before it clears, which counts if it is longer than `clear_time`."""

    def is_calm(self) -> bool:
        return all(test.ratio < self.clear_ratio for test in self.alarming)


@kernel
def count_quiet(latch: Latch, live: float) -> None:
    latch.quiet = 0.0 if latch.quiet < 0 else latch.quiet + live
    if latch.quiet >= max(latch.clear_time, latch.settle) * (1 - 1e-9):
        latch.active, latch.event = False, CLEAR


@kernel
def raise_if_confirmed(latch: Latch, test: Test, confirm: int) -> None:
    if test.run >= confirm and test.role == ALARM and not latch.active:
        latch.active, latch.event, latch.quiet = True, RAISE, -1.0


@kernel
def update_latch(latch: Latch, t: float, live: float, may_clear: bool) -> None:
    """A test that has stopped running keeps its last ratio, and so holds the alarm."""
    if not latch.active:
        for test in latch.alarming:
            raise_if_confirmed(latch, test, latch.confirm)
        return
    hot, watching = False, False
    for test in latch.alarming:
        hot = hot or test.ratio >= latch.clear_ratio
        watching = watching or (test.state == OK and test.t == t)
    if hot or not may_clear:
        latch.quiet = -1.0
    elif watching:
        count_quiet(latch, live)
