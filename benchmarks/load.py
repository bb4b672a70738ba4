"""Traffic for the benchmarks, written straight to a socket so that making it costs far less than handling it."""

import contextlib
import itertools
import multiprocessing
import socket
import struct
import threading
import time

import numpy as np

from navwatch.runtime.mqtt.embedded_broker import HOST
from navwatch.sim.system import System, riccati
from navwatch_protocol import encode_batch
from navwatch_protocol.codec import encode_json

STATES = [f"s{i}" for i in range(9)]
_GYRO = {"dynamics": {"type": "random_walk", "q": 1e-4}}
MODEL = {  # nine states at 100 Hz: a two-axis and a one-axis gyro, and a source of nine channels
    "states": STATES,
    "sensors": {
        "gyro1": _GYRO | {"states": STATES[:2], "prior": {"P": [4, 4]}},
        "gyro2": _GYRO | {"states": STATES[2:3], "prior": {"P": [4]}},
    },
    "sources": {"aid": {"channels": STATES}},
}
SYSTEM = System(MODEL, 0.01, np.eye(9), 1e-6 * np.eye(9), np.eye(9) + 0.1 * np.tri(9, k=-1), np.eye(9), 4 * np.eye(9))


def epochs(count, seed=0):
    """A healthy filter's epochs, with full covariances."""
    rng, covariances = np.random.default_rng(seed), riccati(SYSTEM, count)
    truth, x, made = 2 * rng.standard_normal(9), np.zeros(9), []
    for k in range(count):
        truth = truth + 1e-3 * rng.standard_normal(9)
        d = SYSTEM.H @ (truth - x) + rng.standard_normal(9)
        x = x + covariances.K[k] @ d
        innovations = {"aid": {"d": d.tolist(), "S": covariances.S[k].tolist()}}
        made.append(
            {"t": (k + 1) / 100, "seq": k, "x": x.tolist(), "P": covariances.P1[k].tolist(), "innovations": innovations}
        )
    return made


def payloads(batch):
    """A function from a node's message number to the message. The estimate stands still, and the noise repeats."""
    pool = epochs(2000)[1000:]
    pool = [epoch | {"x": pool[0]["x"], "P": pool[0]["P"]} for epoch in pool]
    if batch == 1:
        tails = [encode_json({key: epoch[key] for key in ("x", "P", "innovations")})[1:] for epoch in pool]
        return lambda k: b'{"t":%.2f,"seq":%d,%s' % ((k + 1) / 100, k, tails[k % len(tails)])
    templates = []
    for part in (pool[k : k + batch] for k in range(0, len(pool), batch)):
        head, _, rest = encode_batch(part).partition(np.array([e["t"] for e in part]).tobytes())
        middle, _, tail = rest.partition(np.array([float(e["seq"]) for e in part]).tobytes())
        templates.append((head, middle, tail))

    def message(k):
        head, middle, tail = templates[k % len(templates)]
        seq = np.arange(k * batch, (k + 1) * batch, dtype=float)
        return b"".join([head, ((seq + 1) / 100).tobytes(), middle, seq.tobytes(), tail])

    return message


def _packet(kind, *parts):
    size, length = sum(map(len, parts)), b""
    while size > 127:
        size, length = size >> 7, length + bytes([size & 127 | 128])
    return b"".join([bytes([kind]), length, bytes([size]), *parts])


def _send(port, nodes, rate, count, seconds, batch, first, sent):
    message, topics = payloads(batch), [f"navwatch/{node}/epoch".encode() for node in nodes]
    with socket.create_connection((HOST, port), timeout=30) as connection:
        connection.sendall(_packet(0x10, b"\x00\x04MQTT\x04\x02\x00\x00\x00\x00"))
        connection.recv(4)

        def take_acknowledgements():
            with contextlib.suppress(OSError):
                while connection.recv(1 << 16):
                    pass

        reader = threading.Thread(target=take_acknowledgements, daemon=True)
        reader.start()
        start, numbers = time.monotonic(), itertools.count()
        while sent.value < count and (elapsed := time.monotonic() - start) < seconds:
            packets = []
            for i in itertools.islice(numbers, min(int(elapsed * rate) + 1 - sent.value, count - sent.value, 200)):
                topic, payload = topics[i % len(topics)], message(first + i // len(topics))
                packets.append(
                    _packet(0x32, struct.pack("!H", len(topic)), topic, struct.pack("!H", i % 65535 + 1), payload)
                )
            connection.sendall(b"".join(packets))
            sent.value += len(packets)
            time.sleep(0.001 if len(packets) < 200 else 0)
        connection.sendall(b"\xe0\x00")
        reader.join(30)


class Load(contextlib.AbstractContextManager):
    """QoS 1 messages to the broker on loopback at `rate` a second, for `seconds`, going round the nodes.

    `first` is the number of each node's first message. It stops by itself, after half as long again at the most.
    """

    def __init__(self, port, nodes, rate, seconds, batch=1, first=0):
        context = multiprocessing.get_context("spawn")
        self._sent, self.count = context.RawValue("q", 0), int(rate * seconds)
        arguments = (port, nodes, rate, self.count, 1.5 * seconds, batch, first, self._sent)
        self.process = context.Process(target=_send, args=arguments, daemon=True)

    @property
    def sent(self):
        return self._sent.value

    def __enter__(self):
        self.process.start()
        while not self.sent and self.process.is_alive():
            time.sleep(0.001)
        self.started = time.monotonic()
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.join()
