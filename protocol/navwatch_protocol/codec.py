"""Payloads to and from bytes: JSON that admits NaN, and the binary batch of epochs."""

import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

BATCH_VERSION = 1
SCALAR_FIELDS = ("t", "seq", "boot", "reset", "at_rest")
ARRAY_FIELDS = ("x", "P", "phi", "Q", "B", "P_prior")
SOURCE_FIELDS = ("d", "S", "R", "H")
WITNESS_FIELDS = ("flagged", "difference")
SECTIONS = {"innovations": SOURCE_FIELDS, "witnesses": WITNESS_FIELDS}  # an epoch's parts that go by subject
NUMBER_FIELDS = (*SCALAR_FIELDS, "flagged")  # all that hold one number or flag

Key = tuple[str, str]  # (subject, field); the subject is empty for the epoch's own fields

_strict_json = msgspec.json.Decoder().decode
# What printf writes and JSON lacks: its words for NaN and infinity, and a comma after the last item.
_PRINTED = re.compile(
    r"""(?P<text>"(?:[^"\\]|\\.)*"?)
      | (?P<nan>[-+]?(?:nan(?:\(\w{0,20}\))?|1\.\#(?:qnan|snan|ind)0*))
      | (?P<sign>[-+]?)(?:inf(?:inity)?|1\.\#inf0*)
      | (?<=[\w"\]}]),(?=\s*[\]}])""",
    re.IGNORECASE | re.VERBOSE | re.DOTALL,
)


class Column(NamedTuple):
    """One field of a batch."""

    shape: tuple[int, ...]  # of one epoch's value
    data: NDArray[np.float64]  # the values, row by row, one epoch after another
    at: NDArray[np.uint32] | None  # the numbers of the epochs that have it; None if all do


class Batch(NamedTuple):
    n: int  # epochs
    columns: dict[Key, Column]


def decode_json(payload: bytes | str) -> Any:
    """Parse JSON, with the NaN and Infinity that diverged filters send, or as C prints it. Raises ValueError."""
    try:
        try:
            return _strict_json(payload)
        except (msgspec.DecodeError, UnicodeError):
            return _lenient_json(payload)
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None


def _lenient_json(payload: bytes | str) -> Any:
    try:
        return json.loads(payload)
    except ValueError:
        text = payload if isinstance(payload, str) else payload.decode("utf-8-sig")
        return json.loads(_PRINTED.sub(_as_json, text.rstrip("\0")))


def _as_json(match: re.Match[str]) -> str:
    if match["sign"] is not None:
        return "-Infinity" if match["sign"] == "-" else "Infinity"
    return "NaN" if match["nan"] else match["text"] or ""


def encode_json(message: Any) -> bytes:
    """Write JSON in which NumPy arrays are lists and NaN stays NaN."""
    return json.dumps(message, separators=(",", ":"), default=_plain).encode()


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"cannot send a value of type {type(value).__name__}")


def is_batch(payload: bytes) -> bool:
    """Whether it begins as a MessagePack map does, and as no JSON text can."""
    return bool(payload) and (payload[0] & 0xF0 == 0x80 or payload[0] in (0xDE, 0xDF))


def epoch_fields(epoch: Mapping[str, Any]) -> Iterator[tuple[Key, Any]]:
    for field in SCALAR_FIELDS + ARRAY_FIELDS:
        if epoch.get(field) is not None:
            yield ("", field), epoch[field]
    for section, fields in SECTIONS.items():
        for subject, entry in (epoch.get(section) or {}).items():
            for field in fields:
                if entry.get(field) is not None:
                    yield (subject, field), entry[field]


def _section(field: str) -> str:
    return "witnesses" if field in WITNESS_FIELDS else "innovations"


def put(epoch: dict[str, Any], key: Key, value: Any) -> None:
    subject, field = key
    (epoch.setdefault(_section(field), {}).setdefault(subject, {}) if subject else epoch)[field] = value


def encode_batch(epochs: Sequence[Mapping[str, Any]]) -> bytes:
    """Pack epochs into one binary message. A field must keep its shape throughout; ValueError otherwise."""
    values: dict[Key, dict[int, Any]] = {}
    for k, epoch in enumerate(epochs):
        for key, value in epoch_fields(epoch):
            values.setdefault(key, {})[k] = value
    message: dict[str, Any] = {"version": BATCH_VERSION, "n": len(epochs), "innovations": {}}
    for key, by_epoch in values.items():
        try:
            data = np.array(list(by_epoch.values()), dtype="<f8")
        except (ValueError, TypeError):
            raise ValueError(f"{field_name(key)} must be numbers of one shape throughout a batch") from None
        column: dict[str, Any] = {"shape": data.shape[1:], "data": data.tobytes()}
        if len(by_epoch) < len(epochs):
            column["at"] = np.array(list(by_epoch), dtype="<u4").tobytes()
        put(message, key, column)
    return msgspec.msgpack.encode(message)


def field_name(key: Key) -> str:
    return f"{_section(key[1])}.{key[0][:64]}.{key[1]}" if key[0] else key[1]


def decode_batch(payload: bytes) -> Batch:
    """Unpack a binary message into columns, with no work per epoch. Raises ValueError."""
    try:
        message = msgspec.msgpack.decode(payload)
    except (msgspec.DecodeError, RecursionError, TypeError, OverflowError) as error:
        raise ValueError(f"not valid MessagePack: {error}") from None
    if not isinstance(message, dict) or message.get("version") != BATCH_VERSION:
        raise ValueError(f"a binary batch must be a map with version = {BATCH_VERSION}")
    n = message.get("n")
    if type(n) is not int or n < 1:
        raise ValueError("n must be the number of epochs in the batch")
    for section, owner in zip(SECTIONS, ("source", "subject"), strict=True):
        named = message.get(section, {})
        if not isinstance(named, dict) or not all(k and type(k) is str and type(v) is dict for k, v in named.items()):
            raise ValueError(f"{section} must map each {owner}'s name to its fields")
    columns = {key: _column(key, value, n) for key, value in epoch_fields(message)}
    if ("", "t") not in columns or columns["", "t"].at is not None:
        raise ValueError("t is required for every epoch")
    return Batch(n, columns)


def _column(key: Key, value: Any, n: int) -> Column:
    try:
        shape = tuple(value["shape"])
        data = np.frombuffer(value["data"], "<f8")
        at = np.frombuffer(value["at"], "<u4") if "at" in value else None
    except (TypeError, KeyError, ValueError):
        raise ValueError(f"{field_name(key)} must be a map of shape, float64 data and optional uint32 at") from None
    ranks = (0,) if key[1] in NUMBER_FIELDS else (0, 1, 2)
    if len(shape) not in ranks or not all(type(size) is int and size >= 0 for size in shape):
        raise ValueError(f"{field_name(key)} cannot have the shape {str(list(shape))[:40]}")
    if data.size != (expected := math.prod(shape) * (n if at is None else at.size)):
        raise ValueError(f"{field_name(key)} holds {data.size} values where its shape needs {expected}")
    if at is not None and at.size and (at[-1] >= n or (at[1:] <= at[:-1]).any()):
        raise ValueError(f"{field_name(key)}: at must be rising epoch numbers below {n}")
    return Column(shape, data, at)


def batch_epochs(batch: Batch) -> list[dict[str, Any]]:
    """The epochs of a batch, as they would be written in JSON."""
    epochs: list[dict[str, Any]] = [{} for _ in range(batch.n)]
    for key, column in batch.columns.items():
        rows = range(batch.n) if column.at is None else column.at.tolist()
        for k, value in zip(rows, column.data.reshape(len(rows), *column.shape).tolist(), strict=True):
            if key[1] in ("reset", "at_rest", "flagged"):
                value = bool(value)
            elif key[1] in ("seq", "boot") and math.isfinite(value):
                value = int(value)
            put(epochs[k], key, value)
    return epochs
