"""Compile every kernel, or load it from the cache, by running one epoch."""

from .fleet import Fleet
from .status import status

_MODEL = b"""{"states": ["a", "b"], "sources": {"s": {"channels": ["c"]}},
              "sensors": {"g": {"states": ["a", "b"], "dynamics": {"type": "random_walk", "q": 1}}}}"""


def warm_up() -> None:
    fleet = Fleet()
    fleet.receive("warm-up", "model", _MODEL)
    fleet.receive("warm-up", "epoch", b'{"t": 0, "x": [0, 0], "P": [1, 1]}')
    status(fleet.nodes["warm-up"])
