"""How the false-alarm budget is split among a node's tests."""

from navwatch.monitor.checks import DEFAULT_SHARES, OUTSIDE_TESTS, SENSOR_TESTS, SOURCE_TESTS, UNBUDGETED, check_names
from navwatch.monitor.checks.family import Allotment
from navwatch_protocol.model import Model, Role, Sensor, Source

from .config import Detection


def anchor_period(sensor: Sensor, detection: Detection) -> float | None:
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
    if not any(role == "alarm" for test, role in roles.items() if test not in OUTSIDE_TESTS):
        unasked = [test for test in OUTSIDE_TESTS if test not in subject.tests and test not in detection.tests]
        roles |= dict.fromkeys(unasked, "advisory")  # The user wants no alarm of this subject.
    return roles


def allot(model: Model, detection: Detection) -> dict[str, dict[str, Allotment]]:
    """Each test's role and false-alarm probability per check, by subject.

        Pfa = (budget / 3600) (share / sum of the alarming tests' shares) confirm / rate

    An alarm uses up `confirm` exceedances of one test. So however the checks are correlated, false alarms come no
    more often than the expected exceedances divided by that, and these add up to the budget at the model's highest
    rate. If `confirm` quiet checks lie between two alarms, each also uses up `confirm` crossings at that lag, and
    the same holds of those. An advisory test gets what it would have as an alarming one, and takes from no other.
    """
    subjects: dict[str, Sensor | Source] = {**model.sensors, **model.sources}
    roles = {name: _roles(name, subject, detection) for name, subject in subjects.items()}

    def share(name: str, test: str) -> float:
        return subjects[name].shares.get(test, detection.shares.get(test, DEFAULT_SHARES.get(test, 1.0)))

    total = sum(
        share(name, t) for name in roles for t, role in roles[name].items() if role == "alarm" and t not in UNBUDGETED
    )

    def allotment(name: str, test: str) -> Allotment:
        if detection.pfa:
            return Allotment(roles[name][test], detection.pfa)
        per_second = detection.false_alarms_per_hour / 3600 * share(name, test) / (total or 1.0)
        pfa = min(max(per_second * detection.confirm / model.rate, 1e-30), 0.5)
        lag = detection.confirm if detection.clear_time * model.rate >= detection.confirm else 0
        return Allotment(roles[name][test], pfa, per_second, lag)

    return {name: {test: allotment(name, test) for test in roles[name]} for name in roles}
