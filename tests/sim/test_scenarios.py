import numpy as np
import pytest
from scipy import stats

from navwatch.sim import SCENARIOS, aircraft, sins
from navwatch.sim.scenario import Fault
from tests.streams import cli, cli_json, raised


@pytest.mark.parametrize("name", ["sins", "aircraft"])
def test_the_simulated_filters_are_consistent(name):
    scenario = SCENARIOS[name]
    runs = scenario.runs(scenario.dt * (1000 if name == "sins" else 60), Fault(), range(200))
    total = sum(run.error[-1] @ np.linalg.solve(run.columns["", "P"][-1], run.error[-1]) for run in runs)
    low, high = stats.chi2.interval(1 - 1e-4, 200 * len(scenario.model["states"]))
    assert low < total < high


def test_the_ship_has_the_schuler_period_and_the_aircraft_needs_its_regulator():
    frequencies = np.sort(np.angle(np.linalg.eigvals(sins.system().phi)))[-2:] / sins.DT
    assert 2 * np.pi / frequencies.mean() / 60 == pytest.approx(84.4, rel=0.01)
    A, B, K = aircraft.matrices()
    assert abs(np.linalg.eigvals(A - B @ K)).max() < 1 < abs(np.linalg.eigvals(A)).max()


@pytest.mark.parametrize("fault", ["none", "step", "ramp", "noise", "outliers", "stuck"])
@pytest.mark.parametrize("scenario", ["sins", "aircraft"])
def test_simulated_recordings_replay(tmp_path, scenario, fault):
    onset, duration = (7200, 14400) if scenario == "sins" else (10, 20)
    cli("simulate", scenario, "--fault", fault, "--duration", duration, "-o", tmp_path / "run")
    result = cli_json("replay", tmp_path / "run")
    assert all(alarm["t"] >= onset for alarm in result["alarms"])
    if fault == "outliers":
        assert sum(test["exceedances"] for test in result["tests"] if test["test"] == "nis") > 0
    else:
        assert bool(raised(result)) == (fault != "none")


def test_a_seed_gives_one_run():
    runs = [cli("simulate", "sins-reduced", "--duration", 100, "--seed", seed).stdout for seed in (1, 1, 2)]
    assert runs[0] == runs[1] != runs[2]
