"""The file that describes a filter to the design command."""

from pathlib import Path
from typing import Self

import numpy as np
from pydantic import Field, ValidationError, model_validator

from navwatch.errors import InputError, explain, suggest
from navwatch.monitor.planning.config import Section
from navwatch.monitor.planning.rules import unknown_keys
from navwatch.sim import sins
from navwatch.sim.system import System, discretise
from navwatch.textfiles import read_toml
from navwatch_protocol.model import Covariance, Model, Name, Positive, Source, check_covariance, square

from .limits import MAX_STATES


class _SensorStates(Section):
    states: list[str]


class _SystemFile(Section):
    states: list[str] = Field(min_length=1)
    dt: Positive
    F: list[list[float]] | None = None
    Qc: Covariance | None = None
    phi: list[list[float]] | None = None
    Q: Covariance | None = None
    H: list[list[float]] = Field(min_length=1)
    R: Covariance
    P0: Covariance
    sensors: dict[Name, _SensorStates] = Field(min_length=1)
    sources: dict[Name, Source] = {}

    @model_validator(mode="after")
    def _shaped(self) -> Self:
        n = len(self.states)
        if max(n, len(self.H)) > MAX_STATES:
            raise ValueError(f"{n} states and {len(self.H)} measurements are past the limit of {MAX_STATES} of each")
        given = {name for name in ("F", "Qc", "phi", "Q") if getattr(self, name) is not None}
        if given not in ({"F", "Qc"}, {"phi", "Q"}):
            raise ValueError("give either F and Qc, or phi and Q")
        for name in given & {"F", "phi"} | {"H"}:
            rows = getattr(self, name)
            if any(len(row) != n for row in rows) or (name != "H" and len(rows) != n):
                raise ValueError(f"{name}: expected {n} columns, one for each state, and for F and phi as many rows")
        check_covariance("Qc" if self.F else "Q", self.Qc or self.Q or [], n, definite=False)
        check_covariance("R", self.R, len(self.H), definite=True)
        check_covariance("P0", self.P0, n, definite=True)
        return self


def load(name: str) -> System:
    """The built-in system `sins`, or the one in the file of that name."""
    if name == "sins":
        return sins.system()
    data = read_toml(Path(name))
    for problem in unknown_keys(_SystemFile, data, mend_case=True):
        raise InputError(f"{name}: {problem}")
    try:
        file = _SystemFile.model_validate(data)
        sources = file.sources or {"aiding": Source(channels=[f"z{i}" for i in range(len(file.H))])}
        sensors = {key: {"states": s.states, "dynamics": {"type": "reported"}} for key, s in file.sensors.items()}
        model = Model.model_validate(
            {"states": file.states, "rate": 1 / file.dt, "sensors": sensors, "sources": sources}
        )
    except ValidationError as error:
        raise InputError(f"{name}: {explain(error)}") from None
    transition, noise = np.array(file.F or file.phi), square(file.Qc or file.Q or [])
    phi, Q = discretise(transition, noise, file.dt) if file.F else (transition, noise)
    return System(model.model_dump(), file.dt, phi, Q, np.array(file.H), square(file.R), square(file.P0))


def choose_states(system: System, sensor: str | None, states: list[str]) -> list[str]:
    """The states asked for, or else a sensor's; the first sensor's by default."""
    sensors = system.model["sensors"]
    for state in states:
        if state not in system.model["states"]:
            raise InputError(f"there is no state {state!r}; {suggest(state, system.model['states'])}")
    if len(states) > 3 or len(set(states)) < len(states):
        raise InputError("CR2 takes one to three different states")
    if sensor and sensor not in sensors:
        raise InputError(f"there is no sensor {sensor!r}; {suggest(sensor, sensors)}")
    return states or list(sensors[sensor or next(iter(sensors))]["states"])
