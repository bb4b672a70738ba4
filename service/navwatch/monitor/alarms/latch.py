"""When a subject's alarm is raised, and when it clears.

It is raised when a test that alarms has exceeded at `confirm` checks running: `raise_if_confirmed`. It clears when all
such tests have stayed under `clear_ratio` for `clear_time` of fresh checks: `update_latch` and `count_quiet`. A
sensor's estimate must also have come back, which `drift_clearing` decides.
"""

from navwatch.compiled import Fixed, Lasting, Link, Struct, kernel
from navwatch.monitor.checks.family import ALARM, OK, Test

NOTHING, RAISE, CLEAR = range(3)  # a latch's events


class Latch(Struct):
    confirm: Fixed[int]  # how many checks running must exceed
    clear_ratio: Fixed[float]  # a test is quiet below this ratio
    clear_time: Fixed[float]  # s; how long the tests must be quiet before the alarm clears
    tests: Link[list[Test]]  # all of the subject's that are not off
    alarming: Link[list[Test]]  # those whose role is `alarm`
    active: Lasting[bool] = False  # the alarm stands
    event: int = NOTHING  # RAISE or CLEAR, until Python has published it
    quiet: float = 0.0  # s of quiet checks; -1 while they are not quiet, so that time counts from the first that is
    settle: float = 0.0  # s; the subject's own wait before it clears, if that is longer than `clear_time`

    def is_calm(self) -> bool:
        return all(test.ratio < self.clear_ratio for test in self.alarming)


@kernel
def count_quiet(latch: Latch, live: float) -> None:
    """Add `live` seconds of quiet, and clear the alarm if that makes enough."""
    latch.quiet = 0.0 if latch.quiet < 0 else latch.quiet + live
    if latch.quiet >= max(latch.clear_time, latch.settle) * (1 - 1e-9):
        latch.active, latch.event = False, CLEAR


@kernel
def raise_if_confirmed(latch: Latch, test: Test, confirm: int) -> None:
    """Raise the alarm if a test that alarms has exceeded at `confirm` checks running."""
    if test.run >= confirm and test.role == ALARM and not latch.active:
        latch.active, latch.event, latch.quiet = True, RAISE, -1.0


@kernel
def update_latch(latch: Latch, t: float, live: float, may_clear: bool) -> None:
    """Raise the alarm or count towards clearing it, after the checks at time t, which cover `live` seconds.

    A test that has stopped running keeps its last ratio, and so holds the alarm.
    """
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
