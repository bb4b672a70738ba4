"""The seeded evaluation: navwatch beside simpler monitors, on the simulated ship and aircraft."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from navwatch.monitor.planning.config import Detection
from navwatch.monitor.planning.rules import Rules
from navwatch.report.sheet import Sheet
from navwatch.sim import aircraft, sins
from navwatch.sim.scenario import Fault, FaultKind, Run, Scenario
from navwatch.sim.sins import HOUR

from . import calibration, trials

ONSET, HORIZON = 4 * HOUR, 4 * HOUR
VOYAGE = 10 * HOUR
SIZES: dict[FaultKind, list[float]] = {
    "ramp": [0.005, 0.01, 0.02, 0.05, 0.1, 0.3, 1.0],
    "step": [0.02, 0.04, 0.08, 0.2, 1.0, 5.0],
    "noise": [1.5, 2.0, 3.0, 6.0],
    "outliers": [6.0, 20.0],
}
UNITS = {"ramp": "deg/h each hour", "step": "deg/h", "noise": "factor on sigma", "outliers": "sigmas"}
CONFIGURED = {"navwatch": (), "windowed chi-square": ("regional_chi2",), "CR2, no rolling": ("cr2",)}
"""The statistical monitors, by the tests that alarm in each. Each has the whole budget."""
CHUNK = 25

Monitor = Callable[[list[Run]], list[list[float]]]
"""From runs to the times of each run's alarms."""


def _rising(run: Run, flagged: Any) -> list[float]:
    return list(run.t[flagged & ~np.append(False, flagged[:-1])].tolist())


def _gate(runs: list[Run]) -> list[list[float]]:
    """Any one innovation beyond five sigma."""

    def flagged(run: Run) -> Any:
        pairs = [(run.columns[name, "d"], run.columns[name, "S"]) for name, field in run.columns if field == "d"]
        return np.hstack([d * d > 25 * np.diagonal(S, axis1=1, axis2=2) for d, S in pairs]).any(axis=1)

    return [_rising(run, flagged(run)) for run in runs]


def _bias_rule(runs: list[Run]) -> list[list[float]]:
    """PX4's |bias| > 0.75 limit + 3 sigma. The limit is 1.5 turn-on sigmas, the proportion of PX4's defaults."""
    gyros = slice(sins.FAULTY_STATE, None)
    limit = 1.5 * np.sqrt(np.diag(sins.system().P0)[gyros])
    sigma = np.sqrt(np.diagonal(runs[0].columns["", "P"], axis1=1, axis2=2)[:, gyros])
    return [_rising(run, (abs(run.columns["", "x"][:, gyros]) > 0.75 * limit + 3 * sigma).any(axis=1)) for run in runs]


def _configured(budget: float, tests: tuple[str, ...], nodes: dict[str, Any] | None = None) -> Monitor:
    rules = Rules(
        Detection(false_alarms_per_hour=budget, tests=trials.only(*tests) if tests else {}), nodes=nodes or {}
    )
    return lambda runs: [[a.t or 0.0 for a in events if a.active] for events in trials.alarms(sins.MODEL, runs, rules)]


def monitors(budget: float) -> dict[str, Monitor]:
    configured = {name: _configured(budget, tests) for name, tests in CONFIGURED.items()}
    return configured | {"5-sigma gate": _gate, "PX4 bias rule": _bias_rule}


@dataclass
class Evaluation:
    seed: int = 0
    runs: int = 100
    hours: float = 1000.0
    budget: float = 1e-3
    loose_budget: float = 1.0
    progress: Callable[[float], None] = lambda _: None
    _done: float = 0.0

    def sheets(self) -> dict[str, Sheet]:
        sheets = {"false-alarms": self.false_alarms(sins.FULL, self._both_budgets(), "False alarms, healthy ship")}
        for kind, sizes in SIZES.items():
            sheets[kind] = self.detection(sins.FULL, monitors(self.budget), kind, sizes, f"Detection of {kind}")
        # Calibration is on voyages of its own, never on those that it is judged by.
        healthy = sins.REDUCED.runs(VOYAGE, Fault(), [10**9 + self.seed * 10 + i for i in range(10)])
        rules = Rules(Detection(false_alarms_per_hour=self.budget))
        fitted = calibration.calibrate([functools.partial(trials.messages, sins.MODEL, run) for run in healthy], rules)
        reduced = monitors(self.budget) | {"navwatch, calibrated": _configured(self.budget, (), fitted.nodes())}
        at_budget = {(name, self.budget): monitor for name, monitor in reduced.items()}
        sheets["reduced-false-alarms"] = self.false_alarms(
            sins.REDUCED, at_budget, "False alarms, reduced-order filter"
        )
        sheets["reduced-ramp"] = self.detection(
            sins.REDUCED, reduced, "ramp", SIZES["ramp"], "Ramps, reduced-order filter"
        )
        return sheets | {"hajiyev": self.hajiyev()}

    def _both_budgets(self) -> dict[tuple[str, float], Monitor]:
        loose = {(name, self.loose_budget): m for name, m in monitors(self.loose_budget).items() if name in CONFIGURED}
        return loose | {(name, self.budget): monitor for name, monitor in monitors(self.budget).items()}

    def _chunks(self, scenario: Scenario, duration: float, fault: Fault, count: int) -> Iterator[list[Run]]:
        faults = sum(map(len, SIZES.values())) + len(SIZES["ramp"])
        total = 2 * self.hours * HOUR + faults * self.runs * (ONSET + HORIZON)
        first = self.seed * 1_000_000 + (500_000 if fault.kind == "none" else 0)
        for start in range(0, count, CHUNK):
            seeds = range(first + start, first + min(start + CHUNK, count))
            yield scenario.runs(duration, fault, seeds)
            self._done += len(seeds) * duration / total
            self.progress(min(self._done, 1.0))

    def false_alarms(self, scenario: Scenario, compared: dict[tuple[str, float], Monitor], title: str) -> Sheet:
        voyages = math.ceil(self.hours * HOUR / VOYAGE)
        hours, counts = voyages * VOYAGE / HOUR, dict.fromkeys(compared, 0)
        for runs in self._chunks(scenario, VOYAGE, Fault(), voyages):
            for key, monitor in compared.items():
                counts[key] += sum(map(len, monitor(runs)))
        rows = []
        for (name, budget), count in counts.items():
            low, high = trials.rate_interval(count, hours)
            row = {"monitor": name, "budget": budget if name.startswith(tuple(CONFIGURED)) else None, "alarms": count}
            rows.append(row | {"per_hour": count / hours, "low": low, "high": high})
        return Sheet(title, rows, [f"{hours:g} hours in {voyages} voyages, with 95% intervals."])

    def detection(
        self, scenario: Scenario, compared: dict[str, Monitor], kind: FaultKind, sizes: list[float], title: str
    ) -> Sheet:
        rows: list[dict[str, Any]] = []
        for size in sizes:
            times: dict[str, list[list[float]]] = {name: [] for name in compared}
            for runs in self._chunks(scenario, ONSET + HORIZON, Fault(kind, size, ONSET), self.runs):
                for name, monitor in compared.items():
                    times[name] += monitor(runs)
            for name, alarms in times.items():
                delays = [min(run, default=math.inf) - ONSET for run in alarms]
                clean = [delay for delay in delays if delay >= 0]
                rows.append({"size": size, "monitor": name, "runs": len(clean)} | trials.summarise(clean))
        notes = [
            f"Sizes in {UNITS[kind]}; budget {self.budget:g} an hour. Pd is within {HORIZON / HOUR:g} h, and the "
            "median delay in seconds, with 95% intervals. Runs that alarmed before the fault are left out."
        ]
        return Sheet(title, rows, notes, "size", [["pd"], ["delay"]], True, series="monitor")

    def hajiyev(self) -> Sheet:
        """M = 20, s = 9 and a fault at step 30. The paper does not say by how much the noise grows."""
        onset, rows = 29.5 * aircraft.DT, []
        seeds = range(self.seed * 1_000_000, self.seed * 1_000_000 + self.runs)
        for factor in (1.0, 2.0, 3.0, 5.0):
            runs = aircraft.SCENARIO.runs(130 * aircraft.DT, Fault("noise", factor, onset), seeds)
            for pfa in (0.05, 1e-6):
                for test in trials.WISHART:
                    delays = trials.exceedance_delays(aircraft.MODEL, runs, test, 20, pfa, onset)
                    steps = [delay // aircraft.DT if math.isfinite(delay) else delay for delay in delays]
                    rows.append({"factor": factor, "pfa": pfa, "test": test} | trials.summarise(steps))
        notes = [
            "Steps from step 30 to the first exceedance, and the share within 100 steps. A factor of 1 is no fault."
        ]
        return Sheet("Hajiyev's experiment at exact thresholds", rows, notes)
