"""From statistics to test states, and from those to a subject's alarm."""

from navwatch.stats.jit import kernel

from . import records as r
from .records import Record, Records

RAISE, CLEAR = 1, 2


@kernel
def check(test: Record, statistic: float, threshold: float, axis: int, t: float) -> None:
    """Record one check. Whatever is not a number exceeds."""
    if test.role == r.OFF:
        return
    ratio = statistic / threshold
    if not (ratio < r.HUGE and statistic < r.HUGE and 0 < threshold < r.HUGE):
        statistic = ratio = r.HUGE
        threshold = threshold if 0 < threshold < r.HUGE else 1.0
    test.statistic, test.threshold, test.ratio, test.axis, test.t = statistic, threshold, ratio, axis, t
    test.checks += 1
    test.peak = max(test.peak, ratio)
    test.plot_peak = max(test.plot_peak, ratio)
    test.max_ratio = max(test.max_ratio, ratio)
    if ratio <= 1:
        test.run, test.state = 0, r.OK
        return
    if test.run == 0:
        test.since = t
    test.run += 1
    test.exceedances += 1
    test.state = r.EXCEEDED


@kernel
def warm_up(test: Record, t: float) -> None:
    test.state, test.t = r.WARMING_UP, t


@kernel
def usual_interval(usual: float, latest: float) -> float:
    """Follow the longer intervals of an uneven stream, while one gap can at most double the estimate."""
    return latest if usual == 0 else max(min(latest, 2 * usual), 0.9 * usual)


@kernel
def feed(subject: Record, t: float) -> float:
    """Note that the subject had usable data. Returns the live time since it last had, which leaves gaps out."""
    elapsed = t - subject.fed_t if subject.fed else 0.0
    live = min(elapsed, 2 * subject.interval)
    subject.interval = usual_interval(subject.interval, elapsed)
    subject.fed, subject.fed_t = 1, t
    return float(live)


@kernel
def count_quiet(node: Record, subject: Record, live: float) -> None:
    """`quiet` is -1 while the subject is not quiet, so that the time is counted from the first quiet check."""
    subject.quiet = 0.0 if subject.quiet < 0 else subject.quiet + live
    if subject.quiet >= node.clear_time * (1 - 1e-9):
        subject.active, subject.held, subject.event = 0, 0, CLEAR


@kernel
def judge(node: Record, subject: Record, tests: Records, t: float, may_clear: bool) -> None:
    """Raise or clear the subject's alarm. A test that has stopped running keeps its last ratio, and so holds it."""
    live = feed(subject, t)
    confirmed, hot, watching = False, False, False
    for i in range(subject.first_test, subject.first_test + subject.alarming):
        test = tests[i]
        if test.role == r.ALARM:
            confirmed = confirmed or test.run >= node.confirm
            hot = hot or test.ratio >= node.clear_ratio
            watching = watching or (test.state == r.OK and test.t == t)
    if not subject.active:
        if confirmed:
            subject.active, subject.event, subject.quiet = 1, RAISE, -1.0
    elif hot or not may_clear:
        subject.quiet = -1.0
    elif watching:
        count_quiet(node, subject, live)
