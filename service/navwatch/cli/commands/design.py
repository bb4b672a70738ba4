from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

from navwatch import settings
from navwatch.cli import common
from navwatch.cli.overwriting import protect_inputs, protect_other_kinds
from navwatch.cli.sheets import POSITIVE, PROBABILITY, ListOf, Number, shown
from navwatch.errors import InputError, suggest
from navwatch.monitor.checks import SENSOR_TESTS, SOURCE_TESTS, UNBUDGETED, ladder
from navwatch.monitor.planning.budget import allot, anchor_period
from navwatch.monitor.planning.config import Detection
from navwatch.report.sheet import Sheet
from navwatch.sim import sins
from navwatch.sim.scenario import Fault, FaultKind
from navwatch.sim.system import System
from navwatch.studies.design import intervals, rungs, systems, thresholds, voyage, windows
from navwatch_protocol.model import Model

_WINDOW = click.IntRange(2, 1000)
_TESTS = [test for test in SENSOR_TESTS | SOURCE_TESTS if test not in UNBUDGETED]
_channels = click.option("--channels", type=click.IntRange(1, 64), default=9, help="The source's channels.")
_duration = click.option("--duration", type=POSITIVE, default=28800.0, help="Seconds from the start.")
_points = click.option("--points", type=click.IntRange(2, 10_000), default=25, help="Rows to show.")
_pfa = click.option("--pfa", type=PROBABILITY, help="Per check. By default, the test's share of the hourly budget.")


@click.group(context_settings={"show_default": True})
def command() -> None:
    """Choose thresholds and predict detection performance.

    SYSTEM is `sins`, the built-in ship, or a file that describes a linear filter (see docs/design.md).
    """


_fault_options = common.stacked(
    _duration,
    click.option("--sensor", help="Take this sensor's states. By default, the first sensor's."),
    click.option("--states", type=ListOf(click.STRING), help="One to three states; the first is faulty."),
    click.option("--fault", type=click.Choice(["step", "ramp"]), default="step"),
    click.option("--size", type=Number(), help="In the state's units; for a ramp, those each second."),
    click.option("--onset", type=Number(0), help="Seconds. By default, half the duration."),
    click.option("--anchor", type=POSITIVE, help="Show one reference that starts at this time."),
)


class _Case(NamedTuple):
    """One fault in one system, as the options give it."""

    system: System
    view: voyage.ExpectedCovariances
    fault: Fault
    note: str  # the same in words, for the sheet


def _case(
    name: str,
    duration: float,
    sensor: str | None,
    states: list[str] | None,
    fault: FaultKind,
    size: float | None,
    onset: float | None,
    anchor: float | None,
) -> _Case:
    system = systems.load(name)
    states = systems.choose_states(system, sensor, states or [])
    if size is None and name != "sins":
        raise click.UsageError("give the fault's --size")
    size = sins.in_si(Fault(fault, sins.FULL.sizes[fault])).size if size is None else size
    chosen = Fault(fault, size, duration / 2 if onset is None else onset)
    reference = f"anchored at {anchor:g} s" if anchor else "from the prior"
    note = f"A {fault} of {size:.4g} in {states[0]} at {chosen.onset:g} s. "
    note += f"States {', '.join(states)}; one reference {reference}."
    return _Case(system, voyage.expected_covariances(system, states, duration, chosen, anchor), chosen, note)


def _shares(system: System, config: tuple[Path, ...], pfa: float | None) -> dict[str, float]:
    allotted = allot(Model.model_validate(system.model), settings.load(config).detection)
    return {name: pfa or allotted[name]["cr2"].pfa for name in system.model["sensors"]}


def _rung_levels(system: System, name: str | None, config: tuple[Path, ...], pfa: float | None) -> dict[float, float]:
    """The Pfa of each of a sensor's rungs, by its age."""
    model, detection = Model.model_validate(system.model), settings.load(config, {"detection.pfa": pfa}).detection
    name = name or next(iter(model.sensors))
    sensor, allotment = model.sensors[name], allot(model, detection)[name]["cr2_rolling"]
    return ladder.levels(sensor, model.rate, anchor_period(sensor, detection), allotment)


@command.command("thresholds")
@click.argument("tests", nargs=-1)
@click.option("--pfa", type=ListOf(PROBABILITY), default="1e-3,1e-6,1e-9", help="Per check.")
@_channels
@click.option("--window", type=_WINDOW, default=20)
@click.option("--mean-window", type=_WINDOW, default=100)
@click.option("--ratios", type=ListOf(Number(1, 1e16)), default="2,9", help="For CR2: P2 / P1 on one to three axes.")
@click.option("--past", type=click.IntRange(1), default=1000, help="Earlier epochs, for the F, t and global tests.")
@click.option("--printed", is_flag=True, help="Show the papers' thresholds too, and what each really gives.")
@shown
def _thresholds(
    tests: tuple[str, ...],
    pfa: list[float],
    channels: int,
    window: int,
    mean_window: int,
    ratios: list[float],
    past: int,
    printed: bool,
) -> Sheet:
    """Thresholds for TESTS; by default, for those that alarm by default."""
    for test in tests:
        if test not in _TESTS:
            raise InputError(f"no statistical test is called {test!r}; {suggest(test, _TESTS)}")
    if len(ratios) > 3 or mean_window % 2:
        raise click.UsageError("--ratios takes at most three numbers, and --mean-window must be even")
    chosen = list(tests) or [test for test in _TESTS if (SENSOR_TESTS | SOURCE_TESTS)[test] == "alarm"]
    detection = Detection(window=window, mean_window=mean_window)
    return thresholds.sheet(chosen, pfa, channels, detection, np.array(ratios), past, printed)


@command.command("schedule")
@click.argument("system", default="sins")
@_duration
@_pfa
@common.config
@_points
@click.option("--output", "-o", type=common.FILE, help="Write the schedule to this file, for a node to pin.")
@shown
def _schedule(
    system: str, duration: float, pfa: float | None, config: tuple[Path, ...], points: int, output: Path | None
) -> Sheet:
    """The CR2 threshold K1 against time."""
    protect_inputs(output, Path(system), *config)
    protect_other_kinds(output, "schedule")
    loaded = systems.load(system)
    made = voyage.schedule(loaded, duration, _shares(loaded, config, pfa))
    if output:
        output.write_text(made.model_dump_json())
    return voyage.schedule_sheet(made, points)


@command.command("detection")
@click.argument("system", default="sins")
@_fault_options
@_pfa
@common.config
@_points
@shown
def _detection(system: str, pfa: float | None, config: tuple[Path, ...], points: int, **options: Any) -> Sheet:
    """The response d(k), SNR and Pd against time, for a step or a ramp: of cr2, and of the ladder."""
    case = _case(system, **options)
    sheet = voyage.detection_sheet(case.view, min(_shares(case.system, config, pfa).values()), points)
    if not options["anchor"] and (levels := _rung_levels(case.system, options["sensor"], config, pfa)):
        rungs.add_to(sheet, case.system, case.view, levels, case.fault.onset)
    sheet.notes.append(case.note)
    return sheet


@command.command("roc")
@click.argument("system", default="sins")
@_fault_options
@click.option("--at", type=ListOf(POSITIVE), help="Times of the curves. By default, three after the onset.")
@shown
def _roc(system: str, at: list[float] | None, **options: Any) -> Sheet:
    """Pd against Pfa."""
    case = _case(system, **options)
    after = case.view.t[-1] - case.fault.onset
    sheet = voyage.roc_sheet(case.view, at or [case.fault.onset + part * after for part in (0.1, 0.3, 1.0)])
    sheet.notes.append(case.note)
    return sheet


@command.command("interval")
@click.argument("system", required=False)
@click.option("--b", type=Number(0, 30), help="The level in sigmas. Without it, b is solved for.")
@click.option("--probability", type=PROBABILITY, default=0.05, help="Of a false alarm in the interval, to solve for b.")
@click.option(
    "--checks", type=click.IntRange(1, 10**7), default=1000, help="With SYSTEM, the last ones of the duration."
)
@click.option("--rho", type=Number(-1, 1), default=0.0, help="Without SYSTEM: the correlation between checks.")
@click.option("--snr", type=Number(0), default=0.0, help="Without SYSTEM: a steady response, for the bounds on Pd.")
@click.option("--kerr-example", is_flag=True, help="The three-check example of Kerr (1982).")
@_fault_options
@shown
def _interval(
    system: str | None,
    b: float | None,
    probability: float,
    checks: int,
    rho: float,
    snr: float,
    kerr_example: bool,
    **options: Any,
) -> Sheet:
    """Bounds on Pfa and Pd over an interval, for one state. Split the probability among several."""
    if kerr_example:
        return intervals.kerr_example(b, probability)
    if system is None:
        return intervals.from_correlation(rho, checks, snr, b, probability)
    case = _case(system, **options)
    view, i = case.view, case.view.index[0]
    steps = np.flatnonzero(view.P2[:, i, i] > (1 + 1e-9) * view.P1[:, i, i])[-checks:].tolist()
    if not 0 < len(steps) <= 10_000:
        raise InputError("the state must be observable, and with a SYSTEM there can be at most 10,000 checks")
    covariance = voyage.serial_covariance(case.system, view, steps)
    sheet = intervals.from_covariance(covariance, view.d[steps, i], b, probability)
    sheet.notes.append(case.note)
    return sheet


@command.command("window")
@click.option("--windows", "lengths", type=ListOf(_WINDOW), default="5,10,20,40,80,160")
@click.option("--channels", type=click.IntRange(1, 32), default=9, help="The source's channels.")
@click.option("--factor", type=POSITIVE, default=3.0, help="On the sigma of one channel.")
@click.option("--pfa", type=PROBABILITY, default=1e-9, help="Per check.")
@click.option("--runs", type=click.IntRange(1, 100_000), default=200)
@click.option("--horizon", type=click.IntRange(1, 100_000), default=500, help="Epochs to wait.")
@shown
def _window(lengths: list[int], channels: int, factor: float, pfa: float, runs: int, horizon: int) -> Sheet:
    """Window length against detection delay for the Wishart tests."""
    with common.progress("simulating") as progress:
        return windows.sheet(lengths, channels, factor, pfa, runs, horizon, progress)
