"""Times and models as other programs write them, put as the protocol has them wherever only one reading is possible.

The arrays of an epoch are reshaped by `validation.has_shape`, so that binary batches are too.
"""

import contextlib
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

_STAMP_KEYS = (("sec", "nanosec"), ("secs", "nsecs"), ("sec", "nsec"), ("seconds", "nanos"), ("tv_sec", "tv_nsec"))


def seconds(t: Any) -> float | None:
    """Read a time: a number, bare or in text or a list; ISO 8601 (UTC by default); or a ROS stamp. Else None."""
    with contextlib.suppress(ValueError, TypeError, OverflowError):
        if type(t) is list and len(t) == 1:
            t = t[0]
        if type(t) is dict:
            stamps = (float(t[whole]) + float(t[ns]) / 1e9 for whole, ns in _STAMP_KEYS if {whole, ns} <= t.keys())
            return next(stamps, None)
        if type(t) is str and ":" in t:
            moment = datetime.fromisoformat(t.strip().upper())
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        if type(t) in (float, int, str):
            return float(t)
    return None


def plain_model(model: dict[str, Any]) -> dict[str, Any]:
    """A copy with every list and matrix written out. What cannot be read is left for validation to refuse."""
    model = _changed(model, states=_listed, noise_inputs=_listed, sensors=_table, sources=_table, devices=_table)
    n = _length(model.get("states"))
    return _changed(  # type: ignore[no-any-return]
        model,
        F=lambda F: _matrix(F, n, n),
        sensors=lambda sensors: _each(sensors, _sensor),
        sources=lambda sources: _each(sources, lambda source: _source(source, n)),
    )


def _sensor(sensor: dict[str, Any]) -> Any:
    sensor = _changed(sensor, states=_listed, dynamics=lambda dynamics: _changed(dynamics, states=_listed))
    n, dynamics = _length(sensor.get("states")), sensor.get("dynamics")
    m = (isinstance(dynamics, dict) and _length(dynamics.get("states"))) or n
    wide = isinstance(dynamics, dict) and dynamics.get("type") == "reported"
    return _changed(
        sensor,
        dynamics=lambda given: _changed(given, F=lambda F: _matrix(F, m, m), Qc=lambda Qc: _covariance(Qc, m)),
        # A prior may be over the dynamics' states too, so that a flat one could be either's.
        prior=lambda prior: _changed(prior, mean=_vector, P=lambda P: _covariance(P, 0 if wide or m == n * n else n)),
    )


def _source(source: dict[str, Any], n: int) -> Any:
    source = _changed(source, channels=_listed)
    s = _length(source.get("channels"))
    return _changed(source, H=lambda H: _matrix(H, s, n), R=lambda R: _covariance(R, s))


def _changed(table: Any, **changes: Callable[[Any], Any]) -> Any:
    if not isinstance(table, dict):
        return table
    return {key: changes[key](value) if key in changes and value is not None else value for key, value in table.items()}


def _each(table: Any, change: Callable[[dict[str, Any]], Any]) -> Any:
    if not isinstance(table, dict):
        return table
    return {name: change(value) if isinstance(value, dict) else value for name, value in table.items()}


def _table(value: Any) -> Any:
    return {} if value == [] else value


def _length(value: Any) -> int:
    return len(value) if isinstance(value, list) else 0


def _listed(value: Any) -> Any:
    return [value] if type(value) in (str, float, int) else value


def _is_flat(value: Any) -> bool:
    return isinstance(value, list) and not any(isinstance(item, list) for item in value)


def _vector(value: Any) -> Any:
    """A flat list, from a number, a column or a row."""
    if _length(value) and all(_length(row) == 1 for row in value):
        return [row[0] for row in value]
    return value[0] if _length(value) == 1 and _length(value[0]) else _listed(value)


def _rows(flat: list[Any], columns: int) -> list[list[Any]]:
    return [flat[i : i + columns] for i in range(0, len(flat), columns)]


def _matrix(value: Any, rows: int, columns: int) -> Any:
    """Give a flat list its rows, if the matrix has one row or one column. Otherwise its order is ambiguous."""
    value = _listed(value)
    is_vector = _is_flat(value) and min(rows, columns) == 1 and len(value) == rows * columns
    return _rows(value, columns) if is_vector else value


def _covariance(value: Any, n: int) -> Any:
    value = _vector(value)
    return _rows(value, n) if _is_flat(value) and n > 1 and len(value) == n * n else value
