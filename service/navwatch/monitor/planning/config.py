"""The settings that decide what the monitor does with a message."""

from typing import Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from navwatch.monitor.checks import SENSOR_TESTS, SOURCE_TESTS, check_names
from navwatch_protocol.model import Positive, Role


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Detection(Section):
    false_alarms_per_hour: float = Field(1e-3, ge=1e-12)  # the budget of each node
    pfa: float | None = Field(None, ge=1e-20, le=0.5)  # of every check, in place of the budget
    learn: bool = True  # whether an inconsistent filter gets learnt thresholds
    window: int = Field(20, ge=2)  # samples in the Wishart and regional tests
    mean_window: int = Field(100, ge=2, multiple_of=2)  # samples in the mean and whiteness tests
    anchor_period: float | None = Field(None, ge=0)  # s; bounds the oldest rung, and 0 turns the ladder off
    confirm: int = Field(3, ge=1, le=1_000_000)  # consecutive exceedances that raise an alarm
    clear_ratio: float = Field(0.8, gt=0, le=1)  # a test is quiet below this ratio
    clear_time: float = Field(30.0, ge=0)  # s; how long the tests must be quiet before an alarm clears
    link_timeout: float = Field(10.0, gt=0)  # s; the silence that raises a link alarm
    tests: dict[str, Role] = {}  # by test, for subjects that do not give their own
    shares: dict[str, Positive] = {}  # by test, its weight in the budget

    @model_validator(mode="after")
    def _known_tests(self) -> Self:
        check_names(self.tests, SENSOR_TESTS | SOURCE_TESTS, "tests")
        check_names(self.shares, SENSOR_TESTS | SOURCE_TESTS, "shares")
        return self


class Limits(Section):
    payload_bytes: int = Field(4 << 20, ge=1)  # of one message
    nesting: int = Field(16, ge=6)  # depth of a message's JSON
    states: int = Field(128, ge=1)  # of one model
    channels: int = Field(32, ge=1)  # of one source
    subjects: int = Field(64, ge=1)  # of one model
    window: int = Field(1000, ge=2)  # samples in either window
    batch: int = Field(10_000, ge=1)  # epochs in one message
    nodes: int = Field(5000, ge=1)  # of one service
    queue_bytes: int = Field(64 << 20, ge=1)  # of all the messages that are waiting

    def check(self, name: str, value: int, what: str) -> None:
        if value > (limit := getattr(self, name)):
            raise OverLimitError(f"{what} is {value}, over the limit of {limit} (limits.{name})")


class OverLimitError(ValueError):
    """A message, a model or a setting is larger than the `Limits` allow."""
