"""ArduPilot's DataFlash logs: each EKF3 core becomes a node."""

import contextlib
import io
import math
import os
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from navwatch.errors import require
from navwatch.recordings import series
from navwatch.recordings.reading import Message, Reading
from navwatch.recordings.series import Filter, Series, nearest
from navwatch.stats.jit import Array

GATE_LIMIT = 1.25
"""On the square root of a gate's test ratio. The filter rejects above 1, but a healthy flight has sat at 1.1."""
HOLD = 0.19
"""Ratios are held between fusions. Taken this many seconds apart, one outlier cannot count three times."""
_RATIOS = {"gnss_vel": "SV", "gnss_pos": "SP", "baro": "SH", "mag": "SM", "airspeed": "SVT"}
_ONLY_LIMIT = dict.fromkeys(
    ["nis", "wishart_sum", "wishart_max", "regional_chi2", "mean", "whiteness", "regional_f", "global_chi2"], "off"
) | dict.fromkeys(["measurement_normal", "process_normal", "state_normal"], "off")
_SECOND_CORE = {"XKF6": "XKF1", "XKF9": "XKF4"}
"""Logs with no core column give the second core these names."""
_FIELDS = {
    "XKF1": ("GX", "GY", "GZ"),
    "XKF4": (*_RATIOS.values(), "PI"),
    "XKV1": ("V10", "V11"),
    "XKV2": ("V12",),
    "XKT": ("EKFMin", "EKFMax"),
    "XKFS": ("MI",),
}
_PRIMARY = -1
"""The core of variances in a log with no core column: whichever was primary at the time."""

Tables = dict[tuple[str, int], Array]
"""Rows of time and then `_FIELDS`, by message name and core."""


def _is_text(head: bytes) -> bool:
    return head.startswith(b"FMT, ")


def _is_telemetry(head: bytes) -> bool:
    return len(head) > 16 and head[0] == 0 and head[1] < 8 and head[8] in (0xFD, 0xFE)


def recognises(head: bytes) -> bool:
    return b"\xa3\x95\x80" in head[:1024] or _is_text(head) or _is_telemetry(head)


def read(reading: Reading) -> Iterator[Message]:
    if _is_telemetry(reading.head):
        raise reading.refuse("a telemetry log has no state variances; download the vehicle's own .bin log instead")
    tables, parameters = _load(reading)
    cores = sorted({core for name, core in tables if name in ("XKF1", "XKF4")})
    filters = [one for core in cores if (one := _filter(tables, parameters, core)).series()]
    if not filters:
        raise reading.refuse(
            "it has no EKF3 messages (XKF1, XKV1), and EKF2 and older logs have no state variances; set "
            "EK3_ENABLE = 1, AHRS_EKF_TYPE = 3 and EK3_LOG_LEVEL = 0"
        )
    if untested := [one.node for one in filters if one.estimates is None]:
        cause = "only the primary core's are" if len(untested) < len(filters) else "set EK3_LOG_LEVEL = 0"
        reading.warn(f"{', '.join(untested)}: no gyro bias variances are logged ({cause}), so drift is NOT tested")
    return series.messages(reading, filters)


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """pymavlink prints a line for each bad byte, from C as well as from Python."""
    saved = os.dup(2)
    with open(os.devnull, "w") as null, contextlib.redirect_stdout(null), contextlib.redirect_stderr(io.StringIO()):
        os.dup2(null.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(saved, 2)
            os.close(saved)


def _load(reading: Reading) -> tuple[Tables, dict[str, float]]:
    module = require("pymavlink.DFReader", "logs")
    rows: dict[tuple[str, int], list[list[float]]] = defaultdict(list)
    parameters: dict[str, float] = {}
    whole = False
    with _silenced(), contextlib.suppress(Exception):  # pymavlink raises whatever damage happens to cause.
        text = _is_text(reading.head)
        log = (module.DFReader_text if text else module.DFReader_binary)(str(reading.path), zero_time_base=True)
        with contextlib.closing(log):
            while (message := log.recv_match(type=[*_FIELDS, *_SECOND_CORE, "XKT1", "PARM"])) is not None:
                _take(message.get_type(), message.to_dict(), rows, parameters)
            whole = text or log.data_len in (at[-1] + log.formats[i].len for i, at in enumerate(log.offsets) if at)
    if not whole:
        reading.warn("the log is cut short; everything up to the cut was read")
    return {key: np.array(table, dtype=float) for key, table in rows.items()}, parameters


def _take(
    name: str, fields: dict[str, Any], rows: dict[tuple[str, int], list[Any]], parameters: dict[str, float]
) -> None:
    if name == "PARM":
        parameters.setdefault(fields["Name"], fields["Value"])
    elif "TimeUS" in fields:
        core = fields.get("C", 1 if name in _SECOND_CORE else _PRIMARY if name.startswith("XKV") else 0)
        name = _SECOND_CORE.get(name, name.replace("XKT1", "XKT"))
        rows[name, core].append([fields["TimeUS"] / 1e6, *(fields.get(field, 0.0) for field in _FIELDS[name])])


def _filter(tables: Tables, parameters: dict[str, float], core: int) -> Filter:
    model: dict[str, Any] = {"vehicle": "ardupilot", "sources": {}, "devices": _devices(tables, parameters, core)}
    one = Filter(f"core{core}", model)
    if (ratios := tables.get(("XKF4", core))) is not None:
        spaced = [0]
        for k, t in enumerate(ratios[:, 0].tolist()):
            if t - ratios[spaced[-1], 0] >= HOLD:
                spaced.append(k)
        for column, name in enumerate(_RATIOS, 1):
            if ratios[:, column].any():
                model["sources"][name] = {"channels": ["gate_ratio"], "limit": GATE_LIMIT, "tests": _ONLY_LIMIT}
                one.innovations[name] = Series(ratios[spaced, 0], ratios[spaced, column, None], None)
    bias, variances = tables.get(("XKF1", core)), _variances(tables, core)
    if bias is not None and len(variances):
        steps = [table[:, 1:] for (name, _), table in tables.items() if name == "XKT"]
        dt = float(np.median(np.concatenate(steps))) if steps else 0.0
        dt = dt if 0.001 < dt < 0.1 else 0.0125
        t, pairs = variances[:, 0], nearest(bias[:, 0], variances[:, 0])
        close = np.abs(bias[pairs, 0] - t) < 1.0
        if close.any():
            one.estimates = Series(t, np.radians(bias[pairs, 1:]), variances[:, 1:] / dt**2).where(close)
            q = parameters.get("EK3_GBIAS_P_NSE", 1e-3) ** 2 * dt
            model |= {"states": series.GYRO_STATES, "sensors": {"gyro": series.gyro(q, resolution=math.radians(0.01))}}
    return one


def _variances(tables: Tables, core: int) -> Array:
    """Rows of time and the three bias variances, in (radians per step) squared. They are zero while inhibited."""
    key = core if ("XKV1", core) in tables else _PRIMARY
    first, second = tables.get(("XKV1", key)), tables.get(("XKV2", key))
    if first is None or second is None:
        return np.zeros((0, 4))
    rows = np.column_stack([first, second[nearest(second[:, 0], first[:, 0]), 1]])
    keep = (rows[:, 1:] != 0).all(axis=1)
    if key == _PRIMARY:
        status = tables.get(("XKF4", 0))
        keep &= core == (0 if status is None else status[nearest(status[:, 0], rows[:, 0]), -1])
    kept: Array = rows[keep]
    return kept


def _devices(tables: Tables, parameters: dict[str, float], core: int) -> dict[str, str]:
    """Cores take the IMUs of EK3_IMU_MASK in order, and XKFS says which compass each one uses."""
    imus = [i for i in range(8) if int(parameters.get("EK3_IMU_MASK", 3)) >> i & 1]
    devices = {"gyro": f"IMU{imus[core] + 1}"} if 0 <= core < len(imus) else {}
    if (selection := tables.get(("XKFS", core))) is not None:
        used = sorted({int(i) + 1 for i in selection[:, 1]})[:4]
        devices["compass"] = " and ".join(f"{parameters.get(f'COMPASS_PRIO{i}_ID', i):.0f}" for i in used)
    return devices
