"""Simulated vehicles, each a truth model and a real Kalman filter, and their faults."""

from . import aircraft, sins
from .scenario import Scenario

SCENARIOS: dict[str, Scenario] = {"sins": sins.FULL, "sins-reduced": sins.REDUCED, "aircraft": aircraft.SCENARIO}
