"""A precomputed schedule of CR2 thresholds: what `navwatch design schedule` writes and a node may pin."""

from typing import Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from navwatch.compiled import Array
from navwatch_protocol.model import Positive


class SensorSchedule(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    states: list[str]
    pfa: float = Field(gt=0, lt=1)
    t: list[float] = Field(min_length=2)
    K1: list[Positive]
    P1: list[list[Positive]] = Field(description="The variances that the schedule assumes, a row for each time.")
    P2: list[list[Positive]]

    @model_validator(mode="after")
    def _aligned(self) -> Self:
        if not len(self.t) == len(self.K1) == len(self.P1) or any(len(row) != len(self.states) for row in self.P1):
            raise ValueError("t, K1 and P1 must have one row for each time, and P1 one column for each state")
        if (np.diff(self.t) <= 0).any():
            raise ValueError("t must rise")
        return self

    def rows(self) -> Array:
        return np.column_stack([self.t, self.K1, self.P1])


class Schedule(BaseModel):
    version: Literal[1] = 1
    sensors: dict[str, SensorSchedule]
