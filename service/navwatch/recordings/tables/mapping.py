"""The short TOML file that says what a table's columns are, and turns a row into an epoch."""

import io
import itertools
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

Row = Mapping[str, float | None]  # a row's numbers by column; None for an empty cell


def column_number(column: str) -> int | None:
    """The number, from 1, of a column that is held as "$3". None for one that goes by name."""
    return int(column[1:]) if re.fullmatch(r"\$[1-9][0-9]{0,5}", column) else None


def file_and_column(column: str) -> tuple[int | None, str]:
    """Splits off a file's number: "2:bias" is the column "bias" of the second file, and "2:$5" is its fifth."""
    match = re.fullmatch(r"([1-9]):(.+)", column)
    return (int(match[1]), match[2]) if match else (None, column)


def _column(value: Any) -> Any:
    if type(value) is int and value < 1:
        raise ValueError("columns are numbered from 1")
    return f"${value}" if type(value) is int else value


def _expand(value: Any) -> Any:
    """Makes a list of columns: "bias_{x,y}" stands for ["bias_x", "bias_y"]."""
    if isinstance(value, str) and (match := re.fullmatch(r"(.*)\{(.*)\}(.*)", value)):
        return [match[1] + part.strip() + match[3] for part in match[2].split(",")]
    return value if isinstance(value, list) else [value]


Column = Annotated[str, BeforeValidator(_column)]
Columns = Annotated[list[Column], BeforeValidator(_expand)]
Spread = Annotated[list[Annotated[str | float, BeforeValidator(_column)]], BeforeValidator(_expand)]  # or constants


class _Quantity(Section):
    variance: Spread = []
    sigma: Spread = []
    covariance: Columns = Field([], description="The upper triangle, row by row: xy, xz, yz.")
    factor: float = 1.0  # from the table's unit to `unit`
    sigma_factor: Positive | None = None  # the same for sigmas, if theirs is another unit
    unit: str | None = None
    sigma_scale: float | None = None
    tests: dict[str, Role] | None = None

    def value_columns(self) -> list[str]:
        raise NotImplementedError

    def columns(self) -> list[str]:
        spread = [column for column in self.variance + self.sigma if isinstance(column, str)]
        return self.value_columns() + spread + self.covariance

    @model_validator(mode="after")
    def _matched(self) -> Self:
        n = len(self.value_columns())
        if bool(self.variance) == bool(self.sigma) or len(self.variance + self.sigma) != n:
            raise ValueError(
                f"give either variance or sigma, with {n} columns; normalised innovations have sigma = 1.0"
            )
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
        given = [_number(row[name]) if isinstance(name, str) else name for name in self.variance + self.sigma]
        diagonal = given if self.variance else [sigma * abs(sigma) for sigma in given]
        P = [[factor2 * v if i == j else 0.0 for j in range(len(diagonal))] for i, v in enumerate(diagonal)]
        for (i, j), name in zip(itertools.combinations(range(len(P)), 2), self.covariance, strict=False):
            P[i][j] = P[j][i] = factor2 * _number(row[name])
        return P

    def passed_on(self, *more: str) -> dict[str, Any]:
        """The settings that go into the model as they are."""
        return self.model_dump(include={"unit", "sigma_scale", "tests", *more}, exclude_none=True)


class _Sensor(_Quantity):
    estimate: Columns
    dynamics: GaussMarkov | RandomWalk | Linear = Field(discriminator="type")
    prior: Prior | None = None
    anchor_period: float | None = None
    resolution: float | None = None

    def value_columns(self) -> list[str]:
        return self.estimate

    @model_validator(mode="after")
    def _reported(self) -> Self:
        if not all(isinstance(column, str) for column in self.variance + self.sigma):
            raise ValueError("a sensor's variance or sigma must be the filter's own, from a column")
        return self


class _Source(_Quantity):
    innovation: Columns
    limit: float | None = None
    correlation: float | None = None

    def value_columns(self) -> list[str]:
        return self.innovation

    @model_validator(mode="before")
    @classmethod
    def _constants(cls, data: Any) -> Any:
        """A whole number is a column only where the innovations go by number too. One constant serves all channels."""
        if not isinstance(data, dict):
            return data
        channels, data = _expand(data.get("innovation")), dict(data)
        constant = (float,) if any(type(channel) is int for channel in channels) else (float, int)
        for key in data.keys() & {"variance", "sigma"}:
            given = [data[key]] * len(channels) if type(data[key]) in constant else _expand(data[key])
            if any(type(value) in constant and not 0 < value < math.inf for value in given):
                raise ValueError(f"a constant {key} must be positive")
            data[key] = [float(value) if type(value) in constant else value for value in given]
        return data


class TableMapping(Section):
    node: Name = "table"
    time: Columns = Field(["t"], min_length=1, description="Several, such as a date and a time, are read as one.")
    time_format: str | None = None  # as for strptime
    time_factor: Positive = 1.0  # seconds in one unit of a numeric time
    reset: Column | None = None  # positive in a row at which the filter was reset
    rate: Positive | None = None  # Hz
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
        if shared := set(self.time) & {c for source in self.sources.values() for c in source.columns()}:
            raise ValueError(f"column {shared.pop()} is the time; write a constant with a point, as in sigma = 1.0")
        try:
            io.TextIOWrapper(io.BytesIO(), self.encoding)
            Model.model_validate(self.model())
        except LookupError:
            raise ValueError(f"encoding: {self.encoding!r} is not known") from None
        except ValidationError as error:
            raise ValueError(explain(error)) from None
        return self

    def subjects(self) -> dict[str, list[str]]:
        """The columns of each sensor and source."""
        return {name: quantity.columns() for name, quantity in (self.sensors | self.sources).items()}

    def columns(self) -> list[str]:
        """All the mapped columns but the time."""
        names = [column for columns in self.subjects().values() for column in columns]
        return list(dict.fromkeys([*names, self.reset] if self.reset else names))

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

    def epoch(self, t: float, row: Row) -> dict[str, Any]:
        epoch: dict[str, Any] = {"t": t, "innovations": {}}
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
