"""What the ladder would make of a fault, from the filter's Riccati equation and its response."""

from typing import NamedTuple

import numpy as np

from navwatch.monitor.checks import ladder
from navwatch.report.sheet import Sheet
from navwatch.sim.system import System, after_steps
from navwatch.stats import cr2, cr2_law

from .voyage import ExpectedCovariances, spaced


class Prediction(NamedTuple):
    rung: float  # s; its age
    snr: float  # sigmas; the fault's effect on its statistic
    pd: float  # of one check


def predict(system: System, view: ExpectedCovariances, levels: dict[float, float], k: int) -> Prediction | None:
    """SNR and Pd of the best rung at step k, given each rung's Pfa by its age. None while all are idle."""
    elapsed, block, candidates = k * system.dt, np.ix_(view.index, view.index), []
    for age, pfa in levels.items():
        if age > elapsed:
            break
        steps = int(ladder.anchor_age(age, elapsed) / system.dt + 1e-9)
        phi, Q = after_steps(system, steps)
        w, P2 = view.d[k] - phi @ view.d[k - steps], phi @ view.P1[k - steps] @ phi.T + Q
        d, mu = cr2_law.canonical(w[view.index], view.P1[k][block], P2[block])
        if mu.max() > cr2.MU_FLOOR:
            candidates.append((cr2_law.snr(d, mu) - cr2_law.sigmas(pfa), age, d, mu))
    if not candidates:
        return None
    _, age, d, mu = max(candidates, key=lambda candidate: candidate[0])
    K1 = float(cr2_law.threshold(levels[age], mu))
    return Prediction(age, cr2_law.snr(d, mu), cr2_law.detection_probability(K1, d, mu))


def delays(system: System, view: ExpectedCovariances, levels: dict[float, float], onset: float) -> dict[float, float]:
    """Seconds from the onset until one check's Pd first reaches a half and nine tenths, where it does."""
    found: dict[float, float] = {}
    k = first = int(np.searchsorted(view.t, onset))
    while k < len(view.t) and 0.9 not in found:
        best = predict(system, view, levels, k)
        found = {pd: float(view.t[k]) - onset for pd in (0.5, 0.9) if best and best.pd >= pd} | found
        k += max((k - first) // 50, 1)
    return found


def add_to(sheet: Sheet, system: System, view: ExpectedCovariances, levels: dict[float, float], onset: float) -> None:
    """Put the ladder beside the fixed reference in a sheet of detection against time."""
    for row, k in zip(sheet.rows, spaced(len(view.t), len(sheet.rows)), strict=True):
        rung, snr, pd = predict(system, view, levels, k) or (None, None, None)
        row |= {"rung": rung, "ladder_snr": snr, "ladder_pd": pd}
    sheet.panels = [["d"], ["snr", "ladder_snr"], ["pd", "ladder_pd"]]
    reached = delays(system, view, levels, onset)
    words = [f"{pd:g} after {reached[pd]:.0f} s" for pd in sorted(reached)]
    sheet.notes += [
        "snr, K1 and pd are for cr2. The ladder's are for its best rung, whose age is given in seconds.",
        f"The ladder's Pd reaches {' and '.join(words)}." if words else "The ladder's Pd stays below 0.5.",
        "It has many checks, so its alarm is somewhat likelier and sooner than that.",
    ]
