"""A ship's inertial navigator (SINS), aided by a speed log and by heading from a gyro monitor (ESGM).

Kerr gives no matrices. This is the textbook error model of a north-pointing navigator at rest at 45 degrees
north, with Schuler and Earth-rate coupling, and round figures typical of marine-grade sensors. `gyro1` has two
axes and `gyro2` one, as in Kerr's system. Nothing measures position, so a drift makes it walk away.

A gyro's step is in degrees per hour and an aid's in sigmas of its noise; a ramp is that each hour. Unless a part is
named, steps and ramps are in gyro_x, and the other faults in the north channel of the speed log.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from navwatch.compiled import Array

from .scenario import Fault, Run, Scenario
from .system import System, discretise, response, riccati, root

DEGREES_PER_HOUR = math.radians(1) / 3600  # rad/s
HOUR = 3600.0
DT = 5.0  # s
STATES = ["pos_n", "pos_e", "vel_n", "vel_e", "tilt_n", "tilt_e", "heading", "gyro_x", "gyro_y", "gyro_z"]
FAULTY_STATE = STATES.index("gyro_x")

_G = 9.80665  # m/s^2
_RADIUS = 6.371e6  # m
_EARTH_RATE = 7.292115e-5  # rad/s
_LATITUDE = math.radians(45)
_TURN_ON = 0.1 * DEGREES_PER_HOUR  # rad/s; the sigma of gyro1's bias at turn-on
_WALK = (0.003 * DEGREES_PER_HOUR) ** 2 / HOUR  # (rad/s)^2/s; the density of its random walk
_MARKOV_SIGMA = 0.03 * DEGREES_PER_HOUR  # rad/s; of gyro2's bias
_MARKOV_TAU = 50 * HOUR  # s; its correlation time


def _matrices(n: int) -> tuple[Array, Array]:
    north, up = _EARTH_RATE * math.cos(_LATITUDE), _EARTH_RATE * math.sin(_LATITUDE)
    F, H = np.zeros((n, n)), np.zeros((3, n))
    F[0, 2] = F[1, 3] = 1.0
    F[2, 3], F[2, 5] = -2 * up, _G
    F[3, 2], F[3, 4] = 2 * up, -_G
    F[4, 0], F[4, 3], F[4, 5] = -up / _RADIUS, 1 / _RADIUS, -up
    F[5, 2], F[5, 4], F[5, 6] = -1 / _RADIUS, up, north
    F[6, 0], F[6, 3], F[6, 5] = -north / _RADIUS, -math.tan(_LATITUDE) / _RADIUS, -north
    F[4, 7] = F[5, 8] = F[6, 9] = 1.0
    F[9, 9] = -1 / _MARKOV_TAU
    H[0, 2] = H[1, 3] = H[2, 6] = 1.0
    return F, H


_F, _H = _matrices(len(STATES))
_R = np.array([0.25, 0.25, 1e-3]) ** 2  # (m/s)^2 for the log, rad^2 for the heading
MODEL = {
    "states": STATES,
    "rate": 1 / DT,
    "F": _F.tolist(),
    "sensors": {
        "gyro1": {
            "states": ["gyro_x", "gyro_y"],
            "dynamics": {"type": "random_walk", "q": _WALK},
            "prior": {"t": 0, "P": [_TURN_ON**2] * 2},
            "unit": "rad/s",
        },
        "gyro2": {
            "states": ["gyro_z"],
            "dynamics": {"type": "gauss_markov", "sigma": _MARKOV_SIGMA, "tau": _MARKOV_TAU},
            "prior": {"t": 0, "P": [_MARKOV_SIGMA**2]},
            "unit": "rad/s",
        },
    },
    "sources": {
        "speed_log": {"channels": ["n", "e"], "unit": "m/s", "H": _H[:2].tolist(), "R": _R[:2].tolist()},
        "esgm": {"channels": ["heading"], "unit": "rad", "H": _H[2:].tolist(), "R": _R[2:].tolist()},
    },
}
_AIDS = {"log_n": "speed_log", "log_e": "speed_log", "esgm": "esgm"}
_CHANNELS = list(_AIDS)  # in the order of H's rows
PARTS = {"gyro_x": "gyro1", "gyro_y": "gyro1", "gyro_z": "gyro2"} | _AIDS  # where a fault can be put, and its subject
_ROWS = {"speed_log": slice(0, 2), "esgm": slice(2, 3)}


@functools.cache
def _truth(extra: bool) -> System:
    """The true system. `extra` adds two accelerometer biases, and an ocean current that the speed log feels."""
    n = 14 if extra else 10
    F, H = _matrices(n)
    angle_walk = (math.radians(0.0005) / 60) ** 2  # 0.0005 degrees per root hour
    density = [0, 0, 1e-7, 1e-7, *[angle_walk] * 3, _WALK, _WALK, 2 * _MARKOV_SIGMA**2 / _MARKOV_TAU]
    sigma = [100, 100, 0.1, 0.1, 1e-4, 1e-4, 1e-3, _TURN_ON, _TURN_ON, _MARKOV_SIGMA]
    if extra:
        for i, (size, tau) in enumerate([(10e-6 * _G, 4 * HOUR)] * 2 + [(0.03, HOUR)] * 2, 10):
            F[i, i] = -1 / tau
            density.append(2 * size**2 / tau)
            sigma.append(size)
        F[2, 10] = F[3, 11] = H[0, 12] = H[1, 13] = 1.0
    phi, Q = discretise(F, np.diag(density), DT)
    return System(MODEL, DT, phi, Q, H, np.diag(_R), np.diag(sigma) ** 2)


def system() -> System:
    """The system as the filter models it."""
    return _truth(False)


_riccati = functools.lru_cache(maxsize=2)(riccati)


def part(fault: Fault) -> str:
    return fault.part or ("gyro_x" if fault.kind in ("step", "ramp") else "log_n")


def in_si(fault: Fault) -> Fault:
    step = math.sqrt(_R[_CHANNELS.index(part(fault))]) if part(fault) in _CHANNELS else DEGREES_PER_HOUR
    unit = {"step": step, "ramp": step / HOUR}.get(fault.kind, 1.0)
    return dataclasses.replace(fault, size=fault.size * unit)


def matched_sigmas(faults: Sequence[Fault], steps: int) -> Array:
    """For each step or ramp, at each step: the sigmas gathered by a matched filter that knows its shape and onset.

    That is the root of the sum of s' inverse(S) s, where s is what the fault alone does to the innovations.
    """
    covariances, t = _riccati(system(), steps), DT * np.arange(1, steps + 1)
    _, s = response(system(), covariances.K, FAULTY_STATE, np.column_stack([in_si(f).offset(t) for f in faults]))
    return np.asarray(np.sqrt(np.cumsum(np.einsum("kfi,kij,kfj->fk", s, np.linalg.inv(covariances.S), s), axis=1)))


def _simulate(extra: bool, steps: int, faults: Sequence[Fault], seeds: Sequence[int]) -> list[Run]:
    truth, belief = _truth(extra), system()
    covariances = _riccati(belief, steps)
    t, n = DT * np.arange(1, steps + 1), len(STATES)
    stuck_from = np.array([fault.stuck_from for fault in faults])

    def draws(fault: Fault, seed: int) -> tuple[Array, Array, Array]:
        rng = np.random.default_rng(seed)
        start = root(truth.P0) @ rng.standard_normal(len(truth.P0))
        w = rng.standard_normal((steps, len(truth.Q))) @ root(truth.Q).T
        offset, channel = in_si(fault).offset(t), _CHANNELS.index(part(fault)) if part(fault) in _CHANNELS else 0
        v = np.column_stack([rng.standard_normal((steps, 2)), fault.noise(t, rng)])[:, ::-1]
        v = np.roll(v, channel, axis=1) * np.sqrt(_R)
        if part(fault) in _CHANNELS:
            v[:, channel] += offset
        else:  # The state's own decay must not wear the fault away.
            state = STATES.index(part(fault))
            w[:, state] += offset - truth.phi[state, state] * np.append(0.0, offset[:-1])
        return start, w, v

    x, w, v = (np.array(part) for part in zip(*map(draws, faults, seeds), strict=True))
    estimate, reading = np.zeros((len(seeds), n)), np.zeros(len(seeds))
    estimates, errors = np.empty((2, len(seeds), steps, n))
    d = np.empty((len(seeds), steps, 3))
    for k in range(steps):
        x = x @ truth.phi.T + w[:, k]
        z = x @ truth.H.T + v[:, k]
        stuck = t[k] >= stuck_from
        if stuck.any():  # The log holds its reading while the ship's speed swings by 1 m/s every 20 min.
            z[stuck, 0] += reading[stuck] + np.sin(2 * np.pi * (t[k] - stuck_from[stuck]) / 1200) - v[stuck, k, 0]
        reading = np.where(stuck, reading, v[:, k, 0])
        estimate = estimate @ belief.phi.T
        d[:, k] = z - estimate @ belief.H.T
        estimate = estimate + d[:, k] @ covariances.K[k].T
        estimates[:, k], errors[:, k] = estimate, estimate - x[:, :n]
    runs = []
    for i in range(len(seeds)):
        columns = {("", "t"): t, ("", "x"): estimates[i], ("", "P"): covariances.P1}
        for name, rows in _ROWS.items():
            columns[name, "d"], columns[name, "S"] = d[i, :, rows], covariances.S[:, rows, rows]
        runs.append(Run(columns, errors[i]))
    return runs


FULL = Scenario(
    "sins",
    MODEL,
    DT,
    8 * HOUR,
    {"step": 0.1, "ramp": 0.03, "noise": 3, "outliers": 10},
    functools.partial(_simulate, False),
    PARTS,
)
REDUCED = dataclasses.replace(FULL, simulate=functools.partial(_simulate, True))  # the same filter in a 14-state world
