import numpy as np

from navwatch.monitor.planning.rules import Rules
from navwatch.sim import sins
from navwatch.sim.sins import HOUR
from navwatch.studies import culprits
from tests.streams import binomial_bounds, cli, cli_json


def test_the_ships_faults_are_named_with_its_matrices_and_not_misnamed_without():
    faults = culprits.faults(5, (2 * HOUR, 3 * HOUR), np.random.default_rng(5))
    runs, rules = sins.FULL.runs(6 * HOUR, faults, range(len(faults))), Rules()
    found = {}
    for name, model in (("with", sins.MODEL), ("without", culprits.without_matrices(sins.MODEL))):
        _plan = rules.plan("trial", model)
        outcomes = [culprits.outcome(model, *pair, 3 * HOUR, rules) for pair in zip(runs, faults, strict=True)]
        found[name] = culprits.shares(outcomes)
    count = found["with"]["alarmed"]
    assert count >= 36
    assert found["with"]["ends_right"] * count >= binomial_bounds(count, 0.97)[0]
    assert min(found["with"]["one_incident"], found["with"]["sized"]) >= 0.85
    assert (found["with"]["ever_wrong"], found["without"]["ever_wrong"]) == (0, 0)


def test_a_simulated_fault_in_an_aid_is_named_in_replay(tmp_path):
    cli("simulate", "sins", "--fault", "step", "--part", "esgm", "--size", 3, "--duration", 9000, "-o", tmp_path / "a")
    suspect = cli_json("replay", tmp_path / "a")["incidents"][-1]["suspects"][0]
    assert (suspect["subject"], 0.002 < suspect["size"] < 0.004) == ("esgm", True)
    assert "--part is for a step or a ramp" in cli("simulate", "sins", "--part", "esgm").stderr
