"""Thresholds for any test, and beside them what the papers print."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from navwatch.compiled import Array
from navwatch.monitor.checks import SENSOR_TESTS
from navwatch.monitor.planning.config import Detection
from navwatch.monitor.planning.plan import source_threshold
from navwatch.report.sheet import Sheet
from navwatch.stats import cr2, cr2_law, printed, wishart

Form = tuple[str, float, float]  # where a threshold comes from, its value, and the Pfa that it really gives


def _printed_cr2(pfa: float, mu: Array) -> Iterator[Form]:
    forms = {}
    if len(mu) == 1:
        forms["Kerr 1982 (16)"] = printed.squared_ratio_threshold(pfa, mu[0])
    if len(mu) == 2:
        multiplier = printed.fixed_point(np.sqrt(mu - 1), mu)[1]
        forms["Kerr's fixed multiplier (22)"] = printed.series_threshold(pfa, mu, multiplier, None)
        forms["Kerr's quintic (51)"] = printed.series_threshold(pfa, mu, multiplier)
    return ((name, K, cr2_law.false_alarm_probability(K, mu)) for name, K in forms.items())


def _printed_source(test: str, pfa: float, s: int, M: int, past: int) -> Iterator[Form]:
    if test == "wishart_max":
        value = printed.hajiyev_max_threshold(M, pfa)
        yield "Hajiyev (15)", value, wishart.max_level(s, M, value)
    if test == "wishart_sum":
        value = printed.hajiyev_sum_threshold(s, M, pfa)
        yield "Hajiyev (10)", value, wishart.sum_level(s, M, value)
    if test == "regional_f":
        value = float(special.fdtri(s * M, s * past, 1 - pfa))
        yield "Wang (80), swapped", value, printed.swapped_f_level(s * M, s * past, pfa)


def sheet(
    tests: list[str], levels: list[float], channels: int, detection: Detection, ratios: Array, past: int, papers: bool
) -> Sheet:
    mu = np.maximum(ratios, cr2.MU_FLOOR)
    rows: list[dict[str, Any]] = []
    for test in tests:
        for pfa in levels:
            if test in SENSOR_TESTS:
                exact = float(cr2_law.threshold(pfa, mu))
                others = _printed_cr2(pfa, mu) if test == "cr2" else iter(())
            else:
                exact = source_threshold(test, pfa, channels, detection, past)
                others = _printed_source(test, pfa, channels, detection.window, past)
            for form, value, level in [("exact", exact, pfa), *(others if papers else ())]:
                row = {"test": test, "form": form, "pfa": pfa, "threshold": value}
                rows.append(row | {"true_pfa": level} if papers else row)
    notes = []
    if set(tests) & set(SENSOR_TESTS):
        notes.append(f"CR2: P2 / P1 = {', '.join(f'{ratio:g}' for ratio in mu)}. For the ladder, Pfa is one rung's.")
    if set(tests) - set(SENSOR_TESTS):
        notes.append(f"Sources: {channels} channels, window {detection.window}, {past} past epochs.")
    if papers and "cr2" in tests and len(mu) > 1:
        w = np.sqrt(mu - 1)
        value, multiplier = printed.fixed_point(w, mu)
        notes.append(
            f"At one sigma on each axis, Kerr's 30 fixed-point steps give the statistic {value:.8g} and the "
            f"multiplier {multiplier:.6g}; the exact statistic is {cr2_law.statistic(w, mu):.8g}."
        )
    plotted = [row | {"line": f"{row['test']}, {row['form']}"} for row in rows]
    return Sheet("Thresholds", plotted, notes, "pfa", [["threshold"]], log_x=True, log_y=True, series="line")
