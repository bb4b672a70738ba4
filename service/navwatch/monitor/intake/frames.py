"""Decoded epochs flattened into the frames that `fields` reads.

Only what cannot be put into an array is refused here. Shapes and values are the kernels' to check, so JSON and
the binary encoding get the same treatment.
"""

import contextlib
import math
import struct
from typing import Any

import numpy as np

from navwatch.compiled import Array
from navwatch.errors import suggest
from navwatch_protocol.codec import SCALAR_FIELDS, SECTIONS, SOURCE_FIELDS, WITNESS_FIELDS, Batch, field_name
from navwatch_protocol.model import Model

from .fast_path import Reader, frame_of
from .fields import MALFORMED, keys
from .input_coercion import seconds
from .validation import Complaint

REASONS = (  # under which a node's problems are counted
    *("malformed", "shape", "non_finite", "covariance", "unknown_source", "time", "late", "repeated"),
    *("no_model", "model", "command", "limit", "internal"),
)

_NUMBERS = (float, int)
_NOT_FINITE = ("NaN", "nan", "Infinity", "-Infinity", "Inf", "-Inf", "inf", "-inf")  # as strict JSON quotes them
_HEADER = struct.Struct("4d")  # of a column


class NoTimeError(ValueError):
    """An epoch that cannot be placed in time, and so cannot be used at all."""


class Framer:
    def __init__(self, model: Model) -> None:
        self._ids = {key: i for i, key in enumerate(keys(model))}  # each field's number, by subject and name
        self._own = {field: i for (source, field), i in self._ids.items() if not source}
        self._keys, self._reader = frozenset([*self._own, *SECTIONS]), Reader.planned(list(self._ids))

    def epoch(self, epoch: Any, complaints: list[Complaint]) -> Array:
        if type(epoch) is dict and type(epoch.get("t")) in _NUMBERS:
            known = epoch if self._keys.issuperset(epoch) else {key: epoch[key] for key in self._keys & epoch.keys()}
            if (frame := frame_of(self._reader, known)) is not None:
                return frame
        return self._slow_path(epoch, complaints)

    def _slow_path(self, epoch: Any, complaints: list[Complaint]) -> Array:
        """The frame of an epoch that the fast path would not take, with a complaint for each part left out."""
        if not isinstance(epoch, dict):
            raise NoTimeError("an epoch must be a JSON object, or a list of them")
        if (t := seconds(epoch.get("t"))) is None:
            raise NoTimeError("t: it must be a number of seconds, or ISO 8601" if "t" in epoch else "t: it is missing")
        epoch = epoch | {"t": t}
        flat: list[Any] = [1.0]
        for key, field in self._own.items():
            if (value := epoch.get(key)) is None:
                continue
            if key not in SCALAR_FIELDS or type(value) in (*_NUMBERS, bool):
                flat += _column(field, value)
            else:
                complaints.append(("shape", f"{key}: it must be {'true or false' if key == 'reset' else 'a number'}"))
        innovations = epoch.get("innovations") or {}
        if not isinstance(innovations, dict):
            complaints.append(("shape", "innovations: it must map each source's name to its d and S"))
            innovations = {}
        for name, innovation in innovations.items():
            if (name, "d") not in self._ids:
                complaints.append(self._unknown(name, "d"))
            elif innovation == [] or (isinstance(innovation, dict) and innovation.get("d") == []):
                continue  # MATLAB's way of saying that there is none.
            elif isinstance(innovation, dict) and innovation.get("d") is not None:
                for part in SOURCE_FIELDS:
                    if innovation.get(part) is not None:
                        flat += _column(self._ids[name, part], innovation[part])
            elif innovation is not None:
                flat += (self._ids[name, "d"], MALFORMED, 0.0, 1.0)
        self._append_witnesses(flat, epoch.get("witnesses") or {}, complaints)
        return np.frombuffer(struct.pack(f"{len(flat)}d", *flat))

    def _append_witnesses(self, flat: list[Any], witnesses: Any, complaints: list[Complaint]) -> None:
        if not (isinstance(witnesses, dict) and all(isinstance(w, dict | None) for w in witnesses.values())):
            complaints.append(("shape", "witnesses: it must map each subject's name to its flagged or difference"))
            return
        for name, witness in witnesses.items():
            for part in WITNESS_FIELDS:
                if (said := (witness or {}).get(part)) is None:
                    continue
                if (name, part) not in self._ids:
                    complaints.append(self._unknown(name, part))
                elif part == "difference" or type(said) in (*_NUMBERS, bool):
                    flat += _column(self._ids[name, part], said)
                else:
                    complaints.append(("shape", f"{field_name((name, part))}: it must be true or false"))

    def batch(self, batch: Batch, complaints: list[Complaint]) -> Array:
        parts: list[Any] = [struct.pack("d", batch.n)]
        for key, (shape, data, at) in batch.columns.items():
            if (field := self._ids.get(key)) is None:
                if key[1] in ("d", *WITNESS_FIELDS):
                    complaints.append(self._unknown(*key))
                continue
            count = batch.n if at is None else len(at)
            if data.size == 0:
                shape = (0,) if len(shape) == 1 and shape[0] == 0 else (MALFORMED,)
            parts.append(_HEADER.pack(field, shape[0] if shape else 1, shape[1] if len(shape) > 1 else 0, count))
            if at is not None and count < batch.n:
                parts.append(at.astype(float))
            parts.append(data)
        return np.frombuffer(b"".join(parts))

    def _unknown(self, name: str, part: str) -> Complaint:
        """The complaint about an innovation or a witness of a subject that the model does not have."""
        known = [subject for subject, field in self._ids if field == part]
        what = {"d": "source", "difference": "sensor", "flagged": "sensor or source"}[part]
        field = field_name((name or '""', part)).removesuffix(".d")
        return "unknown_source", f"{field}: the model has no such {what}; {suggest(name, known)}"


def _column(field: int, value: Any) -> list[float]:
    """A frame's column for a number, a list or a list of even rows. For anything else it says MALFORMED."""
    rows = value if type(value) is list else [value]
    with contextlib.suppress(TypeError, ValueError):
        if not (rows and type(rows[0]) is list):
            return [field, len(rows), 0, 1, *map(_number, rows)]
        if rows[0] and all(type(row) is list and len(row) == len(rows[0]) for row in rows):
            return [field, len(rows), len(rows[0]), 1, *(_number(item) for row in rows for item in row)]
    return [field, MALFORMED, 0, 1]


def _number(value: Any) -> float:
    if value is None:
        return math.nan
    if type(value) not in (*_NUMBERS, bool) and value not in _NOT_FINITE:
        raise TypeError
    try:
        return float(value)
    except OverflowError:
        return math.inf
