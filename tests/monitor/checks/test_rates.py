import numpy as np
import pytest

from navwatch.monitor.checks import SENSOR_TESTS, SOURCE_TESTS, UNBUDGETED
from navwatch.monitor.checks.components import BANKS
from navwatch.monitor.fleet import Fleet
from navwatch.monitor.planning.config import Detection
from navwatch.monitor.planning.rules import Rules
from navwatch.sim.scenario import Run
from tests import streams
from tests.streams import binomial_bounds

PFA, RUNS, STEPS = 0.05, 6000, 60
TESTS = [test for test in SOURCE_TESTS if test not in UNBUDGETED]
MODEL = streams.model()
MODEL["sensors"]["triad"] = MODEL["sensors"]["gyro1"] | {"states": MODEL["states"], "prior": {"P": [4, 4, 4]}}


def last_checks(runs, pfa, diagonal=False, **faults):
    """How many independent runs exceed at their last epoch, by subject and test."""
    t, x, P, d, S, prior = map(np.array, zip(*streams.filtered(STEPS, 1, runs, **faults), strict=True))
    columns = {("", "t"): t, ("", "P"): np.diagonal(P, axis1=1, axis2=2) if diagonal else P, ("aid", "S"): S}
    constant = {("", "Q"): streams.Q * np.eye(3), ("aid", "R"): streams.R, ("aid", "H"): streams.H}
    columns |= {key: np.tile(value, (STEPS, 1, 1)) for key, value in constant.items()} | {("", "P_prior"): prior}
    roles = dict.fromkeys(SENSOR_TESTS | SOURCE_TESTS, "advisory")
    rules = Rules(Detection(pfa=pfa, window=8, mean_window=24, anchor_period=44, tests=roles))
    plan, counts = rules.plan("n", MODEL), {}
    for k in range(runs):
        fleet = Fleet(rules)
        fleet.install(fleet.node("n").name, MODEL, plan)
        fleet.receive("n", "epoch", next(Run(columns | {("", "x"): x[:, k], ("aid", "d"): d[:, k]}, x).batches()))
        for test in fleet.nodes["n"].status().tests:
            key = test.subject, test.test
            counts[key] = counts.get(key, 0) + (test.state == "exceeded")
    return counts


@pytest.fixture(scope="module")
def healthy():
    return last_checks(RUNS, PFA)


def assert_rate(count, parts=1):
    """A test made of several parts splits its Pfa, and so lies between one part's rate and the whole."""
    assert binomial_bounds(RUNS, PFA / parts)[0] <= count <= binomial_bounds(RUNS, PFA)[1]


@pytest.mark.parametrize("test", TESTS)
def test_healthy_rate_of_a_source(healthy, test):
    assert_rate(healthy["aid", test], 3 if test.startswith(BANKS) else 1)


@pytest.mark.parametrize("sensor", ["gyro2", "gyro1", "triad"])
def test_healthy_rate_of_cr2(healthy, sensor):
    assert_rate(healthy[sensor, "cr2"])
    assert_rate(healthy[sensor, "cr2_rolling"], 2)


def test_healthy_rate_of_cr2_by_axis():
    assert_rate(last_checks(RUNS, PFA, diagonal=True)["triad", "cr2"], 3)


@pytest.fixture(scope="module")
def noise_growth():
    return last_checks(200, 1e-3, disturb=lambda t, v: v * (8 if t > STEPS - 6 else 1))


@pytest.mark.parametrize("test", [test for test in TESTS if test not in ("mean", "whiteness", "low_variance")])
def test_power_against_noise_growth(noise_growth, test):
    assert noise_growth["aid", test] > 0.7 * 200


@pytest.mark.parametrize(
    ("subject", "test", "fault"),
    [
        ("aid", "mean", {"disturb": streams.jump(STEPS - 24, 2.0)}),
        ("aid", "whiteness", {"disturb": lambda t, v: 0.2 * v + (-1) ** t}),
        ("aid", "low_variance", {"disturb": lambda t, v: 0.2 * v}),
        ("gyro1", "cr2", {"drift": lambda t: 14}),
        ("triad", "cr2", {"drift": lambda t: 14}),
        ("gyro1", "cr2_rolling", {"drift": streams.ramp(45, 1.0)}),
    ],
)
def test_power_against_its_own_fault(subject, test, fault):
    assert last_checks(200, 1e-3, **fault)[subject, test] > 0.9 * 200
