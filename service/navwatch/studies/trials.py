"""Monte Carlo trials through the real monitor, and their statistics."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from scipy import special

from navwatch.monitor.checks import SENSOR_TESTS, SOURCE_TESTS
from navwatch.monitor.planning.config import Detection
from navwatch.monitor.planning.rules import Rules
from navwatch.recordings.reading import Message
from navwatch.sim.scenario import Run
from navwatch_protocol.messages import Alarm
from navwatch_protocol.model import Role

from .replay import Replay

Progress = Callable[[float], None]  # is given the fraction of the work that is done

WISHART = ("wishart_sum", "wishart_max")
_TAIL = 0.025  # on each side of a 95% interval


def only(*tests: str) -> dict[str, Role]:
    return {test: "alarm" if test in tests else "off" for test in SENSOR_TESTS | SOURCE_TESTS}


def messages(model: dict[str, Any], run: Run, node: str = "trial") -> Iterable[Message]:
    return [Message(node, "model", model), *(Message(node, "epoch", batch) for batch in run.batches())]


def alarms(model: dict[str, Any], runs: Iterable[Run], rules: Rules) -> list[list[Alarm]]:
    """Each run's alarm events."""
    _plan = rules.plan("trial", model)  # Held here, it is made once for all the runs.
    return [Replay(rules).feed(messages(model, run)).alarms for run in runs]


def exceedance_delays(
    model: dict[str, Any], runs: Iterable[Run], test: str, window: int, pfa: float, onset: float
) -> list[float]:
    """The time from the onset to the first exceedance of one test in each run; infinite if there is none."""
    exact = Detection(pfa=pfa, window=window, confirm=1, clear_ratio=1.0, clear_time=0.0, tests=only(test))
    delays = []
    for events in alarms(model, runs, Rules(exact)):
        before = [event for event in events if (event.t or 0) <= onset]
        later = [event.t or 0 for event in events if event.active and (event.t or 0) > onset]
        delays.append(0.0 if before and before[-1].active else min(later, default=math.inf) - onset)
    return delays


def binomial_interval(count: int, trials: int) -> tuple[float, float]:
    """The Clopper-Pearson 95% interval of a proportion."""
    low = special.betaincinv(count, trials - count + 1, _TAIL) if count else 0.0
    high = special.betaincinv(count + 1, trials - count, 1 - _TAIL) if count < trials else 1.0
    return float(low), float(high)


def rate_interval(count: int, hours: float) -> tuple[float, float]:
    """The exact Poisson 95% interval of a rate per hour."""
    low = special.gammaincinv(count, _TAIL) if count else 0.0
    return float(low / hours), float(special.gammaincinv(count + 1, 1 - _TAIL) / hours)


def summarise(delays: Sequence[float]) -> dict[str, float | None]:
    """The share detected and the median delay, with 95% intervals. A delay is None if too few runs were detected."""
    n, ordered = len(delays), sorted(delays)
    detected = sum(map(math.isfinite, delays))
    low, high = binomial_interval(detected, n)
    rank = max(sum(special.bdtr(k, n, 0.5) <= _TAIL for k in range(n)) - 1, 0)
    ranks = {"delay": n // 2, "delay_low": rank, "delay_high": n - 1 - rank}
    finite = {key: ordered[k] if n and math.isfinite(ordered[k]) else None for key, k in ranks.items()}
    return {"pd": detected / max(n, 1), "pd_low": low, "pd_high": high} | finite
