"""The histogram of the time from a message's arrival to its verdict."""

import bisect
import itertools

from prometheus_client.core import HistogramMetricFamily
from prometheus_client.registry import Collector


class Latency(Collector):
    """A histogram without the library's locks, which cost a twentieth of the service's time."""

    _BOUNDS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0)  # s

    def __init__(self) -> None:
        self._counts, self._sum = [0] * (len(self._BOUNDS) + 1), 0.0

    def observe(self, seconds: float) -> None:
        self._counts[bisect.bisect_left(self._BOUNDS, seconds)] += 1
        self._sum += seconds

    def collect(self) -> list[HistogramMetricFamily]:
        buckets = list(zip([*map(str, self._BOUNDS), "+Inf"], itertools.accumulate(self._counts), strict=True))
        about = "From a message's arrival to its verdict."
        return [HistogramMetricFamily("navwatch_latency_seconds", about, buckets, self._sum)]
