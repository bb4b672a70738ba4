"""A small consistent Kalman filter, written apart from the product's own, and a monitor to feed it to."""

import copy
import json

import numpy as np
from click.testing import CliRunner
from scipy import stats

from navwatch.cli import main
from navwatch.monitor.planning.config import Detection, Limits
from navwatch.monitor.planning.rules import Rules
from navwatch.monitor.view import wire_form
from navwatch.studies.replay import Replay
from navwatch_protocol.codec import encode_json

Q = 1e-4
H = np.array([[1.0, 0.6, 0.0], [0.0, 1.0, 0.0], [0.2, 0.0, 1.0]])
R = np.array([[1.0, 0.3, 0.0], [0.3, 2.0, 0.0], [0.0, 0.0, 0.5]])
MODEL = {
    "states": ["gx", "gy", "gz"],
    "rate": 1,
    "sensors": {
        "gyro1": {"states": ["gx", "gy"], "dynamics": {"type": "random_walk", "q": Q}, "prior": {"t": 0, "P": [4, 4]}},
        "gyro2": {"states": ["gz"], "dynamics": {"type": "random_walk", "q": Q}, "prior": {"t": 0, "P": [4]}},
    },
    "sources": {"aid": {"channels": ["a", "b", "c"]}},
}


def model(**changes):
    """MODEL with changes to its subjects, by name."""
    changed = copy.deepcopy(MODEL)
    for name, fields in changes.items():
        (changed["sensors"] if name in changed["sensors"] else changed["sources"]).setdefault(name, {}).update(fields)
    return changed


def filtered(steps, seed, runs=1, drift=None, disturb=None):
    """Yields t, x, P, d, S and the prior P, with a row of x and d for each run.

    `drift(t)` is added to the true gx, and `disturb(t, v)` may change the measurement noise v.
    """
    rng = np.random.default_rng(seed)
    truth, x, P, root = 2 * rng.standard_normal((runs, 3)), np.zeros((runs, 3)), 4 * np.eye(3), np.linalg.cholesky(R)
    for t in range(1, steps + 1):
        truth = truth + np.sqrt(Q) * rng.standard_normal((runs, 3))
        v = rng.standard_normal((runs, 3)) @ root.T
        d = (truth + np.array([drift(t) if drift else 0, 0, 0]) - x) @ H.T + (disturb(t, v) if disturb else v)
        prior = P + Q * np.eye(3)
        S = H @ prior @ H.T + R
        K = prior @ H.T @ np.linalg.inv(S)
        x, P = x + d @ K.T, prior - K @ S @ K.T
        yield float(t), x, P, d, S, prior


def epochs(steps, seed=0, matrices=False, **faults):
    made = []
    for t, x, P, d, S, prior in filtered(steps, seed, **faults):
        epoch = {"t": t, "x": x[0].tolist(), "P": P.tolist()}
        epoch["innovations"] = {"aid": {"d": d[0].tolist(), "S": S.tolist()}}
        if matrices:
            epoch |= {"P_prior": prior.tolist(), "Q": [Q] * 3}
            epoch["innovations"]["aid"] |= {"R": R.tolist(), "H": H.tolist()}
        made.append(epoch)
    return made


def ramp(onset, slope=0.004):
    """Slow enough for the filter to absorb."""
    return lambda t: slope * max(t - onset, 0)


def noisy(onset, end=np.inf, factor=5.0):
    return lambda t, v: v * np.array([1, 1, factor if onset <= t < end else 1])


def jump(onset, size=12.0):
    return lambda t, v: v + np.array([0, 0, size * (t >= onset)])


LIMITED = {"rate": 1, "sources": {"baro": {"channels": ["h"], "limit": 1.0}}}


def heights(values, start=1, S=100.0):
    return [{"t": t, "innovations": {"baro": {"d": [d], "S": [S]}}} for t, d in enumerate(values, start)]


class Monitor(Replay):
    """One node, `n`, with every check kept."""

    def __init__(self, published=MODEL, limits=None, nodes=None, trace=True, **detection):
        self.checks = []
        rules = Rules(Detection(**detection), Limits(**(limits or {})), nodes or {})
        super().__init__(rules, self.checks.append if trace else None)
        self.node = self.fleet.node("n")
        if published is not None:
            self.fleet.receive("n", "model", encode_json(published))

    def send(self, *messages):
        for message in messages:
            self.fleet.receive("n", "epoch", message if isinstance(message, bytes) else encode_json(message))
        return self

    def command(self, command, subject, **fields):
        self.fleet.receive("n", "command", encode_json({"command": command, "subject": subject, "by": "op"} | fields))
        return self

    def status(self):
        return wire_form(self.node.status())

    def entry(self, subject, test):
        return next(t for t in self.status()["tests"] if (t["subject"], t["test"]) == (subject, test))

    def series(self, subject, test, field="statistic"):
        return [check[field] for check in self.checks if (check["subject"], check["test"]) == (subject, test)]

    def events(self):
        return [(alarm.subject, alarm.event) for alarm in self.alarms]


def binomial_bounds(trials, p):
    """A count is outside these once in ten thousand."""
    return stats.binom.interval(1 - 1e-4, trials, p)


def write_recording(path, stream, published=MODEL, node="n"):
    messages = [("model", published), *(("epoch", epoch) for epoch in stream)]
    path.write_bytes(
        b"".join(encode_json({"topic": f"navwatch/{node}/{k}", "payload": p}) + b"\n" for k, p in messages)
    )
    return path


def cli(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def cli_json(*arguments):
    result = cli(*arguments, "--json")
    assert result.exit_code in (0, 1), result.output
    return json.loads(result.stdout)


def raised(result, **fields):
    return [alarm for alarm in result["alarms"] if (fields | {"event": "raised"}).items() <= alarm.items()]


def outcome(result):
    return {key: result[key] for key in ("nodes", "tests", "alarms")}


WALK = {"states": ["g"], "dynamics": {"type": "random_walk", "q": 0.01}}


def alone(sensor=WALK, **model):
    return {"states": ["g"], "rate": 1, "sensors": {"g": sensor | {"tests": {"cr2": "off"}}}} | model


def moving(values, times=None):
    """A settled filter, whose estimate is a random walk like the truth."""
    return [{"t": float(t), "x": [x], "P": [1.0]} for t, x in zip(times or range(len(values)), values, strict=False)]


def scalar(steps, q, drift=lambda t: 0.0, noise=1.0, resets=(), outliers=None, seed=0):
    """The model and epochs of a consistent filter that measures its one state directly."""
    rng, stream = np.random.default_rng(seed), []
    truth, x, P = rng.standard_normal(), 0.0, 1.0
    for t in range(1, steps + 1):
        x, P = (0.0, 1.0) if t in resets else (x, P + q)
        truth += np.sqrt(q) * rng.standard_normal()
        d, S = truth + drift(t) + np.sqrt(noise) * (rng.standard_normal() + (outliers or {}).get(t, 0)) - x, P + noise
        x, P = x + P / S * d, P * noise / S
        stream.append({"t": t, "x": [x], "P": [P], "reset": t in resets, "innovations": {"aid": {"d": [d], "S": [S]}}})
    sensor = {"states": ["g"], "dynamics": {"type": "random_walk", "q": q}, "prior": {"P": [1.0]}}
    return {"states": ["g"], "rate": 1, "sensors": {"g": sensor}, "sources": {"aid": {"channels": ["c"]}}}, stream


def numbered(stream, **fields):
    return [epoch | {"seq": k} | fields for k, epoch in enumerate(stream)]


def stepped(stream, at, by):
    """The clock is set by that much at an epoch."""
    return stream[:at] + [epoch | {"t": epoch["t"] + by} for epoch in stream[at:]]


def only(stream, *keys):
    return [{key: epoch[key] for key in ("t", *keys)} for epoch in stream]


def without(values, covariance, i, value, variance):
    """Copies in which one entry is absent."""
    values, covariance = list(values), np.array(covariance)
    covariance[i] = covariance[:, i] = 0
    covariance = covariance.tolist()
    values[i], covariance[i][i] = value, variance
    return values, covariance


def without_axis(epoch, i, value=0.0, variance=0.0):
    return epoch | dict(zip("xP", without(epoch["x"], epoch["P"], i, value, variance), strict=True))


def without_channel(epoch, i, value=None, variance=None):
    aid = epoch["innovations"]["aid"]
    return epoch | {
        "innovations": {"aid": dict(zip("dS", without(aid["d"], aid["S"], i, value, variance), strict=True))}
    }


BOAT = {
    "states": ["heading", "gyro_z"],
    "rate": 1,
    "F": [[0, -1], [0, 0]],
    "sensors": {"gyro": {"states": ["gyro_z"], "dynamics": {"type": "random_walk", "q": 1e-10}, "unit": "rad/s"}},
    "sources": {"compass": {"channels": ["heading"], "H": [[1, 0]], "R": [1e-4], "unit": "rad"}},
}
BARE_BOAT = {key: value for key, value in BOAT.items() if key != "F"}


def boat(steps, seed=0, gyro=lambda t: 0.0, compass=lambda t: 0.0, noise=lambda t: 1.0):
    """A consistent filter of BOAT. The faults are added to the gyro's bias and the compass's reading."""
    rng, phi, Q = np.random.default_rng(seed), np.array([[1.0, -1.0], [0.0, 1.0]]), np.diag([1e-8, 1e-10])
    P, x, stream = np.diag([1e-2, 1e-6]), np.zeros(2), []
    truth = np.sqrt(np.diag(P)) * rng.standard_normal(2)
    for t in range(1, steps + 1):
        truth = phi @ truth + np.sqrt(np.diag(Q)) * rng.standard_normal(2) - [gyro(t - 0.5), 0]
        x, P = phi @ x, phi @ P @ phi.T + Q
        d, S = truth[0] + compass(t) + 0.01 * noise(t) * rng.standard_normal() - x[0], P[0, 0] + 1e-4
        x, P = x + P[0] / S * d, P - np.outer(P[0], P[0]) / S
        stream.append(
            {"t": t, "x": x.tolist(), "P": P.tolist(), "innovations": {"compass": {"d": [float(d)], "S": [float(S)]}}}
        )
    return stream


def step(onset, size, end=np.inf):
    return lambda t: size * (onset < t <= end)


def witnessed(stream, subject, **fields):
    """Each field is a function of time."""
    return [e | {"witnesses": {subject: {key: value(e["t"]) for key, value in fields.items()}}} for e in stream]
