"""Bad data, bad times and bad models: each is named and counted, and costs no more than it must."""

import math

import pytest

from navwatch_protocol import encode_batch
from navwatch_protocol.codec import encode_json
from tests import streams
from tests.streams import MODEL, Monitor, epochs

EYE = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]


def aid(**fields):
    return {"innovations": {"aid": {"d": [0, 0, 0], "S": EYE} | fields}}


@pytest.mark.parametrize(
    ("change", "reason", "words", "untested"),
    [
        ({"x": [0, 0]}, "shape", "x: wrong shape; expected a list of 3, got a list of 2", "gyro1 gyro2"),
        ({"x": "abc"}, "shape", "x: wrong shape", "gyro1 gyro2"),
        ({"x": [0, "1", 0]}, "shape", "x: wrong shape", "gyro1 gyro2"),
        ({"x": []}, "shape", "x: wrong shape", "gyro1 gyro2"),
        ({"P": None}, "shape", "P: it is missing", "gyro1 gyro2"),
        ({"P": [[1, 0, 0], [0, 1], [0, 0, 1, 0]]}, "shape", "P: wrong shape", "gyro1 gyro2"),
        ({"P": [1] * 9}, "shape", "got a list of 9", "gyro1 gyro2"),
        ({"x": [None, 0, 0]}, "non_finite", "x: a value for gx is not finite", "gyro1"),
        ({"x": [0, 0, math.inf]}, "non_finite", "x: a value for gz is not finite", "gyro2"),
        ({"x": [0, 10**400, 0]}, "non_finite", "x: a value for gy is not finite", "gyro1"),
        ({"P": [1, math.nan, 1]}, "non_finite", "P: a value for gy", "gyro1"),
        ({"P": [1, 1, -1]}, "covariance", "P: the variance for gz is not positive", "gyro2"),
        ({"P": [0, 1, 1]}, "covariance", "P: the variance for gx is not positive", "gyro1"),
        ({"P": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}, "covariance", "not positive definite", "gyro1"),
        ({"P": [[1, 0, 0], [0.5, 1, 0], [0, 0, 1]]}, "covariance", "not symmetric", "gyro1"),
        (aid(d=[0, math.nan, 0]), "non_finite", "innovations.aid.d: a value for b", "aid"),
        (aid(d=None), "shape", "innovations.aid.d: wrong shape", "aid"),
        (aid(S=[1, 0, 1]), "covariance", "innovations.aid.S: the variance for b", "aid"),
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
    [b"", b"{", b"\xff\xfe", b"3", b"[[]]", b'{"x": [1]}', b'{"t": "1"}', b'{"t": true}', b'{"t": NaN}', b"\x81"],
)
def test_unusable_messages_are_counted_and_three_raise_the_data_alarm(payload):
    stream = epochs(45)
    monitor = Monitor().send(stream[0], payload, payload, stream[1])
    assert (monitor.node.rejected, monitor.alarms) == (2, [])
    monitor.send(payload, payload, payload, stream[2:])
    assert monitor.events() == [("data", "raised"), ("data", "cleared")]


def test_a_slow_source_that_is_always_bad_raises_the_data_alarm():
    stream = [e | (aid(S=[math.nan] * 3) if k % 10 == 0 else {"innovations": {}}) for k, e in enumerate(epochs(200))]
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


def test_late_and_repeated_epochs_are_dropped():
    stream = epochs(50)
    monitor = Monitor().send(stream[:30], stream[26], stream[29], stream[30:])
    assert (monitor.node.epochs, monitor.status()["resets"], dict(monitor.node.rejects)) == (
        50,
        0,
        {"late": 1, "repeated": 1},
    )


def test_a_clock_that_starts_again_is_a_restart():
    monitor = Monitor().send(epochs(150), epochs(150, seed=1))
    assert (monitor.node.epochs, monitor.status()["resets"], monitor.alarms) == (298, 1, [])
    assert monitor.status()["health"] == "ok"


def test_boot_tells_a_redelivery_from_a_restart():
    stream = [epoch | {"seq": k, "boot": 7} for k, epoch in enumerate(epochs(100))]
    monitor = Monitor().send(stream[:60], stream[20:])
    assert (monitor.node.epochs, monitor.status()["resets"], monitor.alarms) == (100, 0, [])
    monitor.send([epoch | {"boot": 8} for epoch in stream[:5]])
    assert (monitor.node.epochs, monitor.status()["resets"]) == (105, 1)


@pytest.mark.parametrize("corrupt", [1e12, 1e300, 1405.0, -5.0, math.nan])
def test_one_corrupt_time_costs_one_epoch(corrupt):
    stream = epochs(2000, drift=streams.ramp(1200))
    without = Monitor().send(stream[:1400], stream[1401:])
    monitor = Monitor().send(stream[:1400], stream[1400] | {"t": corrupt}, stream[1401:])
    assert [alarm.model_dump() for alarm in monitor.alarms] == [alarm.model_dump() for alarm in without.alarms] != []
    assert (monitor.status()["resets"], monitor.node.rejected) == (0, 1)


def test_a_corrupt_first_time_does_not_blind_the_node():
    stream = epochs(60)
    assert Monitor().send(stream[0] | {"t": 1e12}, stream[1:]).status()["health"] == "ok"


def test_a_stuck_clock_raises_the_data_alarm():
    assert Monitor().send([epoch | {"t": 5} for epoch in epochs(20)]).events() == [("data", "raised")]


def test_gaps_in_seq_are_counted():
    stream = [epoch | {"seq": k} for k, epoch in enumerate(epochs(60))]
    assert Monitor().send(stream[:10], stream[13:30], stream[50:]).status()["lost"] == 23


@pytest.mark.parametrize(
    ("published", "words"),
    [
        (streams.model(gyro1={"states": ["gx", "nope"]}), "sensors.gyro1.states: unknown state 'nope'"),
        (streams.model(gyro1={"dynamics": {"type": "brownian"}}), "random_walk"),
        (streams.model(gyro1={"dynamics": {"type": "random_walk", "q": -1}}), "sensors.gyro1.dynamics"),
        (streams.model(gyro1={"prior": {"P": [[1, 2], [2, 1]]}}), "not positive definite"),
        (streams.model(data={"channels": ["a"]}), "reserved"),
        (streams.model(**{"a/b": {"channels": ["a"]}}), "a name must be"),
        (streams.model(aid={"tests": {"nsi": "off"}}), "did you mean 'nis'"),
        (MODEL | {"rate": math.nan}, "rate"),
        ([], "JSON object"),
    ],
)
def test_a_bad_model_is_refused_by_field(published, words):
    monitor = Monitor(published).send(epochs(1))
    assert words in monitor.problems[0]
    assert dict(monitor.node.rejects) == {"model": 1, "no_model": 1}
    assert monitor.status()["health"] == "blind"


def test_a_misspelt_key_in_a_model_is_pointed_out():
    assert "did you mean 'sigma_scale'" in Monitor(streams.model(aid={"sigma_scal": 2})).problems[0]


def test_a_model_sent_again_or_changed_elsewhere_loses_no_evidence():
    stream = epochs(2000, drift=streams.ramp(1200))
    monitor = Monitor().send(stream[:1400])
    for published in (MODEL, b"{", streams.model(aid={"limit": 50})):
        monitor.fleet.receive("n", "model", published)
    assert monitor.send(stream[1400:]).raised[0].t == Monitor().send(stream).raised[0].t


def test_settings_win_over_the_published_model():
    stream = epochs(300, disturb=streams.noisy(200))
    assert Monitor().send(stream).raised
    relaxed = {"sources": {"aid": {"sigma_scale": 6}, "absent": {"sigma_scale": 2}}}
    monitor = Monitor(nodes={"n": relaxed}).send(stream)
    assert not [alarm for alarm in monitor.raised if alarm.subject == "aid"]
    assert "no subject 'absent'" in monitor.problems[0]
    assert Monitor(None, nodes={"n": MODEL}).send(stream).raised


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"payload_bytes": 2000}, encode_json(epochs(20))),
        ({"batch": 10}, encode_json(epochs(11))),
        ({"batch": 10}, encode_batch(epochs(11))),
        ({"nesting": 16}, b"[" * 100_000),
        ({"states": 2}, None),
        ({"channels": 2}, None),
        ({"subjects": 2}, None),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_refusal_names_the_limit(limits, message):
    monitor = Monitor(limits=limits).send(*[message] if message else [])
    assert f"limits.{min(limits)}" in monitor.problems[0]
    assert monitor.node.rejects["limit"] == 1


def test_nodes_beyond_the_limit_and_bad_names_are_counted():
    monitor = Monitor(limits={"nodes": 1})
    for name in ("second", "no spaces", "x" * 65):
        monitor.fleet.receive(name, "model", MODEL)
    assert (list(monitor.fleet.nodes), monitor.fleet.strays) == (["n"], {"bad_name": 2, "limit": 1})
    assert "limits.nodes" in monitor.problems[0]


def test_brackets_in_text_are_not_nesting():
    assert not Monitor().send(epochs(1)[0] | {"note": '"[{' * 50}).problems
