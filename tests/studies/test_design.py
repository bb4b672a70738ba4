import csv
import json
import re

import numpy as np
import pytest
import tomli_w

from navwatch.monitor.checks import SOURCE_TESTS, UNBUDGETED
from navwatch.sim import sins
from navwatch.sim.scenario import Fault
from navwatch.stats import cr2_law
from navwatch.studies import trials
from navwatch.studies.design import voyage
from tests.shared_files import ROOT
from tests.streams import Monitor, binomial_bounds, cli, cli_json


def test_printed_thresholds_and_their_true_levels():
    rows = cli_json("design", "thresholds", "wishart_max", "wishart_sum", "--pfa", 0.05, "--printed")["rows"]
    found = [(round(row["threshold"], 2), round(row["true_pfa"], 3)) for row in rows]
    assert found == [(57.77, 0.05), (31.41, 0.99), (271.29, 0.05), (282.69, 0.036)]
    quintic = cli_json("design", "thresholds", "cr2", "--ratios", "1.2,100", "--pfa", 1e-6, "--printed")["rows"][-1]
    assert quintic["true_pfa"] > 1e4 * 1e-6


def test_designed_thresholds_are_those_that_the_monitor_uses():
    tests = [
        test
        for test in SOURCE_TESTS
        if test not in UNBUDGETED and not test.startswith(("measurement", "process", "state"))
    ]
    text = cli("design", "thresholds", *tests, "--pfa", 1e-6, "--channels", 2, "--past", 200, "--csv").stdout
    designed = {row["test"]: float(row["threshold"]) for row in csv.DictReader(text.splitlines())}
    monitor = Monitor({"sources": {"z": {"channels": ["a", "b"], "tests": dict.fromkeys(tests, "advisory")}}}, pfa=1e-6)
    z = np.random.default_rng(0).standard_normal((230, 2))
    monitor.send([{"t": k, "innovations": {"z": {"d": d, "S": [1, 1]}}} for k, d in enumerate(z)])
    for test in tests:
        t = 199 if "global" in test else 219 if "regional_f" in test else 200
        (used,) = [c["threshold"] for c in monitor.checks if (c["test"], c["t"]) == (test, t)]
        assert designed[test] == pytest.approx(used, rel=1e-4), test


def test_kerrs_example_and_solving_for_b():
    (row,) = cli_json("design", "interval", "--kerr-example")["rows"]
    assert (row["eta_2"], row["eta_3"], round(row["b"], 3)) == (pytest.approx(3**0.5), pytest.approx(2), 1.966)
    rows = cli_json("design", "interval", "--rho", 0.9999, "--probability", 0.010301658514016319)["rows"]
    assert rows[1]["b"] == pytest.approx(3.5)


@pytest.mark.parametrize("states", [["gyro_x"], ["gyro_x", "gyro_y"], ["gyro_x", "gyro_y", "gyro_z"]])
def test_predicted_pd_against_the_simulated_ship(states):
    fault = Fault("step", 0.25, 1000)
    view = voyage.expected_covariances(sins.system(), states, 3000, sins.in_si(fault))
    row, block = voyage.detection_sheet(view, 1e-2, 2).rows[-1], np.ix_(view.index, view.index)
    finals = [run.columns["", "x"][-1, view.index] for run in sins.FULL.runs(3000, fault, range(600))]
    count = sum(
        cr2_law.statistic(*cr2_law.canonical(w, view.P1[-1][block], view.P2[-1][block])) > row["K1"] for w in finals
    )
    low, high = binomial_bounds(600, row["pd"])
    assert 60 < low <= count <= high < 540


def test_serial_covariance_against_the_simulated_ship():
    view = voyage.expected_covariances(sins.system(), ["gyro_z"], 3000, Fault())
    x = np.array([run.columns["", "x"][[299, 599], -1] for run in sins.FULL.runs(3000, Fault(), range(1500))])
    assert x.T @ x / 1500 / voyage.serial_covariance(sins.system(), view, [299, 599]) == pytest.approx(1, abs=0.15)


def test_a_pinned_schedule_is_used_until_p1_departs_from_it(tmp_path):
    cli("design", "schedule", "--duration", 2000, "--pfa", 1e-4, "-o", tmp_path / "schedule.json")
    (tmp_path / "pin.toml").write_text("[nodes.sins]\nschedule = 'schedule.json'")
    lines = [json.loads(line) for line in cli("simulate", "sins", "--duration", 2000).stdout.splitlines()]
    for line in lines[301:]:
        line["payload"]["P"] = (0.7 * np.array(line["payload"]["P"])).tolist()
    (tmp_path / "run").write_text("\n".join(map(json.dumps, lines)))

    def thresholds(*options):
        result = cli_json("replay", tmp_path / "run", "--trace", tmp_path / "trace", *options)
        checks = map(json.loads, (tmp_path / "trace").read_text().splitlines())
        return np.array([c["threshold"] for c in checks if c["test"] == "cr2"]), result["nodes"]["sins"]["notes"]

    (tmp_path / "loose.toml").write_text("[detection]\npfa = 1e-4")
    pinned, notes = thresholds("-c", tmp_path / "pin.toml")
    assert pinned[:600] == pytest.approx(thresholds("-c", tmp_path / "loose.toml")[0][:600], rel=1e-3)
    assert (pinned[600:] == thresholds()[0][600:]).all()
    assert "gyro1: P1 has departed" in " ".join(notes)


@pytest.mark.parametrize(
    "arguments",
    [
        ["thresholds"],
        ["schedule", ROOT / "examples/system.toml", "--duration", 100],
        [
            "detection",
            ROOT / "examples/system.toml",
            "--duration",
            1200,
            "--fault",
            "ramp",
            "--size",
            6e-7,
            "--anchor",
            600,
        ],
        ["roc", "--duration", 1000],
        ["window", "--windows", "5,20", "--runs", 10, "--horizon", 50],
    ],
    ids=lambda arguments: arguments[0],
)
def test_tables_and_plots(tmp_path, arguments):
    result = cli("design", *arguments, "--plot", tmp_path / "plot.png")
    assert (result.exit_code, result.stdout.count("\n") > 5) == (0, True)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "arguments",
    [
        ["thresholds", "nys"],
        ["thresholds", "--pfa", "nan"],
        ["detection", "--sensor", "x"],
        ["schedule", "absent.toml"],
    ],
)
def test_bad_requests_exit_with_two(arguments):
    assert cli("design", *arguments).exit_code == 2


def test_the_ladders_predicted_pd_and_delay_against_the_monitor_on_the_simulated_ship():
    fault, runs = Fault("step", 0.02, 9000), 300
    arguments = ("--size", sins.in_si(fault).size, "--onset", 9000, "--duration", 10_245, "--points", 2)
    result = cli_json("design", "detection", *arguments)
    row, delay = result["rows"][-1], float(re.search(r"0.5 after (\d+) s", " ".join(result["notes"]))[1])
    exceeded = 0
    for run in sins.FULL.runs(10_245, fault, range(runs)):
        monitor = Monitor(sins.MODEL, trace=False)
        monitor.feed(trials.messages(sins.MODEL, run, "n"))
        exceeded += monitor.entry("gyro1", "cr2_rolling")["state"] == "exceeded"
    assert binomial_bounds(runs, row["ladder_pd"])[0] <= exceeded <= binomial_bounds(runs, row["ladder_pd"] + 0.1)[1]
    assert (0.3 < row["ladder_pd"] < 0.8, row["pd"] < 1e-6, 1100 < delay <= 1245) == (True, True, True)


@pytest.mark.parametrize(
    ("states", "arguments", "words"),
    [
        (40, ["detection", "--size", 1], "limit of 2 GiB of covariances, which for 40 states"),
        (40, ["roc", "--size", 1, "--duration", 1e308], "at most 1080.32 s"),
        (1, ["interval", "--size", 1, "--duration", 40_001], "limit of 2,000,000 steps"),
        (1, ["schedule"], "limit of 500,000 thresholds"),
        (257, ["schedule", "--duration", 1], "257 states and 1 measurements are past the limit of 256"),
        (0, ["window", "--runs", 5000], "178,200,000 simulated samples, past the limit"),
    ],
)
def test_work_past_a_limit_is_refused_by_name(tmp_path, states, arguments, words):
    identity, ones = np.eye(states).tolist(), [1.0] * states
    system = {"states": [f"s{i}" for i in range(states)], "dt": 0.02, "phi": identity, "Q": ones, "P0": ones}
    system |= {"H": identity[:1], "R": [1.0], "sensors": {"gyro": {"states": ["s0"]}}}
    (tmp_path / "system").write_text(tomli_w.dumps(system))
    result = cli("design", *arguments, *[tmp_path / "system"] * bool(states))
    assert result.exit_code == 2
    assert words in result.stderr
