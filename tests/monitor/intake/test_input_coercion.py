import math

import numpy as np
import pytest

from navwatch.monitor.intake.input_coercion import seconds
from navwatch_protocol import encode_batch
from navwatch_protocol.codec import decode_json
from tests import streams
from tests.streams import Monitor, epochs

STREAM = epochs(30, matrices=True)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("shape", [(-1,), (-1, 1), (1, -1)])
def test_flat_arrays_rows_and_columns_are_read(shape, binary):
    def reshaped(table, *keys):
        return table | {key: np.reshape(table[key], shape) for key in keys}

    stream = [
        reshaped(e, "x", "P", "Q", "P_prior")
        | {"innovations": {"aid": reshaped(e["innovations"]["aid"], "d", "S", "R")}}
        for e in STREAM
    ]
    assert Monitor().send(encode_batch(stream) if binary else stream).checks == Monitor().send(STREAM).checks


def test_a_flat_matrix_that_could_be_its_transpose_is_refused():
    monitor = Monitor(streams.model(gyro2={"dynamics": {"type": "reported"}}))
    assert "phi: wrong shape" in monitor.send(STREAM[0] | {"phi": np.eye(3).ravel()}).problems[0]


def test_matlab_s_model_and_epochs():
    sensor = {"states": "g", "dynamics": {"type": "linear", "F": 0, "Qc": 0.01}, "prior": {"P": 1, "mean": 0}}
    sources = {"aid": {"channels": "c", "H": 1, "R": 1}}
    published, stream = streams.scalar(30, 0.01)
    monitor = Monitor({"states": "g", "rate": 1, "sensors": {"g": sensor}, "sources": sources, "devices": []})
    for epoch in stream:
        aid = {key: value[0] for key, value in epoch["innovations"]["aid"].items()}
        monitor.send(epoch | {"x": epoch["x"][0], "P": epoch["P"][0], "innovations": {"aid": aid}})
    monitor.send({"t": 31, "innovations": {"aid": {"d": [], "S": []}}})
    plain = Monitor(published).send(stream)
    assert monitor.problems == []
    for key in (("g", "cr2"), ("aid", "nis")):
        assert monitor.series(*key) == pytest.approx(plain.series(*key))


def test_flat_covariances_in_a_model():
    published = streams.model(gyro1={"prior": {"P": [4, 1, 1, 3], "mean": [[1], [2]]}}, aid={"R": streams.R.ravel()})
    model = Monitor(published).node.model
    prior = model.sensors["gyro1"].prior
    assert (prior.P, prior.mean, model.sources["aid"].R) == ([[4, 1], [1, 3]], [1, 2], streams.R.tolist())


@pytest.mark.parametrize(
    "t",
    [
        "2001-09-09T01:46:40.5Z",
        "2001-09-09 01:46:40.500",
        "2001-09-09T03:46:40.500000000+02:00",
        "1000000000.5",
        {"sec": 10**9, "nanosec": 5 * 10**8},
        {"secs": 10**9, "nsecs": 5 * 10**8},
    ],
)
def test_times(t):
    assert seconds(t) == 1e9 + 0.5


def test_json_as_c_prints_it():
    found = decode_json(b'{"nan, inf,]": [nan, -nan(ind), 1.#QNAN0, inf, -inf, -1.#INF00, 2,],}\0\0')
    np.testing.assert_equal(found, {"nan, inf,]": [math.nan] * 3 + [math.inf, -math.inf, -math.inf, 2]})
    with pytest.raises(ValueError, match="Expecting"):
        decode_json(b"[1,,]")
