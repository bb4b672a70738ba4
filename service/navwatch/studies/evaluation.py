"""The seeded evaluation: navwatch beside simpler monitors, on the simulated ship and aircraft."""

import functools
import math
from collections import defaultdict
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

from . import calibration, culprits, trials

ONSETS = 4 * HOUR, 8 * HOUR  # s; the span in which faults begin
HORIZON = 4 * HOUR  # s after the onset; a later alarm is a miss
VOYAGE = 10 * HOUR  # s; the length of a healthy run
SIZES: dict[FaultKind, list[float]] = {
    "ramp": [0.005, 0.01, 0.02, 0.05, 0.1, 0.3, 1.0],
    "step": [0.015, 0.02, 0.04, 0.08, 0.2, 1.0, 5.0],
    "noise": [1.5, 2.0, 3.0, 6.0],
    "outliers": [6.0, 20.0],
}
UNITS = {"ramp": "deg/h each hour", "step": "deg/h", "noise": "factor on sigma", "outliers": "sigmas"}
# The statistical monitors, by the tests that alarm in each. Each has the whole budget.
CONFIGURED = {"navwatch": (), "windowed chi-square": ("regional_chi2",), "CR2, no rolling": ("cr2",)}
RUNS_PER_CHUNK = 25  # that are simulated together
FAULTY = {"ramp": "gyro1", "step": "gyro1", "noise": "speed_log", "outliers": "speed_log"}
MATCHED_SIGMAS = 4.5  # the matched filter's threshold
BARE = culprits.without_matrices(sins.MODEL)  # a consistent filter's alarms are the same without them, and faster

Raised = list[tuple[float, str]]  # the time and subject of each of a run's alarms
Detector = Callable[[list[Run]], list[Raised]]


def _rising(run: Run, flagged: dict[str, Any]) -> Raised:
    return [(t, name) for name, on in flagged.items() for t in run.t[on & ~np.append(False, on[:-1])].tolist()]


def _gate(runs: list[Run]) -> list[Raised]:
    """A baseline that alarms on any one innovation beyond five sigma."""

    def flagged(run: Run, source: str) -> Any:
        d, S = run.columns[source, "d"], run.columns[source, "S"]
        return (d * d > 25 * np.diagonal(S, axis1=1, axis2=2)).any(axis=1)

    return [_rising(run, {name: flagged(run, name) for name, field in run.columns if field == "d"}) for run in runs]


def _bias_rule(runs: list[Run]) -> list[Raised]:
    """PX4's |bias| > 0.75 limit + 3 sigma. The limit is 1.5 turn-on sigmas, the proportion of PX4's defaults."""
    system = sins.system()
    gyros = {name: system.indices(sensor["states"]) for name, sensor in system.model["sensors"].items()}
    limit = 0.75 * 1.5 * np.sqrt(np.diag(system.P0)) + 3 * np.sqrt(np.diagonal(runs[0].columns["", "P"], 0, 1, 2))
    over = [abs(run.columns["", "x"]) > limit for run in runs]
    return [
        _rising(run, {k: on[:, i].any(axis=1) for k, i in gyros.items()}) for run, on in zip(runs, over, strict=True)
    ]


def _matched_filter(runs: list[Run], faults: list[Fault]) -> list[Raised]:
    """The best that any monitor could do: a filter that is told the fault's shape and onset, and has no noise."""
    t = runs[0].t
    return [
        [(t[k], "gyro1") for k in np.flatnonzero(b >= MATCHED_SIGMAS)[:1]] for b in sins.matched_sigmas(faults, len(t))
    ]


def _configured(budget: float, tests: tuple[str, ...], nodes: dict[str, Any] | None = None) -> Detector:
    detection = Detection(false_alarms_per_hour=budget, tests=trials.only(*tests) if tests else {})
    rules = Rules(detection, nodes=nodes or {})
    return lambda runs: [
        [(a.t or 0.0, a.subject) for a in events if a.active] for events in trials.alarms(BARE, runs, rules)
    ]


def _summarise(raised: list[Raised], faults: list[Fault]) -> dict[str, Any]:
    """Pd and delay, for the first alarm and for the faulty subject's own, over the runs quiet until their fault."""
    first, own = [], []
    for alarms, fault in zip(raised, faults, strict=True):
        delays = sorted((t - fault.onset, subject) for t, subject in alarms if t <= fault.onset + HORIZON)
        if not delays or delays[0][0] >= 0:
            first.append(delays[0][0] if delays else math.inf)
            own.append([delay for delay, subject in delays if subject == FAULTY[fault.kind]])
    theirs = trials.summarise([min(delays, default=math.inf) for delays in own])
    theirs["alarms"] = sum(map(len, own)) / max(len(own), 1)
    return {"runs": len(first)} | trials.summarise(first) | {f"own_{key}": value for key, value in theirs.items()}


def monitors(budget: float) -> dict[str, Detector]:
    configured = {name: _configured(budget, tests) for name, tests in CONFIGURED.items()}
    return configured | {"5-sigma gate": _gate, "PX4 bias rule": _bias_rule}


@dataclass
class Evaluation:
    seed: int = 0
    runs: int = 100  # for each size of fault
    hours: float = 1000.0  # of healthy running, to count false alarms
    budget: float = 1e-3  # false alarms an hour
    loose_budget: float = 1.0  # a second one, at which there are enough to count
    progress: trials.Progress = lambda _: None
    _done: float = 0.0  # the share of the work

    def sheets(self) -> dict[str, Sheet]:
        sheets = {"false-alarms": self.false_alarms(sins.FULL, self._both_budgets(), "False alarms, healthy ship")}
        for kind, sizes in SIZES.items():
            sheets[kind] = self.detection(sins.FULL, monitors(self.budget), kind, sizes, f"Detection of {kind}")
        # Calibration is on voyages of its own, never on those that it is judged by.
        healthy = sins.REDUCED.runs(VOYAGE, Fault(), [10**9 + self.seed * 10 + i for i in range(10)])
        rules = Rules(Detection(false_alarms_per_hour=self.budget))
        fitted = calibration.calibrate([functools.partial(trials.messages, BARE, run) for run in healthy], rules)
        reduced = monitors(self.budget) | {"navwatch, calibrated": _configured(self.budget, (), fitted.nodes())}
        at_budget = {(name, self.budget): monitor for name, monitor in reduced.items()}
        ship, title = sins.REDUCED, "reduced-order filter"
        sheets["reduced-false-alarms"] = self.false_alarms(ship, at_budget, f"False alarms, {title}")
        sheets["reduced-ramp"] = self.detection(ship, reduced, "ramp", SIZES["ramp"], f"Ramps, {title}")
        return sheets | self.culprits() | {"hajiyev": self.hajiyev()}

    def _both_budgets(self) -> dict[tuple[str, float], Detector]:
        loose = {(name, self.loose_budget): m for name, m in monitors(self.loose_budget).items() if name in CONFIGURED}
        return loose | {(name, self.budget): monitor for name, monitor in monitors(self.budget).items()}

    def _chunks(
        self, scenario: Scenario, duration: float, faults: list[Fault]
    ) -> Iterator[tuple[list[Run], list[Fault]]]:
        sizes = sum(map(len, SIZES.values())) + len(SIZES["ramp"]) + 2
        total = 2 * self.hours * HOUR + sizes * self.runs * (ONSETS[1] + HORIZON)
        first = self.seed * 1_000_000 + (500_000 if faults[0].kind == "none" else 0)
        for start in range(0, len(faults), RUNS_PER_CHUNK):
            some = faults[start : start + RUNS_PER_CHUNK]
            yield scenario.runs(duration, some, range(first + start, first + start + len(some))), some
            self._done += len(some) * duration / total
            self.progress(min(self._done, 1.0))

    def false_alarms(self, scenario: Scenario, compared: dict[tuple[str, float], Detector], title: str) -> Sheet:
        voyages = math.ceil(self.hours * HOUR / VOYAGE)
        hours, counts = voyages * VOYAGE / HOUR, dict.fromkeys(compared, 0)
        for runs, _ in self._chunks(scenario, VOYAGE, [Fault()] * voyages):
            for key, monitor in compared.items():
                counts[key] += sum(map(len, monitor(runs)))
        rows = []
        for (name, budget), count in counts.items():
            low, high = trials.rate_interval(count, hours)
            row = {"monitor": name, "budget": budget if name.startswith(tuple(CONFIGURED)) else None, "alarms": count}
            rows.append(row | {"per_hour": count / hours, "low": low, "high": high})
        return Sheet(title, rows, [f"{hours:g} hours in {voyages} voyages, with 95% intervals."])

    def detection(
        self, scenario: Scenario, compared: dict[str, Detector], kind: FaultKind, sizes: list[float], title: str
    ) -> Sheet:
        rows: list[dict[str, Any]] = []
        onsets = np.random.default_rng(self.seed).uniform(*ONSETS, self.runs).tolist()
        for size in sizes:
            faults = [Fault(kind, size, onset) for onset in onsets]
            raised: dict[str, list[Raised]] = defaultdict(list)
            for runs, some in self._chunks(scenario, ONSETS[1] + HORIZON, faults):
                for name, monitor in compared.items():
                    raised[name] += monitor(runs)
                if scenario is sins.FULL and FAULTY[kind] == "gyro1":
                    raised["matched filter"] += _matched_filter(runs, some)
            rows += [{"size": size, "monitor": name} | _summarise(alarms, faults) for name, alarms in raised.items()]
        notes = [
            f"Sizes in {UNITS[kind]}; budget {self.budget:g} an hour; onsets at random from {ONSETS[0] / HOUR:g} to "
            f"{ONSETS[1] / HOUR:g} h. Pd is within {HORIZON / HOUR:g} h, and the median delay in seconds, with 95% "
            f"intervals: for the first alarm of any kind, and then for {FAULTY[kind]}'s own, with their mean number. "
            "Runs that alarmed before the fault are left out."
        ]
        return Sheet(title, rows, notes, "size", [["own_pd"], ["own_delay"], ["delay"]], True, series="monitor")

    def culprits(self) -> dict[str, Sheet]:
        """Steps and ramps in each gyro and each aid, with the ship's matrices and without."""
        faults = culprits.faults(math.ceil(self.runs / 4), ONSETS, np.random.default_rng(self.seed))
        rules, models = Rules(Detection(false_alarms_per_hour=self.budget)), {"": sins.MODEL, "-no-matrices": BARE}
        _plans = [rules.plan("trial", model) for model in models.values()]  # Held here, each is made once.
        outcomes: dict[str, list[culprits.Outcome]] = {name: [] for name in models}
        for runs, some in self._chunks(sins.FULL, ONSETS[1] + HORIZON, faults):
            for run, fault in zip(runs, some, strict=True):
                for name, model in models.items():
                    outcomes[name].append(culprits.outcome(model, run, fault, HORIZON, rules))
        titles = {"": "True against named culprits", "-no-matrices": "The same, with the matrices withheld"}
        return {f"culprits{name}": culprits.sheet(titles[name], outcomes[name], HORIZON) for name in models}

    def hajiyev(self) -> Sheet:
        """Hajiyev's experiment: M = 20, s = 9, a fault at step 30. The paper does not say how much the noise grows."""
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
