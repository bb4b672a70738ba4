"""What both incremental readers promise."""

import contextlib
import gc
import json
import random
import struct
import tracemalloc

import numpy as np
import pytest

from navwatch.errors import InputError
from navwatch.recordings.ardupilot import dataflash
from navwatch.recordings.px4 import ulog
from navwatch.studies.replay import Replay
from tests.recordings import logs
from tests.shared_files import shared

ROUNDS = 20
REAL = [(ulog, "px4-1.12-bad-compass.ulg"), (ulog, "px4-1.6-bench.ulg"), (dataflash, "sub-4.1-short.bin")]


def made(reader, seconds=100):
    """A log in which the gyro steps at 60 s. Its bytes come at an even rate."""
    t = np.arange(1, 5 * seconds + 1) / 5
    noise, step = np.round(np.sin(t * 37) / 10, 2), t > 60
    if reader is dataflash:
        records = {"XKF1": {"GX": 0, "GY": 2.0 * step, "GZ": 0}, "XKF3": {"IPD": noise}, "XKF4": {"SH": 0.1}}
        records |= {("IMU", i): {"I": i, "GyrX": 1 + noise, "GyrY": 0, "GyrZ": 0} for i in (0, 1)}
        return logs.dataflash(records | {"XKV1": {"V10": 4e-11, "V11": 4e-11}, "XKV2": {"V12": 4e-11}}, times=t)
    states = np.outer(noise / 1000 + 0.05 * step, np.arange(25) == 11)
    return logs.ulog(
        {
            "estimator_states": {"t": t, "states": states, "covariances": np.full((len(t), 24), 1e-6)},
            "estimator_status_flags": {"t": t, "cs_baro_hgt": 1},
            "estimator_sensor_bias": {"t": t, "gyro_bias": states[:, 10:13]},
            "estimator_aid_src_baro_hgt": {"t": t, "innovation": noise, "innovation_variance": 1, "fused": 1},
        }
    )


def pieces(data, rng, longest):
    at = 0
    while at < len(data):
        yield data[at : (at := at + rng.randint(1, rng.choice([8, longest])))]


def decoded(reader, parts, **options):
    """All that it gives, as text, in which NaN equals NaN."""
    said = []
    decoder = reader.Decoder(said.append, said.append, **options)
    try:
        messages = [message for part in parts for message in decoder.feed(part)] + decoder.finish()
    except InputError as error:
        return str(error)
    return json.dumps([messages, said])


@pytest.mark.parametrize(("reader", "name"), REAL)
def test_where_the_pieces_end_changes_nothing(reader, name):
    data = shared(f"flights/{name}").read_bytes()
    whole = decoded(reader, [data])
    assert len(json.loads(whole)[0]) > 100
    assert decoded(reader, pieces(data, random.Random(1), 4096)) == whole


@pytest.mark.parametrize(("reader", "node"), [(ulog, "uav1-ekf0"), (dataflash, "uav1-core0")])
def test_no_epoch_is_held_back_for_long(reader, node):
    data, decoder, lags = made(reader), reader.Decoder(vehicle="uav1"), []
    starts = [data.index(struct.pack("<Q", 200_000 * k)) for k in range(1, 501)]
    for end in range(50, len(data), 50):
        for name, kind, payload in decoder.feed(data[end - 50 : end]):
            assert (name, payload.get("vehicle", "uav1")) == (node, "uav1")
            lags += [np.searchsorted(starts, end) / 5 - payload["t"]] if kind == "epoch" else []
    assert len(lags) > 490
    assert max(lags[10:]) < 1.1 < max(lags[:10]) < 1.7  # The first wait for the model.


@pytest.mark.parametrize("reader", [ulog, dataflash])
def test_ten_times_the_log_takes_no_more_memory(reader):
    peaks = []
    for seconds in (20, 200):
        data, decoder = made(reader, seconds), reader.Decoder()
        gc.collect()  # It empties the free lists, from which objects would come uncounted.
        tracemalloc.start()
        count = sum(len(decoder.feed(data[at : at + 1024])) for at in range(0, len(data), 1024))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert count > 4.7 * seconds
    assert peaks[1] < 1.2 * peaks[0]


def ulog_messages(data):
    at = 16
    while at < len(data):
        yield data[at : (at := at + 3 + struct.unpack_from("<H", data, at)[0])]


def test_a_stream_with_lost_chunks_still_alarms():
    data, warnings, rng = made(ulog), [], random.Random(2)
    decoder = ulog.Decoder(warnings.append)
    messages = decoder.feed(data[:16])
    for number, message in enumerate(ulog_messages(data)):
        lost = number > 20 and rng.random() < 0.1
        messages += decoder.feed(message[: rng.randrange(len(message))] if lost else message)
        if lost:
            decoder.skip()
    replay = Replay().feed(messages + decoder.finish())
    assert [(alarm.subject, 60 < alarm.t < 63) for alarm in replay.raised] == [("gyro", True)]
    assert not warnings + replay.problems


@pytest.mark.parametrize("reader", [ulog, dataflash])
@pytest.mark.parametrize("harm", ["bytes lost", "bytes added", "a time"])
def test_damage_costs_only_what_it_touches(reader, harm):
    data, middle = made(reader), len(made(reader)) // 3
    data = {
        "bytes lost": data[:middle] + data[middle + 301 :],
        "bytes added": data[:middle] + random.Random(3).randbytes(3000) + data[middle:],
        "a time": data.replace(struct.pack("<Q", 30_000_000), struct.pack("<Q", 9_030_000_000), 1),
    }[harm]
    messages, said = json.loads(decoded(reader, [data]))
    assert len(messages) > 495
    assert [(alarm.subject, 60 < alarm.t < 63) for alarm in Replay().feed(messages).raised] == [("gyro", True)]
    assert ["skipped" in text for text in said if isinstance(text, str)] == [True]


def damaged(data, rng):
    data, reach = bytearray(data), rng.choice([600, 3000, len(data), len(data)])
    for _ in range(rng.choice([1, 10, 300])):
        at, size = rng.randrange(16, min(reach, len(data))), rng.choice([1, 1, 4, 8, 100])
        other = rng.randrange(len(data))
        extreme = struct.pack(*rng.choice([("<d", 1e300), ("<d", np.nan), ("<f", np.inf), ("<f", np.nan), ("<q", -1)]))
        patch = rng.choice([rng.randbytes(size), bytes(size), extreme, data[other : other + size]])
        data[at : at + (len(patch) if rng.random() < 0.9 else rng.randrange(20))] = patch
    return bytes(data)


def seeds(reader):
    if reader is ulog:
        yield made(ulog, 10)
        with contextlib.suppress(pytest.skip.Exception):
            yield shared("flights/px4-1.16-quiet.ulg").read_bytes()[:260_000]
    else:
        yield made(dataflash, 20)
        rows = (f"XKF4, {k}00000, 0, 0.{k}\nMSG, {k}00000, bad, very\n" for k in range(300))
        yield ("FMT, 47, 16, XKF4, QBf, TimeUS,C,SM\nFMT, 48, 75, MSG, QZ, TimeUS,Message\n" + "".join(rows)).encode()
        with contextlib.suppress(pytest.skip.Exception):
            yield shared("flights/sub-4.1-short.bin").read_bytes()[:120_000]


@pytest.mark.parametrize("reader", [ulog, dataflash])
def test_fuzz(reader):
    """Only InputError may be raised, and even damage must not make the pieces matter."""
    for sound in seeds(reader):
        for seed in range(ROUNDS):
            rng = random.Random(seed)
            noise = sound[: rng.choice([0, 16, 89, 2000])] + rng.randbytes(20_000)
            data = damaged(sound, rng) if seed % 5 else noise
            assert decoded(reader, pieces(data, rng, 4096)) == decoded(reader, [data]), seed
