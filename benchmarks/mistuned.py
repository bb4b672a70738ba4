"""Small INS/GNSS filters whose noise is not as they assume, drawn at random, to try learning on filters it has not met.

Each has two level axes of position, velocity, tilt and gyro bias. A run is healthy up to its onset, and then has a
step in one gyro.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

from navwatch.recordings.reading import Message
from navwatch_protocol import encode_batch

STATES = [f"{quantity}_{axis}" for quantity in ("pos", "vel", "tilt", "gyro") for axis in "ne"]
F = np.kron([[0, 1, 0, 0], [0, 0, 9.81, 0], [0, 0, 0, 1], [0, 0, 0, 0]], np.eye(2))
DENSITY = np.repeat([0, 0.02, 3e-4, 1e-5], 2) ** 2  # per second; of the process noise that the filter assumes
TURN_ON = np.repeat([2, 0.2, 0.01, 1e-3], 2)  # sigmas of the states at the start
WHITE = np.repeat([0.5, 0.05], 2)  # m and m/s; sigmas of the white part of the GNSS's noise
STEP = 6e-4  # rad/s; the gyro's fault
AFTER = 100.0  # s; how long a run goes on after its onset


@dataclasses.dataclass(frozen=True)
class Tuning:
    rate: float  # Hz
    wander: tuple[float, float]  # sigmas of the Gauss-Markov errors of position and velocity, over the white ones
    tau: tuple[float, float]  # s; their correlation times
    stated: tuple[float, float]  # the sigmas in R, over the white ones
    process: float  # the true process noise's sigma, over the assumed one
    calm: float  # the factor on the noise of the position for the first three quarters of the healthy part
    matrices: bool  # whether the model gives F, H and R


class Flight(NamedTuple):
    tuning: Tuning
    onset: float
    messages: list[Message]


def wandering(rng: np.random.Generator) -> Tuning:
    """10 Hz, with GNSS errors that wander over seconds to minutes. R has the whole variance, or just the white part."""
    wander = _between(rng, 0.5, 6), _between(rng, 0.3, 2) * rng.integers(2)
    stated = tuple(np.hypot(1, wander)) if rng.integers(2) else (1.0, 1.0)
    return Tuning(10, wander, (_between(rng, 5, 200), _between(rng, 1, 30)), stated, 1.0, 1.0, bool(rng.integers(2)))


def misjudged(rng: np.random.Generator) -> Tuning:
    """1 to 5 Hz, with white noise that the filter overstates by up to ten, or understates by up to two and a half."""
    stated = _between(rng, 0.4, 10), _between(rng, 0.4, 10)
    rate = float(rng.choice([1, 2, 5]))
    return Tuning(rate, (0, 0), (1, 1), stated, _between(rng, 0.2, 2), 1.0, bool(rng.integers(2)))


def floored(rng: np.random.Generator) -> Tuning:
    """1 to 5 Hz, with a floor under the position's sigma. An RTK fix is far below it, and then floats just under."""
    rate, stated = float(rng.choice([1, 2, 5])), (_between(rng, 1, 2), 1.0)
    return Tuning(rate, (0, 0), (1, 1), stated, 1.0, _between(rng, 0.02, 0.2), bool(rng.integers(2)))


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def fly(tuning: Tuning, onset: float, rng: np.random.Generator, step: float = STEP) -> Flight:
    dt, count = 1 / tuning.rate, int((onset + AFTER) * tuning.rate)
    phi, Q, R = linalg.expm(F * dt), np.diag(DENSITY * dt), np.diag((WHITE * np.repeat(tuning.stated, 2)) ** 2)
    noise = WHITE * rng.standard_normal((count, 4))
    for i in range(4):
        rho, sigma = np.exp(-dt / tuning.tau[i // 2]), WHITE[i] * tuning.wander[i // 2]
        drive = sigma * rng.standard_normal(count) * np.r_[1, np.full(count - 1, np.sqrt(1 - rho**2))]
        noise[:, i] += signal.lfilter([1], [1, -rho], drive)
    noise[: int(0.75 * onset * tuning.rate), :2] *= tuning.calm
    drive = tuning.process * np.sqrt(DENSITY * dt) * rng.standard_normal((count, 8))
    drive[int(onset * tuning.rate), 6 + rng.integers(2)] += step * rng.choice([-1, 1])
    truth, x, P, epochs = TURN_ON * rng.standard_normal(8), np.zeros(8), np.diag(TURN_ON**2), []
    for k in range(count):
        truth, x, P = phi @ truth + drive[k], phi @ x, phi @ P @ phi.T + Q
        d, S = truth[:4] + noise[k] - x[:4], P[:4, :4] + R
        K = np.linalg.solve(S, P[:4]).T
        x, P = x + K @ d, P - K @ S @ K.T
        P = (P + P.T) / 2
        sources = {"gnss_pos": {"d": d[:2], "S": S[:2, :2]}, "gnss_vel": {"d": d[2:], "S": S[2:, 2:]}}
        epochs.append({"t": (k + 1) * dt, "x": x, "P": P, "innovations": sources})
    batches = [Message("n", "epoch", encode_batch(epochs[k : k + 1000])) for k in range(0, count, 1000)]
    return Flight(tuning, onset, [Message("n", "model", _model(tuning, R)), *batches])


def _model(tuning: Tuning, R: np.ndarray) -> dict:
    sources = {name: {"channels": ["n", "e"]} for name in ("gnss_pos", "gnss_vel")}
    gyro = {"states": STATES[6:], "dynamics": {"type": "random_walk", "q": float(DENSITY[6])}, "unit": "rad/s"}
    model = {"states": STATES, "rate": tuning.rate, "sensors": {"gyro": gyro}, "sources": sources}
    if tuning.matrices:
        model["F"] = F.tolist()
        for source, rows in zip(sources.values(), (slice(0, 2), slice(2, 4)), strict=True):
            source |= {"H": np.eye(8)[rows].tolist(), "R": R.diagonal()[rows].tolist()}
    return model


def flights(draw, count: int, seed: int) -> list[Flight]:
    """Onsets are 5 to 20 minutes in."""
    rng = np.random.default_rng(seed)
    return [fly(draw(rng), rng.uniform(300, 1200), rng) for _ in range(count)]
