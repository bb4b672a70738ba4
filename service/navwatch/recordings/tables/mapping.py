"""The short TOML file that says what a table's columns are, and turns a row into an epoch."""

import codecs
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationError, model_validator

from navwatch.errors import InputError, explain
from navwatch.monitor.planning.config import Section
from navwatch.monitor.planning.rules import unknown_keys
from navwatch.textfiles import read_toml
from navwatch_protocol.model import GaussMarkov, Linear, Model, Name, Positive, Prior, RandomWalk, Role

Row = Mapping[str, float | None]
"""A row's numbers by column; None for an empty cell."""


def _expand(value: Any) -> Any:
    """ "bias_{x,y}" stands for ["bias_x", "bias_y"]."""
    if not isinstance(value, str):
        return value
    match = re.fullmatch(r"(.*)\{(.*)\}(.*)", value)
    return [match[1] + part.strip() + match[3] for part in match[2].split(",")] if match else [value]


Columns = Annotated[list[str], BeforeValidator(_expand)]


class _Quantity(Section):
    variance: Columns = []
    sigma: Columns = []
    covariance: Columns = Field([], description="The upper triangle, row by row: xy, xz, yz.")
    factor: float = 1.0
    sigma_factor: Positive | None = None
    unit: str | None = None
    sigma_scale: float | None = None
    tests: dict[str, Role] | None = None

    def value_columns(self) -> list[str]:
        raise NotImplementedError

    def columns(self) -> list[str]:
        return self.value_columns() + self.variance + self.sigma + self.covariance

    @model_validator(mode="after")
    def _matched(self) -> Self:
        n = len(self.value_columns())
        if bool(self.variance) == bool(self.sigma) or len(self.variance + self.sigma) != n:
            raise ValueError(f"give either variance or sigma, with {n} columns")
        if self.covariance and len(self.covariance) != n * (n - 1) // 2:
            raise ValueError(f"covariance needs {n * (n - 1) // 2} columns")
        if self.factor == 0:
            raise ValueError("factor cannot be zero")
        return self

    def values(self, row: Row) -> list[float]:
        return [_number(row[name]) * self.factor for name in self.value_columns()]

    def spread(self, row: Row) -> list[list[float]]:
        """The covariance matrix. A negative sigma stays negative, for the monitor to report."""
        factor2 = (self.sigma_factor or self.factor) ** 2
        diagonal = [_number(row[name]) for name in self.variance] or [
            sigma * abs(sigma) for name in self.sigma for sigma in [_number(row[name])]
        ]
        P = [[factor2 * v if i == j else 0.0 for j in range(len(diagonal))] for i, v in enumerate(diagonal)]
        pairs = ((i, j) for i in range(len(P)) for j in range(i + 1, len(P)))
        for (i, j), name in zip(pairs, self.covariance, strict=False):
            P[i][j] = P[j][i] = factor2 * _number(row[name])
        return P

    def passed_on(self, *more: str) -> dict[str, Any]:
        return self.model_dump(include={"unit", "sigma_scale", "tests", *more}, exclude_none=True)


class _Sensor(_Quantity):
    estimate: Columns
    dynamics: GaussMarkov | RandomWalk | Linear = Field(discriminator="type")
    prior: Prior | None = None
    anchor_period: float | None = None
    resolution: float | None = None

    def value_columns(self) -> list[str]:
        return self.estimate


class _Source(_Quantity):
    innovation: Columns
    limit: float | None = None
    correlation: float | None = None

    def value_columns(self) -> list[str]:
        return self.innovation


class TableMapping(Section):
    node: Name = "table"
    time: str = "t"
    time_factor: Positive = 1.0
    reset: str | None = None
    rate: Positive | None = None
    delimiter: str | None = Field(None, min_length=1, max_length=1)
    decimal: Literal[".", ","] | None = None
    encoding: str = "utf-8"
    sensors: dict[Name, _Sensor] = {}
    sources: dict[Name, _Source] = {}

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if not (self.sensors or self.sources):
            raise ValueError("map at least one [sensors.NAME] or [sources.NAME]")
        if len({bool(sensor.covariance) for sensor in self.sensors.values() if len(sensor.estimate) > 1}) > 1:
            raise ValueError("give covariance columns for all sensors with several axes, or for none")
        try:
            codecs.lookup(self.encoding)
            Model.model_validate(self.model())
        except LookupError:
            raise ValueError(f"encoding: {self.encoding!r} is not known") from None
        except ValidationError as error:
            raise ValueError(explain(error)) from None
        return self

    def columns(self) -> list[str]:
        quantities: list[_Quantity] = [*self.sensors.values(), *self.sources.values()]
        names = [self.time, *([self.reset] if self.reset else []), *(c for q in quantities for c in q.columns())]
        return list(dict.fromkeys(names))

    def model(self) -> dict[str, Any]:
        sensor_keys = ("dynamics", "prior", "anchor_period", "resolution")
        return {
            "states": [name for sensor in self.sensors.values() for name in sensor.estimate],
            "sensors": {name: {"states": s.estimate} | s.passed_on(*sensor_keys) for name, s in self.sensors.items()},
            "sources": {
                name: {"channels": s.innovation} | s.passed_on("limit", "correlation")
                for name, s in self.sources.items()
            },
        } | ({"rate": self.rate} if self.rate else {})

    def epoch(self, row: Row) -> dict[str, Any]:
        epoch: dict[str, Any] = {"t": _number(row[self.time]) * self.time_factor, "innovations": {}}
        sensors = self.sensors.values()
        if any(row[name] is not None for sensor in sensors for name in sensor.estimate):
            epoch["x"] = [value for sensor in sensors for value in sensor.values(row)]
            P: list[list[float]] = []
            for sensor in sensors:
                before = len(P)
                P += [[0.0] * before + r + [0.0] * (len(epoch["x"]) - before - len(r)) for r in sensor.spread(row)]
            epoch["P"] = P if any(sensor.covariance for sensor in sensors) else _diagonal(P)
        for name, source in self.sources.items():
            d = source.values(row)
            if not all(map(math.isnan, d)):  # MATLAB marks a row without this source by NaN.
                S = source.spread(row)
                epoch["innovations"][name] = {"d": d, "S": S if source.covariance else _diagonal(S)}
        if self.reset and _number(row[self.reset]) > 0:
            epoch["reset"] = True
        return epoch


def _number(cell: float | None) -> float:
    return math.nan if cell is None else cell


def _diagonal(P: list[list[float]]) -> list[float]:
    return [row[i] for i, row in enumerate(P)]


def load(path: Path) -> TableMapping:
    data = read_toml(path)
    for problem in unknown_keys(TableMapping, data, mend_case=True):
        raise InputError(f"{path}: {problem}")
    try:
        return TableMapping.model_validate(data)
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error)}") from None
