"""False-alarm and detection probabilities over an interval of checks."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from navwatch.compiled import Array
from navwatch.report.sheet import Sheet
from navwatch.stats import interval, printed


def _rows(bounds: dict[str, Callable[[float], float]], b: float | None, probability: float) -> list[dict[str, Any]]:
    """Each bound at b, or else the b at which it equals the probability."""
    levels = {name: interval.solve_b(bound, probability) if b is None else b for name, bound in bounds.items()}
    return [{"bound": name, "b": levels[name], "pfa": min(bound(levels[name]), 1.0)} for name, bound in bounds.items()]


def sheet(eta: Array, shift: Array, rho: Array, snr: Array, b: float | None, probability: float) -> Sheet:
    """The bounds on Pfa and Pd at CFAR levels. `shift` and `snr` are each check's response to a fault, in sigmas."""
    bounds: dict[str, Callable[[float], float]] = {
        "Kerr's lower": interval.kerr_lower,
        "crossing (upper)": functools.partial(interval.crossing_upper, rho=rho),
        "Kerr's upper": functools.partial(interval.kerr_upper, eta=eta),
    }
    rows = _rows(bounds, b, probability)
    for row in rows if snr.any() else ():
        row["pd_lower"] = interval.kerr_lower(row["b"], snr)
        row["pd_upper"] = min(interval.kerr_upper(row["b"], eta, shift), 1.0)
    notes = [f"{len(eta)} checks. Kerr's quadratic programs give eta from {eta.min():.6g} to {eta.max():.6g}."]
    if b is None:
        notes.append("The crossing bound's b is the smallest here that is sure to meet the probability.")
    return Sheet("Probabilities over an interval", rows, notes)


def from_covariance(C: Array, d: Array, b: float | None, probability: float) -> Sheet:
    s = np.sqrt(np.diag(C))
    return sheet(*interval.kerr_terms(C, s, d), interval.neighbour_correlation(C), d / s, b, probability)


def from_correlation(rho: float, checks: int, snr: float, b: float | None, probability: float) -> Sheet:
    """The sheet for evenly correlated checks. At CFAR levels every eta is 1, so no quadratic program is solved."""
    shift = np.full(checks, snr)
    return sheet(np.ones(checks), shift, np.full(checks - 1, rho), shift, b, probability)


def kerr_example(b: float | None, probability: float) -> Sheet:
    eta = interval.kerr_terms(printed.KERR_C, printed.KERR_S, np.zeros(3))[0]
    rows = _rows({"Kerr's upper": functools.partial(interval.kerr_upper, eta=eta)}, b, probability)
    rows[0] |= {"eta_2": float(eta[1]), "eta_3": float(eta[2]), "lower": interval.kerr_lower(rows[0]["b"])}
    return Sheet("Kerr's three-check example", rows, ["For a probability of 0.05 the paper prints b = 1.98."])
