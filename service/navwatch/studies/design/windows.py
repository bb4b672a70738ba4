"""Window length against detection delay for the two Wishart tests, by simulation through the monitor."""

from typing import Any

import numpy as np

from navwatch.report.sheet import Sheet
from navwatch.sim.scenario import Fault, Run
from navwatch.studies import trials

from . import limits


def _white_run(channels: int, steps: int, fault: Fault, seed: int) -> Run:
    rng = np.random.default_rng(seed)
    t, z = np.arange(1.0, steps + 1), rng.standard_normal((steps, channels))
    z[:, 0] = fault.noise(t, rng)
    return Run({("", "t"): t, ("z", "d"): z, ("z", "S"): np.ones_like(z)}, z)


def sheet(
    windows: list[int], channels: int, factor: float, pfa: float, runs: int, horizon: int, progress: trials.Progress
) -> Sheet:
    limits.check_samples(runs * (max(windows) + horizon) * channels * len(windows))
    model = {"rate": 1, "sources": {"z": {"channels": [str(i) for i in range(channels)]}}}
    fault = Fault("noise", factor, max(windows) + 1)
    data = [_white_run(channels, max(windows) + horizon, fault, seed) for seed in range(runs)]
    rows: list[dict[str, Any]] = []
    for test in trials.WISHART:
        for window in windows:
            delays = trials.exceedance_delays(model, data, test, window, pfa, fault.onset)
            rows.append({"test": test, "window": window} | trials.summarise(delays))
            progress(len(rows) / (2 * len(windows)))
    notes = [
        f"One of {channels} channels has its sigma multiplied by {factor:g}; Pfa {pfa:g} a check; {runs} runs.",
        f"Delays are in epochs to the first exceedance, with 95% intervals. Pd is within {horizon} epochs.",
    ]
    return Sheet("Wishart window against delay", rows, notes, "window", [["delay"], ["pd"]], True, series="test")
