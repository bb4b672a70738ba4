"""Settings fitted to healthy runs, for filters whose covariances are too large, too small, or hide correlation.

The first pass measures each subject's scatter against what its filter claims, and takes the upper 95% limit. Where
the filter is not consistent, the monitor then learns each threshold as it would in service, but from all of the runs.
The last pass replays them with these settings, and widens any that leave too little room. A threshold is narrowed
only as far as the length of the runs supports.
"""

import dataclasses
import math
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from navwatch.compiled.jit import Array
from navwatch.monitor.checks import SENSOR_TESTS
from navwatch.monitor.planning.rules import Rules, merge
from navwatch.monitor.view import CalibrationStats, Deviation, narrowed
from navwatch.recordings.reading import Message

from .replay import Replay

CONFIDENCE = 0.95
FEWEST = {"sensors": 6, "sources": 50}
"""Independent samples below which a scale is not lowered."""
HEADROOM = {"sensors": 0.5, "sources": 0.8}
"""The highest ratio that the healthy runs may sustain. Sensors get more room, since their samples are so few."""
SUSPECT = 3.0
_UNSCALED = ("limit", "whiteness", "low_variance", "flagged")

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
    levels: dict[str, list[float]] = field(default_factory=dict)
    """Factors on single thresholds, beyond the sigma_scale."""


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
                entry: dict[str, Any] = {"sigma_scale": e.sigma_scale}
                if e.group == "sources" and e.independent >= FEWEST[e.group]:
                    entry["correlation"] = e.correlation
                if e.levels:
                    entry["levels"] = e.levels
                nodes.setdefault(e.node, {}).setdefault(e.group, {})[e.subject] = entry
        return nodes


class _Samples:
    """One subject's normalised values over all the runs."""

    def __init__(self, evidence: Evidence, width: int) -> None:
        self.evidence, self.width = evidence, width
        self.values: dict[float, array[float]] = defaultdict(lambda: array("d"))
        """For a sensor, by the age of the rung. A source has only the one series."""
        self.lives: set[tuple[int, float, float]] = set()
        """For a sensor: the run, rung and birth of each reference that was sampled."""

    def add_deviation(self, deviation: Deviation, run: int) -> None:
        """A rung's estimate hardly moves while it has one anchor, so that is sampled once. `cr2` has no other."""
        life = run, deviation.rung, deviation.born
        if not (deviation.rung and life in self.lives) and np.isfinite(deviation.sigmas).all():
            self.values[deviation.rung].extend(deviation.sigmas)
            self.lives.add(life)

    def _widest(self) -> Array:
        """The series that scatters most, of those that are long enough to tell; or else the longest."""
        series = [np.array(values).reshape(-1, self.width) for values in self.values.values()]
        telling = [z for z in series if z.size >= 2 * FEWEST["sensors"]]
        longest = max(series, key=len, default=np.zeros((0, self.width)))
        return max(telling, key=lambda z: (z * z).mean(axis=0).max(), default=longest)

    def fit(self) -> None:
        e = self.evidence
        z = self._widest()
        z = z[:, ~np.isnan(z).all(axis=0)] if len(z) else z  # Channels that never came, and then samples that lack one.
        z = z[~np.isnan(z).any(axis=1)]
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
        else:  # Each axis of each reference is worth one sample, but a rung's references overlap by half.
            by_rung = Counter(rung for _, rung, _ in self.lives)
            e.independent = self.width * max(count / 2 if rung else count for rung, count in by_rung.items())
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
            view = replay.fleet.nodes[node]
            model = view.model
            assert model
            if 0 < (elapsed := t - last.get(node, t)) <= view.stale_after:
                self.result.hours[node] = self.result.hours.get(node, 0.0) + elapsed / 3600
            last[node] = t
            if test in (*_UNSCALED, "signature"):
                return
            group, subject = (
                ("sensors", model.sensors[name]) if test in SENSOR_TESTS else ("sources", model.sources[name])
            )
            width = len(model.sensors[name].states if group == "sensors" else model.sources[name].channels)
            if (node, name) not in self.samples:
                self.samples[node, name] = _Samples(Evidence(node, name, group, subject.sigma_scale), width)
            samples = self.samples[node, name]
            if samples.width != width:
                return
            if test == "cr2_rolling" or (test == "cr2" and "cr2_rolling" not in view.roles[name]):
                fixed, *rolling = view.deviations(name)
                for deviation in rolling if test == "cr2_rolling" else [fixed]:
                    samples.add_deviation(deviation, run)
            elif group == "sources" and last.get(f"{node}/{name}") != (innovation := view.innovation(name)).number:
                last[f"{node}/{name}"] = innovation.number
                samples.values[0].extend(innovation.z)

        replay = Replay(self.rules, observe)
        replay.feed(messages).raise_if_untested(f"run {run + 1}")
        self.result.warnings += replay.problems


def _peaks(runs: Runs, rules: Rules) -> dict[tuple[str, str], float]:
    """The highest ratio that each subject's alarming tests held for enough checks running to raise an alarm."""
    peaks: dict[tuple[str, str], float] = {}
    recent: dict[tuple[str, str, str], list[float]] = {}

    def observe(check: dict[str, Any]) -> None:
        node, name, test = check["node"], check["subject"], check["test"]
        if test not in _UNSCALED and replay.fleet.nodes[node].roles[name][test] == "alarm":
            ratios = recent.setdefault((node, name, test), [0.0] * rules.detection.confirm)
            ratios[:] = [*ratios[1:], check["statistic"] / check["threshold"]]
            peaks[node, name] = max(peaks.get((node, name), 0.0), min(ratios))

    for run in runs:
        recent.clear()
        replay = Replay(rules, observe)
        replay.feed(run())
    return peaks


def _calibration_stats(runs: Runs, rules: Rules, settings: dict[str, Any]) -> dict[str, CalibrationStats]:
    calibrating = dataclasses.replace(rules, nodes=merge(rules.nodes, settings), calibrating=True)
    calibration_stats: dict[str, CalibrationStats] = {}
    for run in runs:
        for name, node in Replay(calibrating).feed(run()).fleet.nodes.items():
            if node.model and name in calibration_stats:
                calibration_stats[name].add(node.calibration_stats())
            elif node.model:
                calibration_stats[name] = node.calibration_stats()
    return calibration_stats


def _add_levels(result: Calibration, runs: Runs, rules: Rules) -> None:
    """Peaks depend on how outliers are shrunk and channels weighted, so those are learnt in a pass before."""

    def unscaled(levels: Callable[[Evidence], dict[str, list[float]]]) -> dict[str, Any]:
        nodes: dict[str, Any] = {}
        for e in result.evidence:
            plain = {"sigma_scale": 1.0, "levels": levels(e)} | ({"correlation": 0.0} if e.group == "sources" else {})
            nodes.setdefault(e.node, {}).setdefault(e.group, {})[e.subject] = plain
        return nodes

    first = _calibration_stats(runs, rules, unscaled(lambda _: {}))
    inconsistent = {
        e.node for e in result.evidence if e.group == "sources" and first[e.node].is_inconsistent(e.subject)
    }
    second = (
        _calibration_stats(runs, rules, unscaled(lambda e: first[e.node].levels(e.subject))) if result.evidence else {}
    )
    for e in result.evidence:
        if e.sigma_scale is None:
            continue
        calibration_stats, fitted = second[e.node], e.sigma_scale
        evidence = calibration_stats.evidence(e.subject)
        e.sigma_scale = _rounded_up(e.before * math.sqrt(narrowed((fitted / e.before) ** 2, evidence, False)))
        if e.sigma_scale > 1.01 * fitted:
            e.remark = "narrowed less than its scatter would allow, since the runs are short"
        if e.node in inconsistent or calibration_stats.is_inconsistent(e.subject):
            # The lessons narrow from the filter's claim. A scale that the model gave gives way as slowly.
            kept = e.before**2 * narrowed(0.0, evidence, False) if e.before > 1 else 0.0
            for key, levels in calibration_stats.levels(e.subject).items():
                e.levels[key] = [_rounded_up(max(level, kept) / e.sigma_scale**2) for level in levels]


def calibrate(runs: Runs, rules: Rules) -> Calibration:
    survey = _Survey(rules)
    for number, run in enumerate(runs):
        survey.take(number, run())
    result = survey.result
    for samples in survey.samples.values():
        samples.fit()
        result.evidence.append(samples.evidence)
    _add_levels(result, runs, rules)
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
