import struct

import numpy as np
import pytest

from tests.flights import checks, flight
from tests.streams import cli, cli_json, raised


def test_copter_bad_compass():
    assert {alarm["subject"] for alarm in raised(flight("copter-4.5-bad-compass.bin"))} == {"mag"}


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
