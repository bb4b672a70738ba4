"""Model and epoch messages from a filter author's arguments, for `Publisher` and for `navwatch.Monitor`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .codec import ARRAY_FIELDS, SOURCE_FIELDS, WITNESS_FIELDS, encode_json
from .messages import Witness
from .model import Model

Innovations = Mapping[str, tuple[ArrayLike, ArrayLike] | Mapping[str, ArrayLike]]
Witnesses = Mapping[str, Witness | Mapping[str, Any]]


def model_message(model: Model | Mapping[str, Any]) -> dict[str, Any]:
    """The fields that were given, in plain form. Raises ValueError if the model is invalid or has an unknown key."""
    checked = model if isinstance(model, Model) else Model.model_validate_json(encode_json(model))
    message = checked.model_dump(exclude_unset=True)
    _check_keys(model, message, "model")
    for name, sensor in checked.sensors.items():
        message["sensors"][name]["dynamics"]["type"] = sensor.dynamics.type
    return message


def _check_keys(given: Any, kept: Any, path: str) -> None:
    """Refuse a key that validation dropped: a misspelt `sensors` would leave the gyro unwatched."""
    for key, value in given.items() if isinstance(given, Mapping) else ():
        if key not in kept:
            raise ValueError(f"{path}.{key}: unknown key; check its spelling against the model's fields")
        _check_keys(value, kept[key], f"{path}.{key}")


def epoch_message(
    t: float, arrays: Sequence[Any], innovations: Innovations | None, witnesses: Witnesses | None, reset: bool
) -> dict[str, Any]:
    """An epoch with its own copies of the arrays. `arrays` is in the order of ARRAY_FIELDS."""
    epoch = {"t": float(t), **_arrays("", zip(ARRAY_FIELDS, arrays, strict=True))}
    for name, source in innovations.items() if innovations else ():
        fields = source.items() if isinstance(source, Mapping) else zip(SOURCE_FIELDS, source, strict=False)
        epoch.setdefault("innovations", {})[name] = _arrays(f"innovations.{name}.", fields)
    if witnesses:
        epoch["witnesses"] = {name: _witness(f"witnesses.{name}.", dict(said)) for name, said in witnesses.items()}
    return epoch | {"reset": True} if reset else epoch


def _witness(path: str, fields: Mapping[str, Any]) -> dict[str, Any]:
    for key in fields.keys() - WITNESS_FIELDS:
        raise ValueError(f"{path}{key}: unknown key; a witness has {' and '.join(WITNESS_FIELDS)}")
    flag = {} if fields.get("flagged") is None else {"flagged": bool(fields["flagged"])}
    return flag | _arrays(path, [("difference", fields.get("difference"))])


def _arrays(path: str, fields: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """The fields that are not None, as arrays of floats. A vector may be given as a row or a column."""
    arrays = {}
    for name, value in fields:
        if value is None:
            continue
        try:
            array = np.array(value, dtype=float, ndmin=1)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{path}{name}: expected a vector or matrix of numbers; {error}") from None
        if array.ndim > 2:
            raise ValueError(f"{path}{name}: an epoch's arrays must be vectors or matrices")
        arrays[name] = array.ravel() if name in ("x", "d", "difference") else array
    return arrays
