"""What follows from a filter's Riccati and Lyapunov equations: the threshold schedule, and Pd against time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from navwatch.compiled import Array
from navwatch.errors import InputError
from navwatch.monitor.checks.schedule import Schedule, SensorSchedule
from navwatch.report.sheet import Sheet
from navwatch.sim.scenario import Fault
from navwatch.sim.system import System, lyapunov, response, riccati
from navwatch.stats import cr2_law

from . import limits


@dataclass(frozen=True)
class ExpectedCovariances:
    """What a CR2 test can expect over a voyage, with a row for each step."""

    t: Array  # s
    P1: Array  # the filter's covariance
    P2: Array  # the reference's covariance
    d: Array  # the mean of the estimate under the fault
    index: list[int]  # the states under test

    def at(self, k: int) -> tuple[Array, Array]:
        """d in the canonical basis, and mu."""
        block = np.ix_(self.index, self.index)
        return cr2_law.canonical(self.d[k, self.index], self.P1[k][block], self.P2[k][block])


def expected_covariances(
    system: System, states: list[str], duration: float, fault: Fault, anchor: float | None = None
) -> ExpectedCovariances:
    """Predict a voyage with a fault in the first of `states`. The reference starts at `anchor`, or from the prior."""
    steps, first = limits.steps(system, duration), round(min(anchor or 0, duration) / system.dt)
    if steps < first + 2:
        raise InputError(f"the duration must span at least 2 steps of {system.dt:g} s after any anchor")
    t, index = system.dt * np.arange(1, steps + 1), system.indices(states)
    with np.errstate(all="ignore"):
        filtered = riccati(system, steps)
        P2 = lyapunov(system, filtered.P1[first - 1] if first else system.P0, steps - first)
        d, _ = response(system, filtered.K, index[0], fault.offset(t))
    if first and fault.onset < first * system.dt:
        raise InputError("the anchor must not be later than the fault's onset")
    if not np.isfinite(P2[-1][np.ix_(index, index)] + filtered.P1[-1][np.ix_(index, index)]).all():
        raise InputError("the covariances overflow before the end; the system is unstable over that duration")
    return ExpectedCovariances(t[first:], filtered.P1[first:], P2, d[first:], index)


def spaced(count: int, points: int) -> list[int]:
    return sorted({round(k) for k in np.linspace(0, count - 1, min(points, count)).tolist()})


def schedule(system: System, duration: float, pfa: dict[str, float]) -> Schedule:
    """K1(k) for each sensor. A step is left out where its neighbours interpolate it to 0.02%, as the service will."""
    limits.check_schedule(system, duration)
    sensors = {}
    for name, sensor in system.model["sensors"].items():
        view = expected_covariances(system, sensor["states"], duration, Fault())
        mu = np.array([view.at(k)[1] for k in range(len(view.t))])
        K1 = np.concatenate([cr2_law.threshold(pfa[name], mu[k : k + 256], 32) for k in range(0, len(mu), 256)])
        P1, P2 = (P[:, view.index, view.index] for P in (view.P1, view.P2))
        keep = _thin(np.column_stack([K1, P1]), 2e-4)
        columns = {"t": view.t, "K1": K1, "P1": P1, "P2": P2}
        lists = {key: column[keep].tolist() for key, column in columns.items()}
        sensors[name] = SensorSchedule(states=sensor["states"], pfa=pfa[name], **lists)
    return Schedule(sensors=sensors)


def _thin(rows: Array, tolerance: float) -> list[int]:
    keep, spans = {0, len(rows) - 1}, [(0, len(rows) - 1)]
    while spans:
        a, b = spans.pop()
        if b - a > 1 and np.abs(np.linspace(rows[a], rows[b], b - a + 1) / rows[a : b + 1] - 1).max() > tolerance:
            keep.add(middle := (a + b) // 2)
            spans += [(a, middle), (middle, b)]
    return sorted(keep)


def schedule_sheet(made: Schedule, points: int) -> Sheet:
    rows: list[dict[str, Any]] = [
        {"sensor": name, "t": s.t[k], "K1": s.K1[k], "sigma1": max(s.P1[k]) ** 0.5, "sigma2": max(s.P2[k]) ** 0.5}
        for name, s in made.sensors.items()
        for k in spaced(len(s.t), points)
    ]
    notes = [f"{name}: Pfa {s.pfa:.3g} a check. Sigmas are of its widest axis." for name, s in made.sensors.items()]
    return Sheet("CR2 threshold schedule", rows, notes, "t", [["K1"], ["sigma1", "sigma2"]], series="sensor")


def detection_sheet(view: ExpectedCovariances, pfa: float, points: int) -> Sheet:
    rows = []
    for k in spaced(len(view.t), points):
        d, mu = view.at(k)
        K1 = float(cr2_law.threshold(pfa, mu))
        row = {"t": float(view.t[k]), "d": float(view.d[k, view.index[0]]), "snr": cr2_law.snr(d, mu), "K1": K1}
        rows.append(row | {"pd": cr2_law.detection_probability(K1, d, mu)})
    notes = [f"Pfa {pfa:.3g} a check. d is the faulty state's estimate; Pd is for the one check at t."]
    return Sheet(f"{len(view.index)}-D CR2 detection", rows, notes, "t", [["d"], ["snr"], ["pd"]])


def roc_sheet(view: ExpectedCovariances, times: list[float]) -> Sheet:
    rows = []
    for time in times:
        k = int(np.abs(view.t - time).argmin())
        d, mu = view.at(k)
        for pfa in np.logspace(-12, -1, 12).tolist():
            K1 = float(cr2_law.threshold(pfa, mu))
            row = {"t": float(view.t[k]), "snr": cr2_law.snr(d, mu), "pfa": pfa, "K1": K1}
            rows.append(row | {"pd": cr2_law.detection_probability(K1, d, mu)})
    return Sheet(f"{len(view.index)}-D CR2 operating characteristic", rows, [], "pfa", [["pd"]], True, series="t")


def serial_covariance(system: System, view: ExpectedCovariances, checks: list[int]) -> Array:
    """Kerr (1982), (18): the covariance of one state's estimate between the given steps."""
    i, C = view.index[0], np.zeros((len(checks), len(checks)))
    columns = np.zeros((len(system.phi), 0))
    for row, k in enumerate(checks):
        if row:
            columns = np.linalg.matrix_power(system.phi, k - checks[row - 1]) @ columns
        columns = np.column_stack([columns, (view.P2[k] - view.P1[k])[:, i]])
        C[row, : row + 1] = C[: row + 1, row] = columns[i]
    return C
