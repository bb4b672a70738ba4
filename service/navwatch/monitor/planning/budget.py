"""How the false-alarm budget is split among a node's tests."""

from navwatch.monitor.checks import SENSOR_TESTS, SOURCE_TESTS, check_names
from navwatch.monitor.checks.family import Allotment
from navwatch_protocol.model import Model, Role, Sensor, Source

from .config import Detection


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
