import numpy as np
import pytest

from navwatch.monitor.glr.history import MAX_SEGMENTS, fit_onsets
from tests.streams import BARE_BOAT, BOAT, Monitor, boat, ramp, step


def runtime(monitor):
    return monitor.fleet._nodes["n"].runtime


def innovations(stream):
    return np.array([[e["innovations"]["compass"][key][0] for key in "dS"] for e in stream]).T


@pytest.mark.parametrize("part", ["gyro", "compass"])
@pytest.mark.parametrize("shape", ["step", "ramp"])
def test_a_fit_is_that_of_the_faults_own_effect_on_the_filter(part, shape):
    """That effect is found here by running the filter with the fault and without."""
    stream = boat(700)
    history = runtime(Monitor(BOAT, trace=False).send(stream)).state.signatures.history
    fits = fit_onsets(history, 700.0)
    assert fits
    d, S = innovations(stream)
    column = ["step", "ramp"].index(shape) * 2 + ["gyro", "compass"].index(part)
    for row in (2, 15, 40, history.count - 2):
        onset = history.starts[history.count - 1 - row]
        fault = step(onset, 1.0) if shape == "step" else ramp(onset, 1.0)
        s = innovations(boat(700, **{part: fault}))[0] - d
        a, c = (s * d / S).sum(), (s * s / S).sum()
        assert fits.z2[row, column] == pytest.approx(a * a / c, rel=1e-6)
        assert fits.size[row, column] == pytest.approx(a / c * fault(700), rel=1e-6)


def test_onsets_are_at_most_a_tenth_apart_in_bounded_memory():
    history = runtime(Monitor(BOAT, trace=False).send(boat(9000))).state
    history = history.signatures.history
    ages = 9000 - history.starts[: history.count]
    assert history.count < MAX_SEGMENTS
    assert ages[0] >= 8998
    assert (ages[:-1] <= np.maximum(1.1 * ages[1:], ages[1:] + 1)).all()


def test_matrices_in_the_epochs_do_as_those_in_the_model():
    stream, bare = boat(300), BARE_BOAT | {"sources": {"compass": {"channels": ["heading"]}}}
    sent = [e | {"phi": [[1, -1], [0, 1]]} for e in boat(300)]
    for epoch in sent:
        epoch["innovations"]["compass"] |= {"H": [[1, 0]], "R": [1e-4]}
    fits = []
    for model, epochs in ((BOAT, stream), (bare, sent)):
        history = runtime(Monitor(model, trace=False).send(epochs)).state.signatures.history
        fits.append(fit_onsets(history, 300.0).z2[:-1])
    assert fits[0] == pytest.approx(fits[1], rel=1e-9)


def test_a_nodes_fits_outlast_those_of_another_node_of_its_plan():
    monitor = Monitor(BOAT, trace=False).send(boat(100))
    monitor.fleet.receive("other", "model", BOAT)
    for epoch in boat(100, gyro=step(50, 1e-2)):
        monitor.fleet.receive("other", "epoch", epoch)
    one, other = (monitor.fleet._nodes[name].runtime for name in ("n", "other"))
    assert one.plan is other.plan
    healthy, faulty = (fit_onsets(node.state.signatures.history, 100.0) for node in (one, other))
    assert healthy.z2.max() < 20 < faulty.z2.max()


def test_a_node_without_matrices_keeps_no_history():
    sizes = [len(Monitor(model).send(boat(5)).node.checkpoint()["state"]["words"]) for model in (BARE_BOAT, BOAT)]
    assert sizes[1] - sizes[0] > MAX_SEGMENTS * 2 * 2 * 6 * 8  # Psi and N, of 2 by 6 numbers each.


def test_a_lone_outlier_is_withdrawn():
    stream = boat(400)
    stream[390]["innovations"]["compass"]["d"] = [5.0]
    history = runtime(Monitor(BOAT, trace=False).send(stream)).state.signatures.history
    assert fit_onsets(history, 400.0).z2.max() < 20


@pytest.mark.parametrize("cause", ["reset", "rearm", "matrices"])
def test_a_past_that_no_longer_holds_is_dropped(cause):
    stream = boat(103)
    monitor = Monitor(BOAT).send(stream[:100])
    if cause == "rearm":
        monitor.command("rearm", "gyro")
    elif cause == "matrices":
        monitor.fleet.receive("n", "model", BOAT | {"F": [[0, 1], [0, 0]]})
    monitor.send(stream[100] | {"reset": cause == "reset"}, stream[101:])
    assert runtime(monitor).state.signatures.history.count == (3 if cause == "rearm" else 2)


def test_one_matrix_that_is_not_finite_costs_only_its_epoch():
    stream = boat(1600, gyro=ramp(1000, 3e-5))
    stream[900]["phi"] = [[np.nan, -1], [0, 1]]
    assert Monitor(BOAT, trace=False).send(stream).incidents[-1].culprit == "gyro"
