import numpy as np
import pytest
import pyulog

from tests.flights import checks, flight
from tests.recordings.logs import K, Read, T, ulog
from tests.shared_files import shared
from tests.streams import cli, cli_json, raised


def test_px4_bad_compass():
    assert {alarm["node"] for alarm in raised(flight("px4-1.12-bad-compass.ulg"))} == {"ekf0", "ekf1"}
    assert (
        "mag_heading (compass 396825) is at fault" in cli("replay", shared("flights/px4-1.12-bad-compass.ulg")).stdout
    )


def test_px4_divergence():
    first = raised(flight("px4-1.15-divergence.ulg"))[0]
    assert (first["subject"], 85 < first["t"] < 115) == ("gnss_vel", True)


def test_another_estimator_is_refused():
    result = cli("replay", shared("flights/px4-not-ekf2.ulg"))
    assert (result.exit_code, "enable EKF2" in result.stderr, result.stderr.count("\n")) == (2, True, 1)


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


STATES = {"states": np.zeros((200, 25)), "covariances": np.full((200, 24), 1e-6)}
AID = {"innovation": np.sin(K + 1), "innovation_variance": 1, "fused": 1}
DURING = (T >= 20) & (T < 30)
RAISED_AND_CLEARED = [(20, True), (30, False)]


def read(tmp_path, topics):
    return Read(tmp_path, ulog({"estimator_states": STATES} | topics))


@pytest.mark.parametrize(
    ("source", "field", "bit"),
    [
        ("mag", "cs_mag_fault", 18),
        ("mag", "cs_mag_field_disturbed", 16),
        ("range", "cs_rng_fault", 28),
        ("gnss_yaw", "cs_gps_yaw_fault", 27),
        ("gnss_yaw", "cs_gnss_yaw_fault", 27),
        ("vision_yaw", "cs_ev_yaw_fault", 36),
        ("baro", "cs_baro_fault", 43),
        ("gnss_pos", "cs_gnss_fault", 45),
        ("gnss_hgt", "cs_gnss_hgt_fault", 47),
    ],
)
def test_a_flag_by_name_or_by_bit_brings_in_a_source_that_was_never_fused(tmp_path, source, field, bit):
    for named, bits in ((DURING, 0), (0, DURING * 2**bit)):
        log = read(
            tmp_path, {"estimator_status_flags": {field: named}, "estimator_status": {"control_mode_flags": bits}}
        )
        assert list(log.models["ekf0"]["sources"]) == [source]
        assert log.changes("ekf0", source) == RAISED_AND_CLEARED


def test_a_flag_is_sent_when_it_changes_and_twice_a_second_while_set(tmp_path):
    flags = {"t": np.array([0.1, 10.01, 10.02, 11.7]), "cs_mag_fault": np.array([0, 1, 1, 0])}
    log = read(tmp_path, {"estimator_status_flags": flags})
    expected = {10.01: True, 10.5: True, 11: True, 11.5: True, 11.7: False}
    assert (log.witnessed("ekf0", "mag", "flagged"), log.models["ekf0"]["rate"]) == (expected, 2)
    assert not log.witnessed("ekf0", "gyro", "flagged")


def test_bit_16_is_no_verdict_in_old_logs(tmp_path):
    log = read(tmp_path, {"estimator_status": {"control_mode_flags": 2**16}, "ekf2_innovations": {"beta_innov": 0}})
    assert not log.models["ekf0"]["sources"]


def test_the_heading_is_flagged_when_it_is_the_only_compass_source(tmp_path):
    flags = {"cs_mag_hdg": 1, "cs_mag_fault": DURING}
    log = read(tmp_path, {"estimator_status_flags": flags, "estimator_aid_src_mag_heading": AID})
    assert (list(log.models["ekf0"]["sources"]), log.changes("ekf0", "mag_heading")) == (
        ["mag_heading"],
        RAISED_AND_CLEARED,
    )


@pytest.mark.parametrize(
    ("field", "state", "fix", "flagged"),
    [("spoofing", 3, 3, True), ("spoofing", 2, 3, False), ("jamming", 3, 3 * (T < 20), True), ("jamming", 3, 0, False)],
)
def test_the_receivers_own_verdict(tmp_path, field, state, fix, flagged):
    log = read(tmp_path, {"vehicle_gps_position": {"fix_type": fix, f"{field}_state": state * DURING}})
    assert log.changes("ekf0", "gnss_pos") == (RAISED_AND_CLEARED if flagged else [])


@pytest.mark.parametrize(("third", "blamed"), [(9, RAISED_AND_CLEARED), (0, [])])
def test_a_gyro_fault_goes_to_the_instance_whose_gyro_was_outvoted(tmp_path, third, blamed):
    selector = {"gyro_fault_detected": DURING, "accumulated_gyro_error": np.outer(DURING, [2, 1, 0])}
    topics = {
        "estimator_selector_status": selector,
        "sensors_status_imu": {"gyro_device_ids": np.tile([7, 8, third], (200, 1))},
    }
    topics |= {("estimator_status", i): {"gyro_device_id": device} for i, device in enumerate([8, 7])}
    log = read(tmp_path, topics | {("estimator_states", 1): STATES})
    assert (log.changes("ekf0", "gyro"), log.changes("ekf1", "gyro")) == ([], blamed)


def test_accelerometer_trouble_is_flagged_on_its_own_instance(tmp_path):
    log = read(
        tmp_path, {("estimator_states", 1): STATES, ("estimator_status_flags", 1): {"fs_bad_acc_clipping": DURING}}
    )
    assert (log.changes("ekf0", "accel"), log.changes("ekf1", "accel")) == ([], RAISED_AND_CLEARED)


@pytest.mark.parametrize(
    ("data_until", "fault", "last", "pauses"),
    [(100, 0, 1, [51.5]), (50, 0, 1, []), (100, T >= 50, 1, []), (100, 0, 9, [])],
    ids=["by choice", "data ended", "given up", "rejected"],
)
def test_only_a_source_that_is_left_by_choice_ends_in_zeros(tmp_path, data_until, fault, last, pauses):
    topics = {
        "estimator_aid_src_baro_hgt": AID | {"innovation": np.where(T == 49.5, last, np.sin(K + 1))},
        "estimator_status_flags": {"cs_baro_hgt": T < 50, "cs_baro_fault": fault},
        "vehicle_air_data": {"t": T[data_until >= T], "rho": 1},
    }
    assert read(tmp_path, topics).pauses("ekf0", "baro") == pauses


@pytest.mark.parametrize(
    ("name", "lost"), [("1.8-baro-lost", {"baro"}), ("1.8-quiet", set()), ("1.14-quiet", set()), ("1.15-sitl", set())]
)
def test_real_sources_fall_silent_only_when_lost(name, lost):
    log, silent = Read(shared(f"flights/px4-{name}.ulg")), set()
    for node, model in log.models.items():
        for source in model["sources"]:
            t = [*log.entries(node, "innovations", source), log.messages[-1].payload["t"]]
            if set(np.array(t[:-1])[np.diff(t) > 5]) - set(log.pauses(node, source)):
                silent.add(source)
    assert silent == lost


@pytest.mark.parametrize("means", ["absent", "body axes", "sensor axes"])
def test_a_bias_on_one_px4_gyro_shows_with_its_sign_through_motion(tmp_path, means):
    def motion(t):
        return np.sin(np.outer(t, [1.0, 1.3, 1.7]))

    fast, t = np.arange(1, 5100) / 50, T + 0.11
    bias, shaking = np.outer(t > 50, [0, 0.02, 0]), np.random.default_rng(0).normal(0, 0.005, (200, 3))
    topics = {"sensor_combined": {"t": fast, "gyro_rad": motion(fast - 0.002), "gyro_integral_dt": 4000}}
    for i in (0, 1):
        device = {"gyro_device_id": 7 + i}
        topics |= {("estimator_states", i): STATES, ("estimator_status", i): device}
        angle = (motion(t - 0.0025) + i * (bias + shaking)) * 0.005
        topics["vehicle_imu", i] = device | {"t": t, "delta_angle": angle, "delta_angle_dt": 5000}
        if means != "absent":
            mean = (motion(t - 0.05) + i * bias) * ([1, 1, 1] if means == "body axes" else [1, -1, -1])
            topics["vehicle_imu_status", i] = device | {"t": t, "mean_gyro": mean}
    log = Read(tmp_path, ulog(topics))
    for node, sign in (("ekf0", -1), ("ekf1", 1)):
        at, difference = log.differences(node)
        error = difference - sign * np.outer(at > 50, [0, 0.02, 0])
        assert np.array_equal(at, np.arange(1, 101))
        assert np.abs(error.mean(axis=0)).max() < 0.001
        assert error[at > 12].std() == pytest.approx(0.0006 if means == "body axes" else 0.0035, abs=0.0005)


def test_real_px4_gyros_agree():
    _, difference = Read(shared("flights/px4-1.16-quiet.ulg")).differences("ekf0")
    assert len(difference) > 85
    assert np.median(np.abs(difference), axis=0).max() < 0.002


def test_px4_devices(tmp_path):
    log = read(tmp_path, {"estimator_status": {"gyro_device_id": 7, "mag_device_id": 0}})
    assert [float(device) for device in log.models["ekf0"]["devices"].values()] == [7]
    old = Read(shared("flights/px4-1.11-bad-compass.ulg")).models["ekf0"]["devices"]
    assert (old["gyro"], old["compass"]) == ("3932170", "396809")


def test_n_states_is_not_trusted_through_1_8():
    assert "gyro" in Read(shared("flights/px4-1.8-sitl.ulg")).models["ekf0"]["sensors"]


def test_a_ulog_is_cut_short_only_before_its_closing_records(tmp_path):
    data = shared("flights/px4-1.15-sitl.ulg").read_bytes()
    assert not Read(tmp_path, data[:-5]).warned("cut short")
    assert Read(tmp_path, data[:-200_001]).warned("cut short")


@pytest.mark.parametrize(("name", "topic"), [("1.16-quiet", "estimator_states"), ("1.6-bench", "estimator_status")])
def test_the_biases_are_those_that_pyulog_reads(name, topic):
    path = shared(f"flights/px4-{name}.ulg")
    log, theirs = Read(path), pyulog.ULog(str(path), [topic]).get_dataset(topic).data
    ours = [m.payload for m in log.messages if m.node == "ekf0" and "x" in m.payload]
    step = 0.012 if name == "1.6-bench" else 1
    assert [epoch["t"] for epoch in ours] == list(theirs["timestamp"] / 1e6)
    assert [epoch["x"][2] * step for epoch in ours] == pytest.approx(theirs["states[12]"], rel=1e-6)
    assert not log.warnings


def test_a_source_that_appears_late_leaves_the_gyro_its_reference(tmp_path):
    states = STATES | {"states": np.outer(1e-4 * np.sin(K) + 0.05 * (T >= 60), np.arange(25) == 11)}
    late = {"t": T[T >= 59.5]} | AID | {"innovation": np.sin(K[T >= 59.5])}
    topics = {"estimator_states": states, "estimator_status_flags": {"cs_baro_hgt": 1}}
    log = Read(tmp_path, ulog(topics | {"estimator_aid_src_baro_hgt": late}, late=True))
    assert [list(m.payload["sources"]) for m in log.messages if m.kind == "model"] == [[], ["baro"]]
    assert [(alarm["subject"], alarm["t"]) for alarm in raised(log.replayed())] == [("gyro", 61)]


def test_a_step_that_the_log_shows_only_later_replaces_the_nominal_one(tmp_path):
    bias = np.outer(T > 5, [1e-3, 2e-3, 3e-3])
    x = np.pad(bias * 0.008, [(0, 0), (10, 11)])
    topics = {"estimator_states": {"states": x, "covariances": np.full((200, 24), 1e-11)}}
    log = Read(tmp_path, ulog(topics | {"estimator_sensor_bias": {"gyro_bias": bias}}))
    assert log.messages[-1].payload["x"] == pytest.approx([1e-3, 2e-3, 3e-3])
    assert log.models["ekf0"]["sensors"]["gyro"]["dynamics"]["q"] == pytest.approx(1e-6 * 0.008)


def test_a_change_of_compass_does_not_end_the_alarm_on_it(tmp_path):
    status = {"mag_device_id": np.where(T < 50, 7, 8), "control_mode_flags": (T > 40) * 2**18}
    log = read(tmp_path, {"estimator_status": status})
    assert log.models["ekf0"]["devices"] == {"compass": "7 and 8"}
    assert [(alarm["subject"], alarm["event"]) for alarm in log.replayed()["alarms"]] == [("mag", "raised")]


def test_px4_marks():
    marks = Read(shared("flights/px4-1.15-divergence.ulg")).marks
    assert [(round(t), kind, text) for t, kind, text in marks[:4]] == [
        (47, "mode", "Manual"),
        (47, "armed", ""),
        (49, "takeoff", ""),
        (108, "mode", "Position"),
    ]
    assert {(115, "warning", "[failsafe] Failsafe activated"), (123, "landing", "")} < {
        (round(t), kind, text) for t, kind, text in marks
    }
    assert [mark.kind for mark in marks].count("disarmed") == 1


def test_a_sensor_on_another_clock_does_not_take_the_logs_with_it(tmp_path):
    data = ulog({"estimator_states": STATES, "vehicle_visual_odometry": {"t": np.arange(1, 2000) / 20 + 1e-6, "x": 0}})
    for k in range(1, 2000):
        data = data.replace((50_000 * k + 1).to_bytes(8, "little"), (10**15 + 50_000 * k).to_bytes(8, "little"))
    log = Read(tmp_path, data)
    assert ([m.payload["t"] for m in log.messages[1:]], log.warned("corrupt")) == (list(T), False)


def test_a_wrong_start_in_the_header_costs_nothing(tmp_path):
    data = ulog({"estimator_states": STATES})
    log = Read(tmp_path, data[:8] + (10**15).to_bytes(8, "little") + data[16:])
    assert ([m.payload["t"] for m in log.messages[1:]], log.warned("goes back")) == (list(T), False)
