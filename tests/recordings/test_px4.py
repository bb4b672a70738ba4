import struct

import numpy as np
import pytest

from tests.flights import checks, flight
from tests.shared_files import shared
from tests.streams import cli, cli_json, raised


def test_px4_bad_compass():
    assert {alarm["node"] for alarm in raised(flight("px4-1.12-bad-compass.ulg"))} == {"ekf0", "ekf1"}
    assert "Suspect device: compass 396825," in cli("replay", shared("flights/px4-1.12-bad-compass.ulg")).stdout


def test_px4_divergence():
    first = raised(flight("px4-1.15-divergence.ulg"))[0]
    assert (first["subject"], 85 < first["t"] < 115) == ("gnss_vel", True)


def test_another_estimator_is_refused():
    result = cli("replay", shared("flights/px4-not-ekf2.ulg"))
    assert (result.exit_code, "enable EKF2" in result.stderr, result.stderr.count("\n")) == (2, True, 1)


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
