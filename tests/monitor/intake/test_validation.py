import math

import pytest

from tests import streams
from tests.streams import Monitor, epochs

EYE = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]


def aid(**fields):
    return {"innovations": {"aid": {"d": [1, 0, 0], "S": EYE} | fields}}


@pytest.mark.parametrize(
    ("change", "reason", "words", "untested"),
    [
        ({"x": [0, 0]}, "shape", "x: wrong shape; expected a list of 3, got a list of 2", "gyro1 gyro2"),
        ({"x": "abc"}, "shape", "x: wrong shape", "gyro1 gyro2"),
        ({"x": [0, "1", 0]}, "shape", "x: wrong shape", "gyro1 gyro2"),
        ({"x": []}, "shape", "x: wrong shape", "gyro1 gyro2"),
        ({"P": None}, "shape", "P: it is missing", "gyro1 gyro2"),
        ({"P": [[1, 0, 0], [0, 1], [0, 0, 1, 0]]}, "shape", "P: wrong shape", "gyro1 gyro2"),
        ({"P": [1] * 6}, "shape", "got a list of 6", "gyro1 gyro2"),
        ({"x": [None, 1, 1]}, "non_finite", "x: a value for gx is not finite", ""),
        ({"x": [1, 1, math.inf]}, "non_finite", "x: a value for gz is not finite", "gyro2"),
        ({"x": [1, 10**400, 1]}, "non_finite", "x: a value for gy is not finite", ""),
        ({"P": [1, math.nan, 1]}, "non_finite", "P: a value for gy", ""),
        ({"P": [1, 1, -1]}, "covariance", "P: the variance for gz is not positive", "gyro2"),
        ({"P": [0, 0, 1]}, "covariance", "P: the variance for gx is not positive", "gyro1"),
        ({"P": [-1, 1, 1]}, "covariance", "P: the variance for gx is not positive", ""),
        ({"P": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}, "covariance", "not positive definite", "gyro1"),
        ({"P": [[1, 0, 0], [0.5, 1, 0], [0, 0, 1]]}, "covariance", "not symmetric", "gyro1"),
        (aid(d=[1, math.nan, 0]), "non_finite", "innovations.aid.d: a value for b", ""),
        (aid(d=[math.nan] * 3), "non_finite", "innovations.aid.d: a value for a", "aid"),
        (aid(d=None), "shape", "innovations.aid.d: wrong shape", "aid"),
        (aid(S=[1, -1, 1]), "covariance", "innovations.aid.S: the variance for b", ""),
        (aid(S=None), "shape", "innovations.aid.S: it is missing", "aid"),
        (aid(R=[1, 1]), "shape", "innovations.aid.R: wrong shape", ""),
        ({"innovations": {"aide": {"d": [0]}}}, "unknown_source", "did you mean 'aid'", "aid"),
        ({"innovations": [1]}, "shape", "innovations: it must map", "aid"),
        ({"reset": "yes"}, "shape", "reset: it must be true or false", ""),
    ],
)
def test_one_bad_field_costs_only_the_tests_that_need_it(change, reason, words, untested):
    first, second = epochs(2)
    monitor = Monitor().send(first, second | change)
    assert (monitor.node.rejected, dict(monitor.node.rejects)) == (1, {reason: 1})
    assert monitor.problems[0].startswith("n: ")
    assert words in monitor.problems[0]
    assert {"gyro1", "gyro2", "aid"} - {c["subject"] for c in monitor.checks if c["t"] == 2} == set(untested.split())


@pytest.mark.parametrize(
    "payload",
    [b"", b"{", b"\xff\xfe", b"3", b"[[]]", b'{"x": [1]}', b'{"t": "noon"}', b'{"t": true}', b'{"t": NaN}', b"\x81"],
)
def test_unusable_messages_are_counted_and_three_raise_the_data_alarm(payload):
    stream = epochs(45)
    monitor = Monitor().send(stream[0], payload, payload, stream[1])
    assert (monitor.node.rejected, monitor.alarms) == (2, [])
    monitor.send(payload, payload, payload, stream[2:])
    assert monitor.events() == [("data", "raised"), ("data", "cleared")]


def test_a_slow_source_that_is_always_bad_raises_the_data_alarm():
    stream = [
        e | (aid(d=[0, 0, 0], S=[math.nan] * 3) if k % 10 == 0 else {"innovations": {}})
        for k, e in enumerate(epochs(200))
    ]
    assert Monitor().send(stream).events() == [("data", "raised")]


def test_the_limit_runs_when_only_the_variance_is_bad():
    monitor = Monitor(streams.model(aid={"limit": 1})).send([{"t": t} | aid(d=[2, 0, 0], S=[-1] * 3) for t in range(4)])
    assert {alarm.subject: alarm.related for alarm in monitor.raised} == {"data": ["aid"], "aid": ["data"]}


def test_a_state_that_nobody_monitors_may_hold_anything():
    stream = [e | {"x": [*e["x"], math.nan], "P": [*(e["P"][i][i] for i in range(3)), 1.7e308]} for e in epochs(50)]
    stream = [e | {"phi": [1] * 4, "Q": [streams.Q] * 4, "extra": {"a": 1}} for e in stream]
    published = streams.model(gyro2={"dynamics": {"type": "reported"}}) | {"states": ["gx", "gy", "gz", "spare"]}
    monitor = Monitor(published).send(stream)
    assert (monitor.problems, monitor.status()["health"]) == ([], "ok")


def test_the_data_alarm_ends_when_the_bad_source_falls_silent():
    stream = epochs(100)
    bad = [epoch | aid(d=[None] * 3) for epoch in stream[20:23]]
    monitor = Monitor().send(stream[:20], bad, streams.only(stream[23:], "x", "P"))
    assert [(alarm.subject, alarm.event, alarm.t) for alarm in monitor.alarms] == [
        ("data", "raised", 23),
        ("data", "cleared", 64),
    ]
    assert (monitor.status()["health"], monitor.status()["unwatched"]) == ("degraded", ["aid"])
