"""Compile every kernel, or load it from the cache. There are two parts, so that two processes can share the work."""

import sys

from navwatch.compiled import live
from navwatch_protocol import encode_batch

from .epochs import advance, assess
from .fleet import Fleet
from .glr.history import History, fit_all
from .planning.rules import Rules

_MODEL = {
    "states": ["a", "b"],
    "sensors": {"g": {"states": ["a", "b"], "dynamics": {"type": "random_walk", "q": 1}}},
}


def wants_compiling() -> bool:
    return advance.wants_compiling()


def epochs() -> None:
    """The path of an epoch, which is the greater part."""
    fleet = Fleet()
    fleet.receive("warm-up", "model", {})
    fleet.receive("warm-up", "epoch", encode_batch([{"t": 0}]))


def rest() -> None:
    plan = Rules().plan("warm-up", _MODEL)
    plan.framer.epoch(Fleet().decode(b'{"t": 0}'), [])
    assess(plan.layout.new().sensors[0])
    fit_all(live(History.planned(0, [0], 0)), 0.0)


def warm_up() -> None:
    epochs()
    rest()


if __name__ == "__main__":
    {"epochs": epochs, "rest": rest}[sys.argv[1]]()
