"""When a subject last had usable data, and how often that comes."""

from navwatch.monitor.memory import Struct, Time
from navwatch.stats.jit import kernel

STALE_SECONDS = 10.0
STALE_PERIODS = 10


class Pulse(Struct):
    fed: bool = False
    t: Time = 0.0
    interval: float = 0.0


@kernel
def usual_interval(usual: float, latest: float) -> float:
    """Follow the longer intervals of an uneven stream, while one gap can at most double the estimate."""
    return latest if usual == 0 else max(min(latest, 2 * usual), 0.9 * usual)


@kernel
def feed(pulse: Pulse, t: float) -> float:
    """Note that there was usable data. Returns the live time since there last was, which leaves gaps out."""
    elapsed = t - pulse.t if pulse.fed else 0.0
    live = min(elapsed, 2 * pulse.interval)
    pulse.interval = usual_interval(pulse.interval, elapsed)
    pulse.fed, pulse.t = True, t
    return live


def stale_after(interval: float) -> float:
    """Seconds of silence after which data that comes at this interval counts as missing."""
    return max(STALE_SECONDS, STALE_PERIODS * interval)
