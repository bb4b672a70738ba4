"""Settings fitted to healthy runs, for filters whose covariances are too large, too small, or hide correlation.

The first pass measures each subject's scatter against what its filter claims, and takes the upper 95% limit. The
second replays the runs with those scales, and widens any that leave too little room: real tails are not normal.
"""

import dataclasses
import math
from array import array
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from navwatch.monitor.catalogue import SENSOR_TESTS
from navwatch.monitor.kernels import records as r
from navwatch.monitor.models import Rules, merge
from navwatch.monitor.state import State
from navwatch.recordings.reading import Message
from navwatch.stats import cr2
from navwatch.stats.jit import Array

from .replay import Replay

CONFIDENCE = 0.95
FEWEST = {"sensors": 6, "sources": 50}
"""Independent samples below which a scale is not lowered."""
HEADROOM = {"sensors": 0.5, "sources": 0.8}
"""The highest ratio that the healthy runs may sustain. Sensors get more room, since their samples are so few."""
SUSPECT = 3.0
_UNSCALED = ("limit", "whiteness", "low_variance")

Runs = Sequence[Callable[[], Iterable[Message]]]
"""Each gives one run's messages, and is called once for each pass."""


@dataclass
class Evidence:
    node: str
    subject: str
    group: str
    before: float
    """The sigma_scale that the subject had."""
    samples: int = 0
    independent: float = 0.0
    rms: float = math.nan
    """Of the subject's worst axis, in the filter's own sigmas."""
    correlation: float = 0.0
    sigma_scale: float | None = None
    peak: float = 0.0
    """The highest ratio sustained in the healthy runs, with the new settings."""
    remark: str = ""


@dataclass
class Calibration:
    evidence: list[Evidence] = field(default_factory=list)
    hours: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def nodes(self) -> dict[str, Any]:
        """The [nodes] table of a settings file."""
        nodes: dict[str, Any] = {}
        for e in self.evidence:
            if e.sigma_scale is not None:
                entry = {"sigma_scale": e.sigma_scale}
                if e.group == "sources" and e.independent >= FEWEST[e.group]:
                    entry["correlation"] = e.correlation
                nodes.setdefault(e.node, {}).setdefault(e.group, {})[e.subject] = entry
        return nodes


class _Samples:
    """One subject's normalised values over all the runs."""

    def __init__(self, evidence: Evidence, width: int) -> None:
        self.evidence, self.width = evidence, width
        self.values = array("d")
        self.stretches: set[tuple[int, float]] = set()
        """For a sensor: the run and start of each reference's life that was sampled."""

    def add_source(self, state: State, name: str) -> None:
        L = state.array(name, "L").reshape(self.width, self.width)
        self.values.extend(np.linalg.solve(L, state.array(name, "d")))

    def add_sensor(self, state: State, name: str, which: int, run: int) -> None:
        x, P1, mean, P2 = state.reference(name, which)
        first, second = P1.diagonal(), P2.diagonal()
        if (second > cr2.MU_FLOOR * first).all():
            self.values.extend((x - mean) / np.sqrt(second - first))
            self.stretches.add((run, float(state.subject(name)["anchor_t"][which])))

    def fit(self) -> None:
        e = self.evidence
        z = np.array(self.values).reshape(-1, self.width)
        e.samples = len(z)
        if len(z) < 3 or not z.any(axis=0).all():
            e.remark = "left as it was: no usable samples"
            return
        if e.group == "sources":
            z = _without_outliers(z)
            rho = max(float(((z[1:] * z[:-1]).sum(axis=0) / (z * z).sum(axis=0)).max()), 0.0)
            e.independent = len(z) * (1 - rho**2) / (1 + rho**2)
            error = math.sqrt((1 - rho**2) / len(z))
            e.correlation = min(round(rho + 1.645 * error, 3), 0.995) if rho > 2 * error else 0.0
        else:  # The estimate moves so slowly that each axis of each reference is worth one sample.
            e.independent = len(self.stretches) * self.width
        e.rms = float(np.sqrt((z * z).mean(axis=0).max()))
        dof = max(e.independent, 1.0)
        if e.independent >= FEWEST[e.group]:
            e.sigma_scale = _rounded_up(e.rms * math.sqrt(dof / special.chdtri(dof, CONFIDENCE)))
        else:
            e.sigma_scale = _rounded_up(max(e.before, e.rms))
            e.correlation = 0.0  # An allowance from so few samples could blunt the windowed tests many times over.
            e.remark = f"too little data to fit it: {FEWEST[e.group]} independent samples are needed"


def _without_outliers(z: Array) -> Array:
    """Lone wild samples are clipped, as the monitor's windows clip them."""
    limit = 8 * np.quantile(np.abs(z), 0.9, axis=0) / 1.645
    return np.clip(z, -limit, limit) if limit.all() else z


def _rounded_up(scale: float) -> float:
    scale = min(max(scale, 1e-6), 1e6)
    unit = 10.0 ** (math.floor(math.log10(scale)) - 2)
    return float(f"{math.ceil(scale / unit - 1e-9) * unit:.3g}")


class _Survey:
    """The first pass."""

    def __init__(self, rules: Rules) -> None:
        self.rules = rules
        self.samples: dict[tuple[str, str], _Samples] = {}
        self.result = Calibration()

    def take(self, run: int, messages: Iterable[Message]) -> None:
        last: dict[str, float] = {}

        def observe(check: dict[str, Any]) -> None:
            node, name, test, t = check["node"], check["subject"], check["test"], check["t"]
            state = replay.fleet.nodes[node].state
            assert state
            model, record = state.plan.model, state.subject(name)
            if 0 < (elapsed := t - last.get(node, t)) <= state.stale_after(state.node["period"]):
                self.result.hours[node] = self.result.hours.get(node, 0.0) + elapsed / 3600
            last[node] = t
            if test in _UNSCALED:
                return
            group, subject = (
                ("sensors", model.sensors[name]) if test in SENSOR_TESTS else ("sources", model.sources[name])
            )
            if (node, name) not in self.samples:
                self.samples[node, name] = _Samples(Evidence(node, name, group, subject.sigma_scale), int(record["n"]))
            samples = self.samples[node, name]
            if samples.width != record["n"]:
                return
            if test == "cr2_rolling" or (test == "cr2" and (name, "cr2_rolling") not in state.plan.places):
                for which in (1, 2) if test == "cr2_rolling" else (r.FIXED,):
                    samples.add_sensor(state, name, which, run)
            elif group == "sources" and last.get(f"{node}/{name}") != record["count"]:
                last[f"{node}/{name}"] = record["count"]
                samples.add_source(state, name)

        replay = Replay(self.rules, observe)
        replay.feed(messages).insist_on_checks(f"run {run + 1}")
        self.result.warnings += replay.problems


def _peaks(runs: Runs, rules: Rules) -> dict[tuple[str, str], float]:
    """The highest ratio that each subject's alarming tests held for enough checks running to raise an alarm."""
    peaks: dict[tuple[str, str], float] = {}
    recent: dict[tuple[str, str, str], list[float]] = {}

    def observe(check: dict[str, Any]) -> None:
        node, name, test = check["node"], check["subject"], check["test"]
        state = replay.fleet.nodes[node].state
        if state and test not in _UNSCALED and state.tests["role"][state.plan.places[name, test]] == r.ALARM:
            ratios = recent.setdefault((node, name, test), [0.0] * rules.detection.confirm)
            ratios[:] = [*ratios[1:], check["statistic"] / check["threshold"]]
            peaks[node, name] = max(peaks.get((node, name), 0.0), min(ratios))

    for run in runs:
        recent.clear()
        replay = Replay(rules, observe)
        replay.feed(run())
    return peaks


def calibrate(runs: Runs, rules: Rules) -> Calibration:
    survey = _Survey(rules)
    for number, run in enumerate(runs):
        survey.take(number, run())
    result = survey.result
    for samples in survey.samples.values():
        samples.fit()
        result.evidence.append(samples.evidence)
    for attempt in range(4):  # A wider scale also shrinks fewer outliers, so one widening may not be enough.
        peaks = _peaks(runs, dataclasses.replace(rules, nodes=merge(rules.nodes, result.nodes())))
        tight = []
        for e in result.evidence:
            e.peak = peaks.get((e.node, e.subject), 0.0)
            tight += [e] if e.sigma_scale and e.peak > HEADROOM[e.group] else []
        if not tight or attempt == 3:
            break
        for e in tight:
            e.sigma_scale = _rounded_up((e.sigma_scale or 1) * math.sqrt(1.02 * e.peak / HEADROOM[e.group]))
            e.remark = "widened, since the runs came closer to an alarm than their scatter predicts"
    result.warnings += _cautions(result, rules.detection.false_alarms_per_hour)
    return result


def _cautions(result: Calibration, budget: float) -> list[str]:
    cautions = [
        f"{node}: too little data to confirm {budget:g} false alarms an hour. {hours:.3g} quiet hours show only that "
        f"the rate is below {3 / hours:.3g} an hour; that budget needs {3 / budget:.4g} hours. Beyond the data, "
        "the thresholds rest on the normal distribution."
        for node, hours in result.hours.items()
        if hours * budget < 3
    ]
    return cautions + [
        f"{e.node}/{e.subject} needed a scale of {e.sigma_scale:g}. Either its filter is very optimistic or a run "
        "was not healthy; a fault calibrated in is a fault that will not be seen."
        for e in result.evidence
        if e.sigma_scale and (e.sigma_scale > SUSPECT * e.before or e.peak > 1)
    ]
