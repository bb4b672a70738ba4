"""Compile the kernels and work out the common threshold tables, or load them from their caches.

It plans a small model and calls each entry once. There are two parts, so that two processes can share the work.
"""

import sys

import numpy as np

from navwatch.compiled import live
from navwatch.monitor.epochs import advance, assess
from navwatch.monitor.glr.history import History, fit_onsets
from navwatch.monitor.intake.nesting import nesting

from .rules import Rules

_MODEL = {
    "states": ["a", "b"],
    "sensors": {"g": {"states": ["a", "b"], "dynamics": {"type": "random_walk", "q": 1}}},
}
wants_compiling = advance.wants_compiling


def epochs() -> None:
    """Compile the path of an epoch, which is the greater part, by running a frame of no epochs."""
    advance(Rules().plan("warm-up", {}).layout.new(), np.zeros(1), 0, False)


def rest() -> None:
    plan = Rules().plan("warm-up", _MODEL)
    nesting(b"{}")
    plan.framer.epoch({"t": 0}, [])
    assess(plan.layout.new().sensors[0])
    fit_onsets(live(History.planned(0, [0], 0)), 0.0)


def warm_up() -> None:
    epochs()
    rest()


if __name__ == "__main__":
    {"epochs": epochs, "rest": rest}[sys.argv[1]]()
