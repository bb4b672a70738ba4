import numpy as np
import pytest

from navwatch.monitor.fleet import Fleet
from navwatch.monitor.planning.config import Detection
from navwatch.monitor.planning.rules import Rules
from navwatch.sim.scenario import Run
from navwatch.studies import trials
from tests import streams
from tests.streams import binomial_bounds

MODEL = streams.model()
MODEL["sensors"]["triad"] = MODEL["sensors"]["gyro1"] | {"states": MODEL["states"], "prior": {"P": [4, 4, 4]}}


@pytest.mark.parametrize("diagonal", [False, True])
def test_the_detectable_drift_is_detected_nine_times_in_ten(diagonal):
    def run(drift):
        t, x, P, *_ = list(streams.filtered(30, 2, 1000, drift=lambda t: drift))[-1]
        published = MODEL | {"sensors": {"g": MODEL["sensors"]["gyro1"]}}
        fleet = Fleet(Rules(Detection(pfa=1e-6, anchor_period=0)))
        for k, row in enumerate(x):
            fleet.receive(f"n{k}", "model", published)
            fleet.receive(
                f"n{k}", "epoch", {"t": t, "x": row.tolist(), "P": (P.diagonal() if diagonal else P).tolist()}
            )
        return [node.status() for node in fleet.nodes.values()]

    size = run(0)[0].sensors["g"].detectable_drift
    low, high = binomial_bounds(1000, 0.9)
    seen = [sum(status.tests[0].state == "exceeded" for status in run(drift)) for drift in (size, 0.9 * size)]
    assert seen[0] >= low
    assert seen[1] <= high


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_step_of_the_detectable_size_on_any_axis_is_caught_whenever_it_begins(axis):
    """A third of it is not, so the figure is no idle one."""
    rng, runs, sensor = np.random.default_rng(axis), 100, "gyro2" if axis == 2 else "gyro1"
    rules, published = Rules(), streams.MODEL | {"sources": {}}
    status = streams.Monitor(trace=False).send(streams.epochs(1000)).status()
    size, caught = status["sensors"][sensor]["detectable_by_axis"][axis % 2], []
    for share in (1, 1 / 3):
        onsets = rng.integers(1000, 2000, (runs, 1))
        step = share * size * streams.H[:, axis]
        stream = streams.filtered(2600, axis, runs, disturb=lambda t, v, on=onsets, step=step: v + step * (t >= on))
        t, x, P, *_ = map(np.array, zip(*stream, strict=True))
        voyages = [Run({("", "t"): t, ("", "x"): x[:, k], ("", "P"): P}, x) for k in range(runs)]
        caught.append(sum(sensor in [a.subject for a in events] for events in trials.alarms(published, voyages, rules)))
    assert caught[1] < binomial_bounds(runs, 0.9)[0] <= caught[0]
