"""Work that would fill the memory, or run on for many minutes, is refused before it starts."""

from navwatch.errors import InputError
from navwatch.sim.system import System

MAX_STATES = 256  # of a system, and as many measurements
MAX_STEPS = 2_000_000  # of a voyage
MAX_GIB = 2  # of covariances and gains
MAX_THRESHOLDS = 500_000  # in a schedule
MAX_SAMPLES = 100_000_000  # in a study of windows


def steps(system: System, duration: float) -> int:
    """The number of steps in a voyage. Raises InputError if their covariances and gains cannot all be kept."""
    m, n = system.H.shape
    each = 8 * (3 * n * n + 2 * m * (n + m)) + 700  # Bytes, with the arrays' own.
    fitting = (MAX_GIB << 30) // each
    if fitting < MAX_STEPS:
        limit = f"{MAX_GIB} GiB of covariances, which for {n} states and {m} measurements is {fitting:,} steps"
        return _within(system, duration, fitting, limit)
    return _within(system, duration, MAX_STEPS, f"{MAX_STEPS:,} steps")


def check_schedule(system: System, duration: float) -> None:
    steps(system, duration)
    limit = f"{MAX_THRESHOLDS:,} thresholds in a schedule, one for each sensor at each step"
    _within(system, duration, MAX_THRESHOLDS // len(system.model["sensors"]), limit)


def _within(system: System, duration: float, most: int, limit: str) -> int:
    if duration / system.dt > most + 0.5:
        raise InputError(
            f"{duration:g} s in steps of {system.dt:g} s is past the limit of {limit}; "
            f"give a --duration of at most {most * system.dt:.7g} s, or describe the filter with a longer dt"
        )
    return round(duration / system.dt)


def check_samples(samples: int) -> None:
    if samples > MAX_SAMPLES:
        raise InputError(
            f"that is {samples:,} simulated samples, past the limit of {MAX_SAMPLES:,}; "
            "lower --runs, --horizon or --channels, or give fewer --windows"
        )
