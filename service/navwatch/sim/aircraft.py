"""A stabilised F-16-like aircraft with an extended Kalman filter on nine measured states, as in Hajiyev.

Hajiyev gives no matrices. The stability derivatives here are rounded from the widely reproduced linearisation at
502 ft/s in Stevens and Lewis, "Aircraft Control and Simulation"; the pitch axis is unstable without control. The
second-order couplings, the regulator and the noise levels are this project's own choices.

Every fault is in the pitch-rate gyro. Steps and ramps are in degrees per second, and that each second.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from navwatch.compiled import Array

from .scenario import Fault, Run, Scenario
from .system import update

DT = 0.03  # s
STATES = ["speed", "attack", "pitch_rate", "pitch", "sideslip", "roll_rate", "yaw_rate", "roll", "yaw"]
V, ALPHA, Q, THETA, BETA, P, R, PHI, PSI = range(9)

_SENSOR_SIGMA = np.array([0.5, *np.radians([0.2, 0.1, 0.1, 0.2, 0.1, 0.1, 0.1, 0.3])])  # m/s, rad and rad/s
_INSTRUMENTS = {"channels": STATES, "H": np.eye(9).tolist(), "R": (_SENSOR_SIGMA**2).tolist()}
MODEL = {"states": STATES, "rate": 1 / DT, "sources": {"instruments": _INSTRUMENTS}}
_GUST_SIGMA = np.array([0.2, *np.radians([0.3, 0.3, 0.02, 0.3, 1.0, 0.3, 0.02, 0.02])]) * math.sqrt(DT)  # per step
_COUPLINGS = [  # (row, coefficient, i, j) adds coefficient * x[i] * x[j] to the rate of x[row]
    (ALPHA, -1.0, P, BETA),
    (BETA, 1.0, P, ALPHA),
    (Q, 0.96, P, R),
    (P, -0.77, Q, R),
    (R, -0.73, P, Q),
    (THETA, -1.0, R, PHI),
    (PSI, 1.0, Q, PHI),
]


@functools.cache
def matrices() -> tuple[Array, Array, Array]:
    """A and B over one step, in metres and radians, and the regulator's gain. Inputs: elevator, aileron, rudder."""
    F, G = np.zeros((9, 9)), np.zeros((9, 3))
    F[V, :4], G[V, 0] = [-0.019, 2.69, -0.175, -9.81], 3.0
    F[ALPHA, :3], G[ALPHA, 0] = [-0.00083, -1.02, 0.905], -0.123
    F[Q, :3], G[Q, 0] = [0.0, 0.82, -1.08], -10.1
    F[BETA, 4:8], G[BETA, 1:] = [-0.322, 0.036, -0.992, 0.064], [0.017, 0.046]
    F[P, 4:7], G[P, 1:] = [-30.6, -3.68, 0.665], [-42.0, 7.53]
    F[R, 4:7], G[R, 1:] = [8.54, -0.025, -0.476], [-1.83, -3.55]
    F[THETA, Q] = F[PHI, P] = F[PSI, R] = 1.0
    step = linalg.expm(np.block([[F, G], [np.zeros((3, 12))]]) * DT)
    A, B = step[:9, :9], step[:9, 9:]
    cost, effort = np.diag([1e-4, *[1.0] * 8]), 10 * np.eye(3)
    X = linalg.solve_discrete_are(A, B, cost, effort)
    return A, B, np.linalg.solve(effort + B.T @ X @ B, B.T @ X @ A)


def _advance(x: Array, u: Array) -> tuple[Array, Array]:
    """The next state, and the Jacobian."""
    A, B, _ = matrices()
    following, jacobian = A @ x + B @ u, A.copy()
    for row, coefficient, i, j in _COUPLINGS:
        following[row] += DT * coefficient * x[i] * x[j]
        jacobian[row, i] += DT * coefficient * x[j]
        jacobian[row, j] += DT * coefficient * x[i]
    return following, jacobian


def _fly(steps: int, fault: Fault, seed: int) -> Run:
    rng = np.random.default_rng(seed)
    t = np.round(DT * np.arange(1, steps + 1), 9)
    P1 = np.diag((3 * _SENSOR_SIGMA) ** 2)
    x, estimate = 3 * _SENSOR_SIGMA * rng.standard_normal(9), np.zeros(9)
    w, v = rng.standard_normal((steps, 9)) * _GUST_SIGMA, rng.standard_normal((steps, 9))
    v[:, Q] = fault.noise(t, rng)
    v *= _SENSOR_SIGMA
    v[:, Q] += dataclasses.replace(fault, size=math.radians(fault.size)).offset(t)
    H, noise, process = np.eye(9), np.diag(_SENSOR_SIGMA**2), np.diag(_GUST_SIGMA**2)
    rows, reading = [], 0.0
    for k in range(steps):
        u = -matrices()[2] @ estimate + 0.01 * np.sin(t[k] * np.array([0.9, 0.5, 0.0]))  # The pilot weaves gently.
        x = _advance(x, u)[0] + w[k]
        z = x + v[k]
        z[Q] = reading = reading if t[k] >= fault.stuck_from else z[Q]
        estimate, jacobian = _advance(estimate, u)
        P1, S, K = update(jacobian @ P1 @ jacobian.T + process, H, noise)
        d = z - estimate
        estimate = estimate + K @ d
        rows.append((estimate, P1, jacobian, d, S, estimate - x))
    *parts, error = map(np.array, zip(*rows, strict=True))
    keys = [("", "x"), ("", "P"), ("", "phi"), ("instruments", "d"), ("instruments", "S")]
    return Run({("", "t"): t, **dict(zip(keys, parts, strict=True))}, error)


def _simulate(steps: int, faults: Sequence[Fault], seeds: Sequence[int]) -> list[Run]:
    return [_fly(steps, fault, seed) for fault, seed in zip(faults, seeds, strict=True)]


SCENARIO = Scenario("aircraft", MODEL, DT, 60.0, {"step": 1.0, "ramp": 0.1, "noise": 3, "outliers": 10}, _simulate)
