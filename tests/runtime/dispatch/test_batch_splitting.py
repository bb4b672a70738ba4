"""A long message holds up no other node, and gives the same results in pieces."""

import json

import numpy as np
import pytest

from navwatch.runtime.dispatch import batch_splitting
from navwatch_protocol import codec
from tests import streams
from tests.streams import Monitor, epochs


@pytest.mark.parametrize("encode", [codec.encode_json, codec.encode_batch])
def test_the_pieces_give_what_the_whole_would(monkeypatch, encode):
    monkeypatch.setattr(batch_splitting, "MOST_SUBJECT_EPOCHS", 3 * 7)
    stream = epochs(300, disturb=streams.noisy(200))
    for k, epoch in enumerate(stream):
        if k % 3 == 0 or 50 < k < 70:
            del epoch["innovations"]
    whole, sliced = Monitor().send(encode(stream)), Monitor()
    pieces = list(batch_splitting.cut(sliced.fleet, "n", encode(stream)))
    for piece in pieces:
        sliced.fleet.take_epochs("n", piece)
    assert (len(pieces), sliced.node.epochs, bool(sliced.alarms)) == (43, 300, True)
    assert (sliced.checks, sliced.alarms) == (whole.checks, whole.alarms)


def test_a_message_over_a_limit_is_left_whole_to_be_refused():
    monitor = Monitor(limits={"batch": 500})
    assert batch_splitting.cut(monitor.fleet, "n", codec.encode_json([{"t": t} for t in range(501)])) is None


def test_a_long_message_for_a_large_model_holds_up_neither_other_nodes_nor_http(service, client):
    states, rng = [f"s{i}" for i in range(128)], np.random.default_rng(0)
    dynamics = {"type": "linear", "states": states, "F": -np.eye(128) + 0.01 * rng.random((128, 128)), "Qc": [1] * 128}
    model = {"states": states, "rate": 1, "sensors": {"g": {"states": states[:3], "dynamics": dynamics}}}
    long = [{"t": t, "x": [0] * 128, "P": [0.1] * 128} for t in np.cumsum(1 + rng.random(4500))]
    client.send("n", streams.LIMITED)
    client.send("large", model, long[:1])
    service.wait_for_epochs(1, node="large")
    start = service.cpu()
    client.paho.publish("navwatch/large/epoch", json.dumps(long[1:], separators=(",", ":")), qos=1)
    client.send("n", None, streams.heights([2] * 3))
    client.alarm(node="n")
    done = service.metric("epochs_total", node="large")
    assert (service.cpu() - start < 2, done < 4500) == (True, True)
    service.wait_for_epochs(done + 3, node="large")
    assert service.metric("rejects_total") == 0
