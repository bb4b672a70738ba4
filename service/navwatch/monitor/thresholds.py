"""How the false-alarm budget is split among a node's tests, and the threshold that each then gets."""

from collections.abc import Callable
from typing import NamedTuple

from navwatch.stats import cr2_law, wishart
from navwatch.stats import innovation_laws as laws
from navwatch.stats.jit import Array
from navwatch_protocol.model import Model, Role, Sensor, Source

from .catalogue import BANKS, SENSOR_TESTS, SOURCE_TESTS, check_names
from .config import Detection

Table = tuple[Callable[..., Array], tuple[float, ...]]
"""A table, named by the function that makes it and its arguments, so that nodes can share it."""


class Allotment(NamedTuple):
    role: Role
    pfa: float


class Threshold(NamedTuple):
    """`level` is the threshold, or the factor on the entries of `table`."""

    level: float
    table: Table | None = None


def anchor_period(sensor: Sensor, detection: Detection) -> float:
    return detection.anchor_period if sensor.anchor_period is None else sensor.anchor_period


def _roles(name: str, subject: Sensor | Source, detection: Detection) -> dict[str, Role]:
    defaults, group = (SENSOR_TESTS, "sensors") if isinstance(subject, Sensor) else (SOURCE_TESTS, "sources")
    check_names(subject.tests, defaults, f"{group}.{name}.tests")
    check_names(subject.shares, defaults, f"{group}.{name}.shares")
    roles = {test: subject.tests.get(test, detection.tests.get(test, role)) for test, role in defaults.items()}
    if isinstance(subject, Source) and subject.limit is None:
        roles["limit"] = "off"
    if isinstance(subject, Sensor) and anchor_period(subject, detection) == 0:
        roles["cr2_rolling"] = "off"
    return roles


def allot(model: Model, detection: Detection) -> dict[str, dict[str, Allotment]]:
    """Each test's role and false-alarm probability per check, by subject.

    The alarming tests' probabilities add up to the budget at the model's highest rate, which is safe by the
    union bound. An advisory test gets what it would have as one of them, without taking from the others.
    """
    subjects: dict[str, Sensor | Source] = {**model.sensors, **model.sources}
    roles = {name: _roles(name, subject, detection) for name, subject in subjects.items()}

    def share(name: str, test: str) -> float:
        return subjects[name].shares.get(test, detection.shares.get(test, 1.0))

    total = sum(share(name, t) for name in roles for t, role in roles[name].items() if role == "alarm" and t != "limit")
    per_share = detection.false_alarms_per_hour / (3600 * model.rate * (total or 1.0))
    return {
        name: {
            test: Allotment(role, detection.pfa or min(max(per_share * share(name, test), 1e-30), 0.5))
            for test, role in roles[name].items()
        }
        for name in roles
    }


def per_reference(test: str, pfa: float) -> float:
    return pfa / 2 if test == "cr2_rolling" else pfa


def sensor_threshold(test: str, pfa: float, axes: int, sigma_scale: float = 1.0) -> Threshold:
    """The level is b squared for one axis tested alone. The table is for all axes together."""
    pfa = per_reference(test, pfa)
    table = (cr2_law.threshold_table, (axes, pfa)) if axes > 1 else None
    return Threshold((sigma_scale * cr2_law.sigmas(pfa / axes)) ** 2, table)


def source_threshold(test: str, pfa: float, source: Source, detection: Detection, components: int) -> Threshold:
    """`components` is the width of the test's bank, if it is in one: they split its probability."""
    s, window, rho = len(source.channels), detection.window, source.correlation
    scale2, allowance = source.sigma_scale**2, laws.scatter_allowance(rho, window)
    bank, _, kind = test.partition("_")
    in_bank = bank in BANKS
    dimension, pfa = (1, pfa / components) if in_bank else (s, pfa)
    match kind if in_bank else test:
        case "limit":
            return Threshold(source.limit or 0.0)
        case "nis":
            return Threshold(scale2 * laws.chi2(s, pfa))
        case "normal":
            return Threshold(source.sigma_scale * cr2_law.sigmas(pfa))
        case "local_f" | "t":
            return Threshold(1.0, (laws.fisher_table, (dimension, s, pfa)))
        case "regional_chi2":
            return Threshold(scale2 * allowance * laws.chi2(window * dimension, pfa))
        case "regional_f":
            return Threshold(allowance, (laws.fisher_table, (window * dimension, s, pfa)))
        case "global_chi2":
            return Threshold(scale2 * laws.scatter_allowance(rho), (laws.chi2_table, (dimension, pfa)))
        case "wishart_sum":
            return Threshold(scale2 * allowance * wishart.sum_threshold(s, window, pfa))
        case "wishart_max":
            return Threshold(scale2 * allowance * wishart.max_threshold(s, window, pfa))
        case "mean":
            return Threshold(scale2 * laws.mean_allowance(rho, detection.mean_window) * laws.chi2(s, pfa))
        case "whiteness":
            return Threshold(laws.whiteness(s, detection.mean_window, pfa))
        case "low_variance":
            return Threshold(laws.low_variance(window * s, pfa) / scale2 * (1 + rho) / (1 - rho))
    raise ValueError(f"no test of a source is called {test!r}")
