import numpy as np
import pytest
from scipy import stats

from navwatch.sim import sins
from navwatch.sim.scenario import Fault
from navwatch.studies import evaluation, trials
from tests.streams import cli_json


def test_a_thousand_healthy_hours_spend_a_fair_part_of_a_measurable_budget():
    compared = {("navwatch", 1.0): evaluation.monitors(1.0)["navwatch"]}
    (row,) = evaluation.Evaluation().false_alarms(sins.FULL, compared, "").rows
    assert 150 <= row["alarms"] <= 1000


def test_intervals_of_the_summary():
    summary = trials.summarise([*range(1, 91), *[np.inf] * 10])
    interval = stats.binomtest(90, 100).proportion_ci()
    assert (summary["pd_low"], summary["pd_high"]) == pytest.approx(tuple(interval))
    assert (summary["delay_low"], summary["delay_high"]) == (40, 61)  # The textbook ranks for a median of 100.


def test_the_evaluation_runs_whole(tmp_path):
    result = cli_json("evaluate", "--runs", 3, "--hours", 10, "--plots", tmp_path)
    pd = {row["monitor"]: row["pd"] for row in result["ramp"]["rows"] if row["size"] == 0.05}
    assert (pd["navwatch"], pd["5-sigma gate"], len(pd)) == (1, 0, 6)
    delay = {row["test"]: row["delay"] for row in result["hajiyev"]["rows"] if (row["factor"], row["pfa"]) == (5, 1e-6)}
    assert delay["wishart_max"] < (delay["wishart_sum"] or np.inf)
    assert (tmp_path / "ramp.png").exists()


@pytest.mark.parametrize(("kind", "size"), [("step", 0.04), ("ramp", 0.05)])
def test_at_random_onsets_the_gyro_alarms_once_and_not_long_after_a_matched_filter(kind, size):
    compared = {"navwatch": evaluation.monitors(1e-3)["navwatch"]}
    ours, limit = evaluation.Evaluation(runs=25).detection(sins.FULL, compared, kind, [size], "").rows
    assert (ours["own_pd"], ours["own_alarms"], limit["monitor"]) == (1, 1, "matched filter")
    assert ours["delay"] <= ours["own_delay"]
    assert 1 < ours["own_delay"] / limit["own_delay"] < 1.35


def test_the_matched_filter_against_the_difference_that_a_fault_makes_to_a_run():
    fault = Fault("ramp", 0.1, 1234.0)
    faulty, healthy = sins.FULL.runs(4000, [fault, Fault()], [7, 7])
    s = {name: faulty.columns[name, "d"] - healthy.columns[name, "d"] for name in sins.MODEL["sources"]}
    total = sum(
        d @ np.linalg.solve(S, d) for name in s for d, S in zip(s[name], faulty.columns[name, "S"], strict=True)
    )
    assert sins.matched_sigmas([fault], 800)[0, -1] == pytest.approx(total**0.5, rel=1e-3)
