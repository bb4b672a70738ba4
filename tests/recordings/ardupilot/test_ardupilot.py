import numpy as np
import pytest
from pymavlink import DFReader

from tests.flights import checks, flight
from tests.recordings.logs import K, Read, T, dataflash
from tests.recordings.samples import SAVED
from tests.shared_files import shared
from tests.streams import cli, cli_json, raised


def test_copter_bad_compass():
    assert {alarm["subject"] for alarm in raised(flight("copter-4.5-bad-compass.bin"))} == {"mag"}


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
    assert checks(result, "gyro", "cr2") == {"core0": 190, "core1": 190}
    assert [(a["node"], a["subject"]) for a in raised(result)] == [("core1", "gyro"), ("core1", "mag")]
    assert raised(result)[0]["size"] == pytest.approx(np.radians(2))
    assert not result["warnings"]


def test_an_ekf2_log_is_refused(tmp_path):
    (tmp_path / "log").write_bytes(dataflash({"NKF1": {"GX": 0}}))
    result = cli("replay", tmp_path / "log")
    assert (result.exit_code, "EK3_ENABLE" in result.stderr) == (2, True)


CORE = {
    "XKF1": {"C": 0, "GX": 0, "GY": 0, "GZ": 0},
    "XKF4": {"C": 0, "SM": 0.1},
    "XKV1": {"C": 0, "V10": 4e-11, "V11": 4e-11},
    "XKV2": {"C": 0, "V12": 4e-11},
}
DROPPED = [(20, True), (25, False)]


@pytest.mark.parametrize(
    ("index", "armed", "parameters", "changes"),
    [
        (T >= 20, T > 1, {}, DROPPED),
        (T >= 20, T > 30, {}, []),
        (T >= 20, T > 1, {"EK3_SRC1_YAW": 2}, []),
        (T < 20, T > 1, {"EK3_AFFINITY": 4}, []),
    ],
    ids=["armed", "disarmed", "yaw from GNSS", "back to its own"],
)
def test_a_dropped_compass_is_flagged(tmp_path, index, armed, parameters, changes):
    data = dataflash(CORE | {"XKFS": {"C": 0, "MI": index}, "ARM": {"ArmState": armed}}, **parameters)
    assert Read(tmp_path, data).changes("core0", "mag") == changes


@pytest.mark.parametrize(("index", "changes"), [(1, DROPPED), (0, [])])
def test_only_the_compass_in_use_is_flagged_when_unhealthy(tmp_path, index, changes):
    compasses = {("MAG", 0): {"I": 0, "Health": 1}, ("MAG", 1): {"I": 1, "Health": (T < 20) | (T >= 25)}}
    log = Read(tmp_path, dataflash(CORE | {"XKF4": {"C": 0, "SM": 0}, "XKFS": {"C": 0, "MI": index}} | compasses))
    assert log.changes("core0", "mag") == changes
    assert ("mag" in log.models["core0"]["sources"]) == bool(changes)


@pytest.mark.parametrize(("mask", "expected"), [(1, 0.02), (2, -0.01)])
def test_a_cores_gyro_is_compared_with_the_others(tmp_path, mask, expected):
    imus = {("IMU", i): {"I": i, "GyrX": np.sin(K), "GyrY": 0.02 * (T > 50) * (i == 0), "GyrZ": 0} for i in range(3)}
    t, difference = Read(tmp_path, dataflash(CORE | imus, EK3_IMU_MASK=mask)).differences("core0")
    assert len(t) == 100
    assert difference == pytest.approx(np.outer(t > 50, [0, expected, 0]))


def test_a_gyro_that_fails_is_flagged_and_left_out(tmp_path):
    imus = {("IMU", i): {"I": i, "GyrX": i + 1, "GyrY": 0, "GyrZ": 0, "GH": (T < 50) | (i < 2)} for i in range(3)}
    t, difference = Read(tmp_path, dataflash(CORE | imus)).differences("core0")
    assert (set(difference[t < 50, 0]), set(difference[t > 52, 0])) == ({-1.5}, {-1})
    assert Read(tmp_path, dataflash(CORE | imus, EK3_IMU_MASK=4)).changes("core0", "gyro") == [(50, True)]


def test_a_real_compass_is_dropped_while_the_gyros_agree():
    log = Read(shared("flights/copter-4.5-compass-dropped.bin"))
    assert [round(log.changes(core, "mag")[0][0]) for core in ("core0", "core1")] == [351, 368]
    assert np.median(np.abs(log.differences("core0")[1]), axis=0).max() < 0.001
    assert not log.warned("cut short")


@pytest.mark.parametrize(
    ("parameters", "compass"),
    [({"COMPASS_PRIO1_ID": 77}, {"compass": "77"}), ({"COMPASS_PRIO1_ID": 0}, {}), ({"COMPASS_USE": 0}, {})],
)
def test_ardupilot_devices(tmp_path, parameters, compass):
    log = Read(tmp_path, dataflash(CORE | {"XKFS": {"C": 0, "MI": 0}}, EK3_IMU_MASK=6, **parameters))
    assert log.models["core0"]["devices"] == {"gyro": "IMU2"} | compass


@pytest.mark.parametrize(("armed", "extra", "cut"), [(T < 95, 0, False), (T < 95, 1, True), (T > 0, 0, True)])
def test_a_log_that_ends_on_a_block_after_disarming_is_not_cut_short(tmp_path, armed, extra, cut):
    data = dataflash(CORE | {"ARM": {"ArmState": armed}})
    assert Read(tmp_path, data[: len(data) // 512 * 512 + extra]).warned("cut short") == cut


def test_damage_to_a_binary_log_costs_only_the_records_it_touches(tmp_path):
    data = dataflash(CORE)
    log = Read(tmp_path, data[:9000] + b"\xa3\x95\x55" * 5 + data[9010:])
    assert 199 <= len(log.entries("core0", "innovations", "mag")) <= 200
    assert log.warnings == ["damaged records were skipped in 1 place"]


LINES = ["FMT, 47, 16, XKF4, QBf, TimeUS,C,SM", *(f"XKF4, {round(t * 1e6)}, 0, {t / 100}" for t in T)]


@pytest.mark.parametrize("saved", SAVED)
def test_a_text_log_however_it_was_saved(tmp_path, saved):
    log = Read(tmp_path, SAVED[saved]("\n".join(LINES) + "\n"))
    assert log.entries("core0", "innovations", "mag") == {t: {"d": [t / 100]} for t in T}
    assert not log.warned("cut short")
    assert not log.warned("damaged")


@pytest.mark.parametrize(
    "line",
    [
        "XKF4, 50000000, 0, 0.2.2",
        "XKF4, 50000000, 0",
        "XKF4, 5, 0, 0, 1",
        "XKF4, 500000000, 0, 1",
        "XKF4, 50000000, 7, 1",
        "\0\xff",
    ],
)
def test_a_damaged_line_costs_that_line(tmp_path, line):
    log = Read(tmp_path, "\n".join([*LINES[:100], line, *LINES[101:]]).encode("latin-1"))
    assert (list(log.models), list(log.entries("core0", "innovations", "mag"))) == (["core0"], list(T[T != 50]))
    assert not log.warned("cut short")


def test_a_text_log_cut_inside_a_line(tmp_path):
    assert Read(tmp_path, "\n".join(LINES)[:-12].encode()).warned("cut short")


def test_the_biases_are_those_that_pymavlink_reads():
    path, theirs = shared("flights/sub-4.1-short.bin"), {}
    with DFReader.DFReader_binary(str(path)) as reader:
        while record := reader.recv_match(type="XKF1"):
            theirs[record.TimeUS / 1e6] = np.radians([record.GX, record.GY, record.GZ])
    ours = {m.payload["t"]: m.payload["x"] for m in Read(path).messages if "x" in m.payload}
    assert len(ours) > 40
    assert np.array(list(ours.values())) == pytest.approx(np.array([theirs[t] for t in ours]))


def cores(**second):
    return {(name, 1): CORE[name] | {"C": 1} | second.get(name, {}) for name in ("XKF1", "XKF4")}


@pytest.mark.parametrize("axis", "XYZ")
def test_the_second_core_borrows_the_variance_and_keeps_its_reference_through_a_change_of_primary(tmp_path, axis):
    variance = np.where(T < 60, 4e-11, 6e-11)
    lent = {"XKV1": {"C": T >= 60, "V10": variance, "V11": variance}, "XKV2": {"C": T >= 60, "V12": variance}}
    result = Read(tmp_path, dataflash(CORE | lent | cores(XKF1={f"G{axis}": 2.0 * (T >= 60)}))).replayed()
    assert [(a["node"], a["axis"], a["t"]) for a in raised(result)] == [("core1", f"gyro_{axis.lower()}", 61)]
    assert [node["resets"] for node in result["nodes"].values()] == [0, 0]


@pytest.mark.parametrize(
    ("parameters", "timing", "step"),
    [({}, {}, 0.0125), ({"SCHED_LOOP_RATE": 50}, {}, 0.02), ({}, {"XKT": {"EKFMin": 0.009, "EKFMax": 0.011}}, 0.01)],
)
def test_the_filters_step(tmp_path, parameters, timing, step):
    assert Read(tmp_path, dataflash(CORE | timing, **parameters)).messages[-1].payload["P"] == pytest.approx(
        [4e-11 / step**2] * 3
    )


NOISE = np.round(np.random.default_rng(1).normal(0, 0.1, (4, 200)), 2)
STATUS = {"C": 0, "SP": 0.05, "SH": 0.1, "SM": 0.5, "SS": 2**13 + 1}


def aided(innovations, status=(), **more):
    return CORE | {"XKF3": {"C": 0} | innovations, "XKF4": STATUS | dict(status)} | more


def test_innovations_keep_within_their_truncation_and_get_their_variance_from_the_parameter(tmp_path):
    field = np.trunc(100 * NOISE[0])
    log = Read(tmp_path, dataflash(aided({"IMX": field, "IMY": K, "IMZ": 0}, {"SM": 2}), EK3_MAG_M_NSE=0.04))
    entries = log.entries("core0", "innovations", "mag").values()
    x, _, z = -1000 * np.array([entry["d"] for entry in entries]).T
    assert (list(np.trunc(x)), set(np.trunc(z)), len(set(z))) == (list(field[1:]), {0}, 199)
    assert np.array([entry["S"] for entry in entries]) == pytest.approx(0.04**2)
    assert [log.models["core0"]["sources"]["mag"][key] for key in ("unit", "limit")] == ["gauss", 1.25 * 3 * 0.04]


@pytest.mark.parametrize(("ratio", "alarms"), [(0.1, []), (2.83, ["gnss_pos"])])
def test_a_poor_fix_that_the_filter_allows_for_is_no_fault(tmp_path, ratio, alarms):
    data = dataflash(aided({"IPN": NOISE[0] + 10 * (T > 50), "IPE": NOISE[1]}, {"SP": np.where(T > 50, ratio, 0.1)}))
    assert [alarm["subject"] for alarm in raised(Read(tmp_path, data).replayed())] == alarms


@pytest.mark.parametrize(
    ("source", "column", "sensor"),
    [
        ("gnss_pos", "IPN", {"GPS": {"Status": np.where(T < 50, 3, 1)}}),
        ("gnss_pos", "IPN", {}),
        ("baro", "IPD", {"BARO": {"Health": 1, "when": T < 50}}),
        ("baro", "IPD", {"BARO": {"Health": 1}}),
        ("mag", "IMX", {"MAG": {"Health": T < 50}}),
    ],
)
def test_a_source_whose_values_are_held_is_lost(tmp_path, source, column, sensor):
    moving = {name: 100 ** (name == "IMX") * NOISE[i] for i, name in enumerate(["IPN", "IPD", "IMX"])}
    held = {column: np.where(T < 50, moving[column], 0.02)}
    result = Read(tmp_path, dataflash(aided(moving | held, **sensor))).replayed()
    assert [gap["subject"] for gap in result["untested"] if "was lost" in gap["reason"]] == [source]


def test_a_compass_that_goes_from_heading_to_field_is_not_lost(tmp_path):
    innovations = {"IYAW": np.where(T < 50, NOISE[0], 0.1), "IMX": np.where(T < 50, 0, 100 * NOISE[1])}
    log = Read(tmp_path, dataflash(aided(innovations, MAG={"Health": 1})))
    assert (len(log.pauses("core0", "mag_heading")), min(log.entries("core0", "innovations", "mag"))) == (1, 50)
    assert log.models["core0"]["sources"]["mag_heading"]["unit"] == "rad"


def test_sources_are_named_for_what_the_parameters_choose_and_a_made_up_position_is_none(tmp_path):
    data = dataflash(aided({"IPN": NOISE[0], "IPD": NOISE[1]}, {"SS": 2**7 + 1}), EK3_SRC1_POSZ=2)
    assert list(Read(tmp_path, data).models["core0"]["sources"]) == ["range"]


@pytest.mark.parametrize(
    ("firmware", "modes"), [("ArduCopter", ["Loiter", "Land"]), ("ArduRover", ["Loiter", "Circle"])]
)
def test_ardupilot_marks(tmp_path, firmware, modes):
    events = {"Id": np.select([T == 5, T == 80], [28, 18], 11), "when": np.isin(T, [5, 80, 90])}
    records = {
        "MODE": {"ModeNum": np.where(T < 70, 5, 9)},
        "EV": events,
        "ERR": {"Subsys": 3, "ECode": 4, "when": T == 40},
    }
    texts = [(2, f"{firmware} V4.6.2 (1ebd4d99)"), (30, "Mission: 2 WP"), (50, "EKF3 lane switch 1")]
    assert sorted(Read(tmp_path, dataflash(CORE | records, texts=texts)).marks) == [
        (0.5, "armed", ""),
        (0.5, "mode", modes[0]),
        (5, "takeoff", ""),
        (40, "warning", "Compass: error 4"),
        (50, "warning", "EKF3 lane switch 1"),
        (70, "mode", modes[1]),
        (80, "landing", ""),
        (90, "disarmed", ""),
    ]
