import numpy as np
import pytest
from scipy import stats

from navwatch.sim import sins
from navwatch.studies import evaluation, trials
from tests.streams import cli_json


def test_a_thousand_healthy_hours_stay_within_a_measurable_budget():
    compared = {("navwatch", 1.0): evaluation.monitors(1.0)["navwatch"]}
    (row,) = evaluation.Evaluation().false_alarms(sins.FULL, compared, "").rows
    assert 0 < row["low"] < row["high"] < 1.0


def test_intervals_of_the_summary():
    summary = trials.summarise([*range(1, 91), *[np.inf] * 10])
    interval = stats.binomtest(90, 100).proportion_ci()
    assert (summary["pd_low"], summary["pd_high"]) == pytest.approx(tuple(interval))
    assert (summary["delay_low"], summary["delay_high"]) == (40, 61)  # The textbook ranks for a median of 100.


def test_the_evaluation_runs_whole(tmp_path):
    result = cli_json("evaluate", "--runs", 3, "--hours", 10, "--plots", tmp_path)
    pd = {row["monitor"]: row["pd"] for row in result["ramp"]["rows"] if row["size"] == 0.05}
    assert (pd["navwatch"], pd["5-sigma gate"], len(pd)) == (1, 0, 5)
    delay = {row["test"]: row["delay"] for row in result["hajiyev"]["rows"] if (row["factor"], row["pfa"]) == (5, 1e-6)}
    assert delay["wishart_max"] < (delay["wishart_sum"] or np.inf)
    assert (tmp_path / "ramp.png").exists()
