"""The model message: what a node estimates, and how its states move when nothing has failed."""

from typing import Annotated, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, model_validator

from .topics import NAME_PATTERN

RESERVED_SUBJECTS = ("data", "link")

Name = Annotated[str, Field(pattern=NAME_PATTERN)]
Text = Annotated[str, Field(min_length=1, max_length=128)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Role = Literal["alarm", "advisory", "off"]
Covariance = list[float] | list[list[float]]


class _Part(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, frozen=True)


class GaussMarkov(_Part):
    """First-order Gauss-Markov drift. Each value is one number, or one for each state."""

    type: Literal["gauss_markov"] = "gauss_markov"
    sigma: Positive | list[Positive] = Field(description="Stationary standard deviation.")
    tau: Positive | list[Positive] = Field(description="Correlation time in seconds.")


class RandomWalk(_Part):
    type: Literal["random_walk"] = "random_walk"
    q: NonNegative | list[NonNegative] = Field(description="Variance growth per second; one number or one a state.")


class Linear(_Part):
    """dx/dt = F x + noise of spectral density Qc."""

    type: Literal["linear"] = "linear"
    states: list[Text] | None = Field(None, description="The states of F and Qc; by default the sensor's own.")
    F: list[list[float]]
    Qc: Covariance


class Reported(_Part):
    """Each epoch carries `phi` and `Q` over all of the model's states."""

    type: Literal["reported"] = "reported"


class Prior(_Part):
    """The no-failure distribution at time `t`, over the sensor's states or over those of its dynamics."""

    t: float = 0.0
    mean: list[float] | None = None
    P: Covariance


class _Subject(_Part):
    sigma_scale: float = Field(1.0, ge=1e-6, le=1e6, description="Multiplies the sigmas that thresholds assume.")
    unit: Text | None = Field(None, description="Shown after values in alarms.")
    tests: dict[str, Role] = Field({}, description="Roles that differ from the defaults, by test name.")
    shares: dict[str, Positive] = Field({}, description="Weights in the false-alarm budget, by test name; 1 each.")
    levels: dict[Text, Annotated[list[Positive], Field(min_length=1)]] = Field(
        {}, description="Factors on single thresholds, as `navwatch calibrate` writes them."
    )

    @property
    def is_tuned(self) -> bool:
        """Whether the user has said how far the filter's covariances are out, even that they are not."""
        return bool(self.model_fields_set & {"sigma_scale", "correlation", "levels"})

    def level(self, key: str, width: int) -> list[float]:
        """The factor on a threshold for each axis or channel. The last that is given serves for any after it."""
        given = self.levels.get(key, [1.0])
        return [given[min(i, len(given) - 1)] for i in range(width)]


class Sensor(_Subject):
    """One to three failure-mode states, such as a gyro's drift."""

    states: list[Text] = Field(min_length=1, max_length=3)
    dynamics: GaussMarkov | RandomWalk | Linear | Reported = Field(discriminator="type")
    prior: Prior | None = None
    anchor_period: NonNegative | None = Field(None, description="Bounds the oldest rung, in seconds; 0 turns all off.")
    resolution: NonNegative = Field(0.0, description="The step to which the estimate is rounded or truncated.")


class Source(_Subject):
    """One aiding measurement."""

    channels: list[Text] = Field(min_length=1)
    limit: Positive | None = Field(None, description="Bound on the absolute innovation of every channel.")
    correlation: float = Field(0.0, ge=0, lt=1, description="Lag-one correlation that windowed tests allow for.")
    H: list[list[float]] | None = Field(None, description="Channels by states, if it is constant.")
    R: Covariance | None = Field(None, description="Measurement noise, if it is constant.")


class Model(_Part):
    """What a node estimates. Published retained on `navwatch/{node}/model`."""

    states: list[Text] = []
    rate: float = Field(100.0, ge=1e-6, le=1e6, description="Highest epoch rate in Hz.")
    F: list[list[float]] | None = Field(None, description="Continuous-time error dynamics over all the states.")
    sensors: dict[Name, Sensor] = {}
    sources: dict[Name, Source] = {}
    conservative: bool = Field(False, description="Its covariances are never too small, so learning only narrows.")
    noise_inputs: list[Text] | None = Field(None, description="Names for the columns of `B`.")
    vehicle: Text | None = Field(None, description="Filters that name the same vehicle share their incidents.")
    devices: dict[Text, Text] = Field({}, description='The hardware in use, such as {"compass": "396809"}.')
    notes: list[Annotated[str, Field(min_length=1, max_length=300)]] = Field(
        [], max_length=8, description="What limits the worth of this node's tests. Its status repeats them."
    )

    def propagated_states(self, sensor: Sensor) -> list[str]:
        """The states over which the sensor's dynamics are written, in their order."""
        if isinstance(sensor.dynamics, Reported):
            return self.states
        if isinstance(sensor.dynamics, Linear) and sensor.dynamics.states is not None:
            return sensor.dynamics.states
        return sensor.states

    @model_validator(mode="after")
    def _consistent(self) -> "Model":
        _check_distinct("states", self.states)
        for name in [*self.sensors, *self.sources]:
            if name in RESERVED_SUBJECTS:
                raise ValueError(f"{name!r} is a reserved subject; give that sensor or source another name")
            if name in self.sensors and name in self.sources:
                raise ValueError(f"{name!r} names both a sensor and a source")
        for name, source in self.sources.items():
            _check_distinct(f"sources.{name}.channels", source.channels)
            if source.H is not None:
                _check_matrix(f"sources.{name}.H", source.H, len(source.channels), len(self.states))
            if source.R is not None:
                check_covariance(f"sources.{name}.R", source.R, len(source.channels), definite=True)
        if self.F is not None:
            _check_matrix("F", self.F, len(self.states), len(self.states))
        for name, sensor in self.sensors.items():
            self._check_states(f"sensors.{name}.states", sensor.states)
            self._check_dynamics(f"sensors.{name}.dynamics", sensor)
            if sensor.prior is not None:
                self._check_prior(f"sensors.{name}.prior", sensor, sensor.prior)
        return self

    def _check_states(self, field: str, states: list[str]) -> None:
        _check_distinct(field, states)
        for state in states:
            if state not in self.states:
                raise ValueError(f"{field}: unknown state {state!r}; it is not in the model's states")

    def _check_dynamics(self, field: str, sensor: Sensor) -> None:
        states = self.propagated_states(sensor)
        n = len(states)
        if isinstance(sensor.dynamics, Linear):
            self._check_states(f"{field}.states", states)
            if missing := [state for state in sensor.states if state not in states]:
                raise ValueError(f"{field}.states: the sensor's own state {missing[0]!r} is missing")
            _check_matrix(f"{field}.F", sensor.dynamics.F, n, n)
            check_covariance(f"{field}.Qc", sensor.dynamics.Qc, n, definite=False)
            return
        for key, value in sensor.dynamics:
            if isinstance(value, list) and len(value) != n:
                raise ValueError(f"{field}.{key}: expected one number or {n}, got {len(value)}")

    def _check_prior(self, field: str, sensor: Sensor, prior: Prior) -> None:
        wide = len(self.propagated_states(sensor))
        n = wide if len(prior.P) == wide else len(sensor.states)
        check_covariance(f"{field}.P", prior.P, n, definite=True)
        if prior.mean is not None and len(prior.mean) != n:
            raise ValueError(f"{field}.mean: expected {n} values, got {len(prior.mean)}")


def _check_distinct(field: str, names: list[str]) -> None:
    seen: set[str] = set()
    for name in names:
        if name in seen:
            raise ValueError(f"{field}: {name!r} is listed twice")
        seen.add(name)


def _check_matrix(field: str, matrix: list[list[float]], rows: int, columns: int) -> None:
    if len(matrix) != rows or any(len(row) != columns for row in matrix):
        raise ValueError(f"{field}: expected a {rows} by {columns} matrix")


def square(value: Covariance) -> NDArray[np.float64]:
    """A matrix, from itself or from its diagonal."""
    array = np.array(value, dtype=float)
    return np.diag(array) if array.ndim == 1 else array


def check_covariance(field: str, value: Covariance, n: int, *, definite: bool) -> None:
    if len(value) != n or any(isinstance(row, list) and len(row) != n for row in value):
        raise ValueError(f"{field}: expected {n} variances or a {n} by {n} matrix")
    P = square(value)
    variances = np.diag(P)
    if (variances <= 0).any() if definite else (variances < 0).any():
        raise ValueError(f"{field}: variances must be {'positive' if definite else 'zero or positive'}")
    sigma = np.sqrt(np.where(variances > 0, variances, 1.0))
    with np.errstate(over="ignore"):
        correlation = np.clip(P / sigma / sigma[:, None], -2, 2)
    if np.abs(correlation - correlation.T).max() > 1e-3:
        raise ValueError(f"{field}: the matrix is not symmetric")
    if np.linalg.eigvalsh(correlation)[0] <= (0 if definite else -1e-6):
        raise ValueError(f"{field}: the matrix is not positive {'definite' if definite else 'semidefinite'}")
