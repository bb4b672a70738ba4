"""The monitor alone, under very many epochs and very many damaged messages."""

import random
import re

import numpy as np
import psutil

from navwatch.monitor.checks import SOURCE_TESTS
from navwatch.monitor.fleet import Fleet, Outputs
from navwatch.monitor.planning.config import Detection
from navwatch.monitor.planning.rules import Rules
from navwatch.monitor.view import encode_status
from navwatch.sim.scenario import Run
from navwatch_protocol import Alarm, Status, encode_batch
from navwatch_protocol.codec import encode_json
from tests import streams

# A model that reaches every kernel.
DEMANDING = streams.model(
    gyro2={"dynamics": {"type": "reported"}}, aid={"limit": 9, "tests": dict.fromkeys(SOURCE_TESTS, "alarm")}
)
DEMANDING["sensors"]["coupled"] = {
    "states": ["gz", "gx", "gy"],
    "dynamics": {"type": "linear", "F": [[-0.1, 1, 0], [0, 0.01, 0], [0, 0, 0]], "Qc": [1, 1, 0]},
}

_TOKENS = [b"NaN", b"-Infinity", b"null", b"true", b"1e308", b"-1e308", b"5e-324", b"0", b"-1", b"[]", b"{}", b'""']
_TOKENS += [b"[[]]", b"[1]", b"9" * 400, b'"\\ud800"', b"1e30", b"1e-30"]


def _damage(payload, rng):
    for _ in range(rng.randint(0, 2)):
        at, way = rng.randrange(len(payload) or 1), rng.randrange(6)
        if way < 3 and (part := re.compile(rb"-?\d[\d.e+-]*" if way else rb"\[[^\[\]]*\]").search(payload, at)):
            payload = payload[: part.start()] + rng.choice(_TOKENS) + payload[part.end() :]
        elif way < 5:
            payload = payload[:at] + rng.randbytes(1) + payload[at + 1 :]
        else:
            payload = payload[:at] + payload[at + rng.randint(1, 40) :]
    return payload


def mutate(count, seed=0):
    """Raises if any message does. JSON epochs, binary batches, models and commands are all damaged."""
    rng, totals = random.Random(seed), {"evaluated": 0, "rejected": 0}
    stream = [e | {"phi": [1, 1, 1], "B": np.eye(3), "seq": e["t"]} for e in streams.epochs(1000, matrices=True)]
    texts = [encode_json(epoch) for epoch in stream]
    batches = [encode_batch([epoch, {"t": epoch["t"] + 0.5}]) for epoch in stream]
    others = [("model", encode_json(DEMANDING)), ("command", b'{"command": "rearm", "subject": "gyro1"}')]
    others.append(("command", b'{"command": "shelve", "subject": "aid", "duration": 10}'))
    rules = Rules(Detection(pfa=1e-6, window=5, mean_window=10))
    outputs = Outputs(alarm=lambda alarm: Alarm.model_validate_json(alarm.model_dump_json()))
    for start in range(0, count, 1000):
        fleet = Fleet(rules, outputs)
        fleet.receive("n", "model", others[0][1])
        for k in range(min(1000, count - start)):
            kind, payload = rng.choice(others) if rng.random() < 0.01 else ("epoch", rng.choice([texts, batches])[k])
            fleet.receive("n", kind, _damage(payload, rng))
            if k % 100 == 99:
                Status.model_validate_json(encode_status(fleet.nodes["n"].status()))
        totals["evaluated"] += fleet.nodes["n"].epochs
        totals["rejected"] += fleet.nodes["n"].rejected
    return totals


def long_run(count, size=10_000):
    """The worst relative error of the window statistics at the end, and the growth of memory after the first tenth."""
    rng, fleet, s = np.random.default_rng(0), Fleet(), 9
    fleet.receive("n", "model", {"sources": {"z": {"channels": list(map(str, range(s)))}}})
    memory = []
    for start in range(0, count, size):
        z = rng.standard_normal((size, s))
        z[: size // 2 : 997] *= 1e6
        columns = {("", "t"): (start + np.arange(size)) / 100, ("z", "d"): z, ("z", "S"): np.ones_like(z)}
        fleet.receive("n", "epoch", next(Run(columns, z).batches(size)))
        memory.append(psutil.Process().memory_info().rss)
    A, last = np.cov(z[-20:].T) * 19, z[-100:]
    fresh = {"wishart_sum": A.sum(), "wishart_max": np.linalg.eigvalsh(A)[-1], "regional_chi2": (z[-20:] ** 2).sum()}
    fresh["mean"] = (last.sum(axis=0) ** 2).sum() / 100
    fresh["whiteness"] = 2 * abs((last[::2] * last[1::2]).sum()) / (last**2).sum()
    found = {test.test: test.statistic for test in fleet.nodes["n"].status().tests}
    error = max(abs(found[test] / value - 1) for test, value in fresh.items())
    return {"epochs": fleet.nodes["n"].epochs, "error": float(error), "growth": memory[-1] - memory[len(memory) // 10]}
