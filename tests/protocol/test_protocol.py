import json
import subprocess
import sys
import time

import jsonschema
import msgspec
import numpy as np
import pytest

from navwatch.runtime.mqtt.embedded_broker import free_port
from navwatch_protocol import Publisher, codec, encode_batch, schema
from navwatch_protocol.address import parse_url
from navwatch_protocol.messages import Witness
from tests import streams
from tests.servers import Client, wait_for
from tests.shared_files import ROOT


def test_the_schemas_are_current_and_accept_real_messages():
    assert {path.name: path.read_text() for path in (ROOT / "protocol/schemas").iterdir()} == schema.schemas()
    stream = streams.epochs(300, matrices=True, disturb=streams.noisy(200))
    monitor = streams.Monitor().send(stream)
    samples = {
        "model": streams.MODEL,
        "epoch": stream[0],
        "alarm": monitor.alarms[0].model_dump(),
        "incident": monitor.incidents[0].model_dump(),
        "status": monitor.status(),
    }
    for name, message in samples.items():
        jsonschema.validate(json.loads(json.dumps(message)), json.loads(schema.schemas()[f"{name}.json"]))


def test_the_protocol_package_stands_alone():
    code = "import sys, navwatch_protocol; print({'navwatch', 'numba', 'scipy'} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_a_batch_is_laid_out_as_documented():
    payload = encode_batch([{"t": 1, "x": [2, 3]}, {"t": 4, "innovations": {"s": {"d": [5], "S": [[6]]}}}])

    def column(shape, values, at=None):
        return {"shape": shape, "data": np.array(values, "<f8").tobytes()} | (
            {"at": bytes([at, 0, 0, 0])} if at is not None else {}
        )

    assert msgspec.msgpack.decode(payload) == {
        "version": 1,
        "n": 2,
        "t": column([], [1, 4]),
        "x": column([2], [2, 3], 0),
        "innovations": {"s": {"d": column([1], [5], 1), "S": column([1, 1], [6], 1)}},
    }


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": 2}, "version"),
        ({"n": 3}, "t holds 2 values"),
        ({"t": None}, "t is required"),
        ({"x": {"shape": [1], "data": bytes(8), "at": bytes([9, 0, 0, 0])}}, "at must be"),
        ({"x": {"shape": [1, 1, 1], "data": bytes(16)}}, "shape"),
        ({"x": [1, 2]}, "must be a map"),
    ],
)
def test_a_malformed_batch_is_refused(change, words):
    message = msgspec.msgpack.decode(encode_batch([{"t": 1}, {"t": 2}])) | change
    with pytest.raises(ValueError, match=words):
        codec.decode_batch(msgspec.msgpack.encode(message))


def test_a_url_never_shows_its_password():
    assert str(parse_url("mqtts://me:s%40cret@[::1]")) == "mqtts://[::1]:8883"
    assert parse_url("mqtt://me:s%40cret@host").password == "s@cret"
    with pytest.raises(ValueError, match="looks like") as error:
        parse_url("http://me:secret@host")
    assert "secret" not in str(error.value)


def test_the_publisher_batches_by_count_by_age_and_by_shape(port):
    with Client(port, "navwatch/n/epoch") as client:
        with Publisher("n", streams.MODEL, f"mqtt://127.0.0.1:{port}", batch=3, max_age=0.5) as publisher:
            x = np.zeros((3, 1))
            for t in range(4):
                x += 1
                publisher.send(t, x, np.ones(3), {"aid": (x, np.eye(3))})
            wait_for(lambda: len(client.messages) == 2)
            publisher.send(4, x, np.ones(3))
            publisher.send(5, x, np.eye(3), reset=True)
        wait_for(lambda: len(client.messages) == 4)
    batches = [codec.batch_epochs(codec.decode_batch(message.payload)) for message in client.messages]
    assert [[epoch["seq"] for epoch in batch] for batch in batches] == [[1, 2, 3], [4], [5], [6]]
    assert [epoch["x"][0] for epoch in batches[0]] == [1, 2, 3]


@pytest.mark.parametrize("batch", [1, 2])
def test_the_publisher_sends_witnesses_and_a_models_arrays(port, batch):
    source = {"channels": ["c"], "H": np.array([[1, 0]]), "R": np.array([[0.5]], np.float32)}
    model = {"states": ["a", "b"], "F": np.array([[0.0, -1.0], [0.0, 0.0]]), "sources": {"s": source}}
    with Client(port, "navwatch/n/+") as client:
        with Publisher("n", model, f"mqtt://127.0.0.1:{port}", batch=batch, max_age=10) as publisher:
            publisher.send(0, witnesses={"s": {"flagged": np.True_}, "g": {"difference": np.array([[1], [2]])}})
            publisher.send(1, witnesses={"s": Witness(flagged=False)})
            with pytest.raises(ValueError, match=r"witnesses\.s\.flag: unknown key"):
                publisher.send(2, witnesses={"s": {"flag": True}})
        wait_for(lambda: len(client.messages) == 2 + 2 // batch)
    published, *payloads, farewell = (message.payload for message in client.messages)
    assert (client.messages[-1].topic, farewell) == ("navwatch/n/leaving", b"{}")
    assert json.loads(published) == model | {
        "F": [[0, -1], [0, 0]],
        "sources": {"s": source | {"H": [[1, 0]], "R": [[0.5]]}},
    }
    epochs = map(json.loads, payloads) if batch == 1 else codec.batch_epochs(codec.decode_batch(payloads[0]))
    assert [epoch["witnesses"] for epoch in epochs] == [
        {"s": {"flagged": True}, "g": {"difference": [1, 2]}},
        {"s": {"flagged": False}},
    ]


def test_the_publisher_does_not_wait_for_an_absent_broker_and_says_what_was_lost(caplog):
    with pytest.raises(ValueError, match="unknown state"):
        Publisher("n", streams.model(gyro1={"states": ["nope"]}), f"mqtt://127.0.0.1:{free_port()}")
    with pytest.raises(ValueError, match=r"gyro1\.anchor_perod: unknown key"):
        Publisher("n", streams.model(gyro1={"anchor_perod": 1}), f"mqtt://127.0.0.1:{free_port()}")
    publisher = Publisher("n", streams.MODEL, f"mqtt://127.0.0.1:{free_port()}")
    publisher.send(time.time(), [np.nan] * 3, [1] * 3)
    wait_for(lambda: "Connection refused" in caplog.text)
    with pytest.raises(TimeoutError, match=r"2 messages.*Connection refused"):
        publisher.close(0.1)
