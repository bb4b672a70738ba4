import math

import pytest

from tests import streams
from tests.streams import MODEL, Monitor, epochs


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
