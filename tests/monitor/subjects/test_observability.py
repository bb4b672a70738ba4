"""An axis that the filter cannot see now is unwatched, whatever it learnt before."""

import numpy as np
import pytest

from navwatch_protocol import Status
from tests.streams import Monitor


def two_axes(steps, q, seen):
    """Each axis is measured directly, and yaw only while `seen(t)`."""
    P, rng, x, stream = np.full(2, 4.0), np.random.default_rng(0), np.zeros(2), []
    for t in range(steps):
        P = P + q
        learnt = P * P / (P + 1) * np.array([1, seen(t)])
        x, P = x + np.sqrt(learnt) * rng.standard_normal(2), P - learnt
        stream.append({"t": t, "x": x.tolist(), "P": P.tolist()})
    sensor = {"states": ["roll", "yaw"], "dynamics": {"type": "random_walk", "q": q}}
    return Monitor({"states": ["roll", "yaw"], "rate": 1, "sensors": {"gyro": sensor}}, trace=False), stream


def unwatched_at(monitor, stream):
    return [e["t"] for e in stream if monitor.send(e).status()["sensors"]["gyro"]["unwatched_axes"] and e["t"] > 5]


@pytest.mark.parametrize("q", [1e-4, 1e-8, 0])
def test_an_axis_that_goes_out_of_sight_is_unwatched_until_it_is_seen_again(q):
    monitor, stream = two_axes(3000, q, lambda t: not 1000 <= t < 2000)
    lost = unwatched_at(monitor, stream[:2000])
    assert lost == list(range(lost[0], 2000))
    assert 1000 < lost[0] < 1150
    status = Status.model_validate(monitor.status())
    gyro = status.sensors["gyro"]
    assert (status.health, status.unwatched, gyro.unwatched_axes) == ("degraded", ["gyro"], ["yaw"])
    assert (gyro.detectable_drift, gyro.detectable_by_axis[1]) == (None, None)
    assert 5 < gyro.detectable_by_axis[0] / gyro.P1[0][0] ** 0.5 < 20
    assert {(test.state, "cannot see yaw now" in test.reason) for test in status.tests} == {("unobservable", True)}
    assert max(unwatched_at(monitor, stream[2000:]), default=2000) < 2040
    assert monitor.status()["health"] == "ok"


def test_an_axis_that_was_never_seen_is_unwatched():
    monitor, stream = two_axes(300, 1e-4, lambda t: False)
    assert unwatched_at(monitor, stream) == list(range(6, 300))


def test_an_axis_that_is_measured_seldom_but_regularly_is_watched():
    monitor, stream = two_axes(6000, 1e-4, lambda t: t % 200 == 0)
    assert max(unwatched_at(monitor, stream)) < 6 * 200


def test_a_filter_too_slow_to_finish_a_lesson_is_watched_while_it_keeps_up_with_the_noise():
    sensor = {"states": ["g"], "dynamics": {"type": "random_walk", "q": 1e-6}, "prior": {"P": [100]}}
    for growth, health in ((0, "ok"), (1e-6, "blind")):
        monitor = Monitor({"states": ["g"], "rate": 1, "sensors": {"gyro": sensor}})
        assert (
            monitor.send([{"t": t, "x": [0.1], "P": [1 + growth * t]} for t in range(100)]).status()["health"] == health
        )


def test_one_glimpse_after_a_long_blind_spell_does_not_vouch_for_the_hours_after_it():
    monitor, stream = two_axes(4000, 1e-6, lambda t: t == 3600)
    seen = set(range(6, 4000)) - set(unwatched_at(monitor, stream))
    assert seen == set(range(3600, 3621))
