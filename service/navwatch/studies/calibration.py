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

from navwatch.compiled import Array
from navwatch.monitor.checks import SENSOR_TESTS
from navwatch.monitor.planning.rules import Rules, merge
from navwatch.monitor.view import CalibrationStats, Deviation, Parameters
from navwatch.recordings.reading import Message

from .replay import Replay

WIDENINGS = 3  # the most; a wider scale also shrinks fewer outliers, so one may not be enough
_UNSCALED = ("limit", "whiteness", "low_variance", "flagged")  # tests whose thresholds no calibration moves

Runs = Sequence[Callable[[], Iterable[Message]]]  # each gives one run's messages, and is called once for each pass
ByNode = dict[str, CalibrationStats]


@dataclass
class SubjectFit:
    node: str
    subject: str
    group: str  # "sensors" or "sources"
    before: float  # the sigma_scale that the subject had
    samples: int = 0
    independent: float = 0.0  # how many of those are
    rms: float = math.nan  # of the subject's worst axis, in the filter's own sigmas
    correlation: float = 0.0  # between a source's neighbouring samples
    sigma_scale: float | None = None  # None if it could not be fitted
    peak: float = 0.0  # the highest ratio sustained in the healthy runs, with the new settings
    remark: str = ""
    levels: dict[str, list[float]] = field(default_factory=dict)  # factors on single thresholds, beyond the sigma_scale


@dataclass
class Calibration:
    parameters: Parameters
    fits: list[SubjectFit] = field(default_factory=list)
    hours: dict[str, float] = field(default_factory=dict)  # h; by node
    warnings: list[str] = field(default_factory=list)

    def nodes(self) -> dict[str, Any]:
        """The [nodes] table of a settings file."""
        nodes: dict[str, Any] = {}
        for e in self.fits:
            if e.sigma_scale is not None:
                entry: dict[str, Any] = {"sigma_scale": e.sigma_scale}
                if e.group == "sources" and e.independent >= self.parameters.fewest_samples:
                    entry["correlation"] = e.correlation
                if e.levels:
                    entry["levels"] = e.levels
                nodes.setdefault(e.node, {}).setdefault(e.group, {})[e.subject] = entry
        return nodes


class _Samples:
    """One subject's normalised values over all the runs."""

    def __init__(self, result: SubjectFit, width: int) -> None:
        self.result, self.width = result, width
        # For a sensor, a series for each rung, by its age. A source has only one.
        self.values: dict[float, array[float]] = defaultdict(lambda: array("d"))
        self.lives: set[tuple[int, float, float]] = set()  # the run, rung and birth of each reference sampled

    def add_deviation(self, deviation: Deviation, run: int) -> None:
        """Add a sensor's deviation. A rung's hardly moves while it has one anchor, so each anchor is sampled once."""
        life = run, deviation.rung, deviation.born
        if not (deviation.rung and life in self.lives) and np.isfinite(deviation.sigmas).all():
            self.values[deviation.rung].extend(deviation.sigmas)
            self.lives.add(life)

    def _widest(self, fewest: float) -> Array:
        """The series that scatters most, of those that are long enough to tell; or else the longest."""
        series = [np.array(values).reshape(-1, self.width) for values in self.values.values()]
        telling = [z for z in series if z.size >= fewest]
        longest = max(series, key=len, default=np.zeros((0, self.width)))
        return max(telling, key=lambda z: (z * z).mean(axis=0).max(), default=longest)

    def fit(self, parameters: Parameters) -> None:
        """Fit the upper confidence limits of the sigma, by the chi-square law, and of the correlation."""
        e, fewest = self.result, parameters.fewest_samples
        z = self._widest(fewest)
        z = z[:, ~np.isnan(z).all(axis=0)] if len(z) else z  # Channels that never came, and then samples that lack one.
        z = z[~np.isnan(z).any(axis=1)]
        e.samples = len(z)
        if len(z) < 3 or not z.any(axis=0).all():
            e.remark = "left as it was: no usable samples"
            return
        if e.group == "sources":
            limit = parameters.tail_sigmas * np.median(np.abs(z), axis=0) / special.ndtri(0.75)
            z = np.clip(z, -limit, limit) if limit.all() else z  # The monitor's windows shrink outliers too.
            rho = max(float(((z[1:] * z[:-1]).sum(axis=0) / (z * z).sum(axis=0)).max()), 0.0)
            e.independent = len(z) * (1 - rho**2) / (1 + rho**2)
            error = special.ndtri(parameters.confidence) * math.sqrt((1 - rho**2) / len(z))
            e.correlation = min(round(float(rho + error), 3), 0.999) if rho > error else 0.0
        else:  # Each axis of each reference is worth one sample, but a rung's references overlap by half.
            by_rung = Counter(rung for _, rung, _ in self.lives)
            e.independent = self.width * max(count / 2 if rung else count for rung, count in by_rung.items())
        e.rms = float(np.sqrt((z * z).mean(axis=0).max()))
        dof = max(e.independent, 1.0)
        if e.independent >= fewest:
            e.sigma_scale = _rounded_up(e.rms * math.sqrt(dof / special.chdtri(dof, parameters.confidence)))
        else:
            e.sigma_scale = _rounded_up(max(e.before, e.rms))
            e.correlation = 0.0  # An allowance from so few samples could blunt the windowed tests many times over.
            e.remark = f"too little data to fit it: {fewest:g} independent samples are needed"


def _rounded_up(scale: float) -> float:
    """To three digits, and within what a model may give."""
    scale = min(max(scale, 1e-6), 1e6)
    unit = 10.0 ** (math.floor(math.log10(scale)) - 2)
    return float(f"{math.ceil(scale / unit - 1e-9) * unit:.3g}")


class _Survey:
    """The first pass, which gathers each subject's samples."""

    def __init__(self, rules: Rules) -> None:
        self.rules = rules
        self.samples: dict[tuple[str, str], _Samples] = {}
        self.result = Calibration(rules.parameters)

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
            group, subject = "sensors" if test in SENSOR_TESTS else "sources", (model.sensors | model.sources)[name]
            width = len(model.sensors[name].states if group == "sensors" else model.sources[name].channels)
            if (node, name) not in self.samples:
                self.samples[node, name] = _Samples(SubjectFit(node, name, group, subject.sigma_scale), width)
            samples = self.samples[node, name]
            if samples.width != width:
                return
            if test == "cr2_rolling" or (test == "cr2" and "cr2_rolling" not in view.roles[name]):
                fixed, *rolling = view.deviations(name)
                for deviation in rolling if test == "cr2_rolling" else [fixed]:
                    samples.add_deviation(deviation, run)
            elif group == "sources" and last.get(f"{node}/{name}") != (innovation := view.sent(name)).number:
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


def _learn(runs: Runs, rules: Rules, fits: list[SubjectFit], earlier: ByNode) -> ByNode:
    """What each node learns from all the runs, at a sigma_scale of 1 and with the levels of an earlier pass."""
    nodes: dict[str, Any] = {}
    for e in fits:
        plain = {"sigma_scale": 1.0, "levels": earlier[e.node].levels(e.subject) if earlier else {}}
        plain |= {"correlation": 0.0} if e.group == "sources" else {}
        nodes.setdefault(e.node, {}).setdefault(e.group, {})[e.subject] = plain
    calibrating = dataclasses.replace(rules, nodes=merge(rules.nodes, nodes), calibrating=True)
    stats: ByNode = {}
    for run in runs:
        for name, node in Replay(calibrating).feed(run()).fleet.nodes.items():
            if node.model and name in stats:
                stats[name].add(node.calibration_stats())
            elif node.model:
                stats[name] = node.calibration_stats()
    return stats


def _add_levels(fits: list[SubjectFit], runs: Runs, rules: Rules) -> None:
    """Narrow each scale as far as the runs support, and give levels where the filter is not consistent.

    Peaks depend on how outliers are shrunk and channels weighted, so those are learnt in a pass before.
    """
    first = _learn(runs, rules, fits, {})
    inconsistent = {e.node for e in fits if e.group == "sources" and first[e.node].is_inconsistent(e.subject)}
    second = _learn(runs, rules, fits, first)
    for e in fits:
        if e.sigma_scale is None:
            continue
        stats, fitted = second[e.node], e.sigma_scale
        e.sigma_scale = _rounded_up(math.sqrt(stats.narrowed(e.subject, fitted**2, e.before**2)))
        if e.sigma_scale > 1.01 * fitted:
            e.remark = "narrowed less than its scatter would allow, since the runs are short"
        if e.node in inconsistent or stats.is_inconsistent(e.subject):
            for key, levels in stats.levels(e.subject, max(e.before, 1.0) ** 2).items():
                e.levels[key] = [_rounded_up(level / e.sigma_scale**2) for level in levels]


def calibrate(runs: Runs, rules: Rules) -> Calibration:
    """Fit every subject, then widen any that the runs themselves would keep from clearing an alarm."""
    survey = _Survey(rules)
    for number, run in enumerate(runs):
        survey.take(number, run())
    result, quiet = survey.result, rules.detection.clear_ratio
    for samples in survey.samples.values():
        samples.fit(rules.parameters)
        result.fits.append(samples.result)
    _add_levels(result.fits, runs, rules)
    for attempt in range(WIDENINGS + 1):
        peaks = _peaks(runs, dataclasses.replace(rules, nodes=merge(rules.nodes, result.nodes())))
        for e in result.fits:
            e.peak = peaks.get((e.node, e.subject), 0.0)
        tight = [e for e in result.fits if e.sigma_scale and e.peak > quiet]
        if not tight or attempt == WIDENINGS:
            break
        for e in tight:
            e.sigma_scale = _rounded_up((e.sigma_scale or 1) * math.sqrt(e.peak / quiet))
            e.remark = "widened, since the runs came closer to an alarm than their scatter predicts"
    result.warnings += _cautions(result, rules.detection.false_alarms_per_hour)
    return result


def _cautions(result: Calibration, budget: float) -> list[str]:
    """What the runs cannot show. By the rule of three, h quiet hours bound the rate at 3 / h, with 95% confidence."""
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
        for e in result.fits
        if e.sigma_scale and ((e.sigma_scale / e.before) ** 2 > result.parameters.reported_factor or e.peak > 1)
    ]
