"""Autopilot logs: real flights where they are at hand, and layouts built here for which there is none."""

import json
import struct

import numpy as np
import pytest

from tests.shared_files import ROOT, shared
from tests.streams import cli, cli_json, raised

CASES = "unobservable hovering warm-up lone-outliers one-source-jammed variance-follows-error reset-hides-fault"
CASES += " diverged-covariance unused-axis late-and-repeated clock-restarts estimates-stop"


def flight(name):
    return cli_json("replay", shared(f"flights/{name}"))


def checks(result, subject, test):
    return {t["node"]: t["checks"] for t in result["tests"] if (t["subject"], t["test"]) == (subject, test)}


@pytest.mark.parametrize("name", CASES.split())
def test_reported_situations(name):
    expected = json.loads(shared("cases/expected.json").read_text())[name]["expected"]
    result = cli_json("replay", shared(f"cases/{name}.jsonl"))
    subjects = [alarm["subject"] for alarm in raised(result)]
    assert {subject: subjects.count(subject) for subject in subjects} == expected["raised"]
    node, tests = result["nodes"]["ins"], {f"{t['subject']}/{t['test']}": t for t in result["tests"]}
    found = {"active": [alarm["subject"] for alarm in node["active"]], "resets": node["resets"]}
    found |= {field: {key: tests[key][field] for key in expected.get(field, {})} for field in ("state", "exceedances")}
    assert all(found[key] == expected[key] for key in found.keys() & expected.keys())
    assert all(tests[key]["checks"] >= least for key, least in expected.get("checks", {}).items())


@pytest.mark.parametrize(("name", "within"), [("step", 12), ("ramp-fast", 30), ("ramp-slow", 260)])
def test_injected_drifts_are_caught(name, within):
    result = cli_json("replay", shared(f"injected/{name}.jsonl"))
    assert 300 < raised(result)[0]["t"] <= raised(result, kind="drift")[0]["t"] <= 300 + within


@pytest.mark.parametrize("number", [1, 2, 3])
def test_healthy_runs_are_quiet(number):
    assert not cli_json("replay", shared(f"injected/healthy-{number}.jsonl"))["alarms"]


def test_the_example_mapping_reads_the_step_run():
    table = cli_json("replay", shared("injected/step.csv"), "--map", ROOT / "examples/table-map.toml")
    recording = cli_json("replay", shared("injected/step.jsonl"))
    assert [(a["subject"], a["t"]) for a in table["alarms"]] == [(a["subject"], a["t"]) for a in recording["alarms"]]


def test_px4_bad_compass():
    assert {alarm["node"] for alarm in raised(flight("px4-1.12-bad-compass.ulg"))} == {"ekf0", "ekf1"}
    assert "Suspect device: compass 396825," in cli("replay", shared("flights/px4-1.12-bad-compass.ulg")).stdout


def test_px4_divergence():
    first = raised(flight("px4-1.15-divergence.ulg"))[0]
    assert (first["subject"], 85 < first["t"] < 115) == ("gnss_vel", True)


@pytest.mark.parametrize(
    "name",
    [
        *(f"px4-{version}.ulg" for version in ("1.16-quiet", "1.15-sitl", "1.13-sitl", "1.11-short", "1.6-bench")),
        *("copter-4.5-flight.bin", "sub-4.1-short.bin"),
    ],
)
def test_quiet_flights(name):
    result = flight(name)
    assert not result["alarms"]
    assert min(checks(result, "gyro", "cr2").values()) >= 10


def test_copter_bad_compass():
    assert {alarm["subject"] for alarm in raised(flight("copter-4.5-bad-compass.bin"))} == {"mag"}


def test_another_estimator_is_refused():
    result = cli("replay", shared("flights/px4-not-ekf2.ulg"))
    assert (result.exit_code, "enable EKF2" in result.stderr, result.stderr.count("\n")) == (2, True, 1)


@pytest.mark.parametrize("name", ["px4-1.15-divergence.ulg", "copter-4.5-bad-compass.bin"])
def test_a_log_cut_short_gives_everything_up_to_the_cut(tmp_path, name):
    data = shared(f"flights/{name}").read_bytes()
    (tmp_path / "misnamed.csv").write_bytes(data[: len(data) * 4 // 5 + 1])
    result = cli_json("replay", tmp_path / "misnamed.csv")
    assert "cut short" in result["warnings"][0]
    assert raised(result)[0]["t"] == raised(flight(name))[0]["t"]
    for size in (20, 1000, 5000):
        (tmp_path / "stub").write_bytes(data[:size])
        assert cli("replay", tmp_path / "stub").exit_code == 2


def ulog(topics):
    """A ULog of float fields. Each topic maps `field` or `field[n]` to an array with a row for each of 200 samples."""

    def message(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    formats, data = b"", b""
    for number, (name, fields) in enumerate(topics.items()):
        declared = "".join(f"float{f'[{a.shape[1]}]' if a.ndim > 1 else ''} {key};" for key, a in fields.items())
        formats += message("F", f"{name}:uint64_t timestamp;{declared}".encode())
        data += message("A", struct.pack("<BH", 0, number) + name.encode())
        for k, row in enumerate(np.column_stack(list(fields.values())).astype("<f4")):
            data += message("D", struct.pack("<HQ", number, 500_000 * (k + 1)) + row.tobytes())
    return b"ULog\x01\x12\x35\x01" + bytes(8) + formats + data


@pytest.mark.parametrize(
    ("states", "variances", "first", "step"), [(24, 24, 10, 0.008), (24, 24, 10, 1), (24, 23, 9, 1), (25, 24, 9, 1)]
)
def test_each_px4_layout_gives_the_bias_in_rad_per_second(tmp_path, states, variances, first, step):
    bias = np.full((200, 3), 1e-3) + np.outer(np.arange(200) >= 100, [0, 0.05, 0])
    x, P = np.zeros((200, states)), np.ones((200, variances))
    x[:, 10:13], P[:, first : first + 3] = bias * step, 2e-7 * step**2
    topics = {"estimator_states": {"states": x, "covariances": P}, "estimator_sensor_bias": {"gyro_bias": bias}}
    (tmp_path / "log").write_bytes(ulog(topics))
    (alarm,) = raised(cli_json("replay", tmp_path / "log"))
    assert (alarm["axis"], alarm["size"]) == ("gyro_y", pytest.approx(0.05, rel=1e-3))


def test_px4_samples_count_only_while_fused_or_rejected_and_only_once(tmp_path):
    k = np.arange(200)
    source = {"innovation": 0.01 * np.sin(k // 2) - 50 * (k >= 150), "innovation_variance": np.ones(200)}
    source |= {"fused": (k >= 20) & (k < 100), "innovation_rejected": k >= 150}
    flags = {"cs_baro_hgt": k < 190}
    (tmp_path / "log").write_bytes(ulog({"estimator_aid_src_baro_hgt": source, "estimator_status_flags": flags}))
    result = cli_json("replay", tmp_path / "log")
    assert checks(result, "baro", "nis") == {"ekf0": (80 + 40) // 2}
    assert raised(result)[0]["size"] == pytest.approx(50, rel=0.01)
    assert "drift is NOT tested" in result["warnings"][0]


def dataflash(messages):
    """A DataFlash log of float fields. Each message maps its fields to arrays of 200 samples."""

    def describe(number, name, length, types, columns):
        return b"\xa3\x95\x80" + struct.pack(
            "<BB4s16s64s", number, length, *(text.encode() for text in (name, types, columns))
        )

    data = describe(128, "FMT", 89, "BBnNZ", "Type,Length,Name,Format,Columns")
    for number, (name, fields) in enumerate(messages.items()):
        data += describe(number, name, 11 + 4 * len(fields), "Q" + "f" * len(fields), ",".join(["TimeUS", *fields]))
    for k in range(200):
        for number, fields in enumerate(messages.values()):
            values = [np.broadcast_to(column, 200)[k] for column in fields.values()]
            data += b"\xa3\x95" + struct.pack(f"<BQ{len(values)}f", number, 500_000 * (k + 1), *values)
    return data


def test_an_ardupilot_log_with_no_core_column(tmp_path):
    k, variance = np.arange(200), 4e-11 * (np.arange(200) >= 10)
    messages = {
        "XKF1": {"GX": 0, "GY": 0, "GZ": 0},
        "XKF4": {"SM": 0.1, "PI": k >= 50},
        "XKF6": {"GX": 2.0 * (k >= 150), "GY": 0, "GZ": 0},
        "XKF9": {"SM": 0.1 + 2 * (k >= 180), "PI": k >= 50},
        "XKV1": {"V10": variance, "V11": variance},
        "XKV2": {"V12": variance},
    }
    (tmp_path / "log").write_bytes(dataflash(messages))
    result = cli_json("replay", tmp_path / "log")
    assert checks(result, "gyro", "cr2") == {"core0": 40, "core1": 150}
    assert [(a["node"], a["subject"]) for a in raised(result)] == [("core1", "gyro"), ("core1", "mag")]
    assert raised(result)[0]["size"] == pytest.approx(np.radians(2))
    assert not result["warnings"]


def test_an_ekf2_log_is_refused(tmp_path):
    (tmp_path / "log").write_bytes(dataflash({"NKF1": {"GX": 0}}))
    result = cli("replay", tmp_path / "log")
    assert (result.exit_code, "EK3_ENABLE" in result.stderr) == (2, True)
