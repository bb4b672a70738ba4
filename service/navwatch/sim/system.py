"""A linear system with its Kalman filter's covariances, for simulation and for design before a voyage."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from navwatch.compiled import Array


@dataclass(frozen=True, eq=False)
class System:
    """x(k) = phi x(k-1) + N(0, Q) and z(k) = H x(k) + N(0, R), every dt seconds from x(0) ~ N(0, P0)."""

    model: dict[str, Any]
    dt: float
    phi: Array
    Q: Array
    H: Array
    R: Array
    P0: Array

    def indices(self, states: list[str]) -> list[int]:
        return [self.model["states"].index(state) for state in states]


@dataclass(frozen=True)
class Covariances:
    """The filter's covariances and gain at each step. Row k is for time (k + 1) dt."""

    P1: Array
    S: Array
    K: Array


def discretise(F: Array, Qc: Array, dt: float) -> tuple[Array, Array]:
    """phi and Q over dt, by Van Loan's method. F is balanced, so states in very different units keep precision."""
    n = len(F)
    _, (scale, _) = linalg.matrix_balance(F * dt, permute=False, separate=True)
    F, Qc = F * scale / scale[:, None], Qc / scale / scale[:, None]
    size = np.abs(Qc).max() or 1.0
    halvings = max(int(np.ceil(np.log2(max(np.abs(F).sum(axis=1).max() * dt, 1.0)))), 0)
    both = linalg.expm(np.block([[-F, Qc / size], [np.zeros((n, n)), F.T]]) * dt / 2**halvings)
    phi = both[n:, n:].T
    Q = phi @ both[:n, n:] * size
    for _ in range(halvings):
        phi, Q = phi @ phi, phi @ Q @ phi.T + Q
    return phi / scale * scale[:, None], (Q + Q.T) / 2 * scale * scale[:, None]


def update(P_prior: Array, H: Array, R: Array) -> tuple[Array, Array, Array]:
    """The measurement update: P1 in Joseph's form, S and the gain K."""
    S = H @ P_prior @ H.T + R
    K = np.linalg.solve(S, H @ P_prior).T
    A = np.eye(len(P_prior)) - K @ H
    P1 = A @ P_prior @ A.T + K @ R @ K.T
    return (P1 + P1.T) / 2, (S + S.T) / 2, K


def riccati(system: System, steps: int) -> Covariances:
    P, rows = system.P0, []
    for _ in range(steps):
        rows.append(update(system.phi @ P @ system.phi.T + system.Q, system.H, system.R))
        P = rows[-1][0]
    return Covariances(*map(np.array, zip(*rows, strict=True)))


def lyapunov(system: System, start: Array, steps: int) -> Array:
    """P2 after each of `steps` steps with no measurements."""
    P2 = np.empty((steps, *start.shape))
    for k in range(steps):
        P2[k] = start = system.phi @ start @ system.phi.T + system.Q
    return P2


def after_steps(system: System, steps: int) -> tuple[Array, Array]:
    """phi and Q over that many steps."""
    phi, Q = np.eye(len(system.phi)), np.zeros_like(system.Q)
    for bit in f"{steps:b}":
        phi, Q = phi @ phi, phi @ Q @ phi.T + Q
        if bit == "1":
            phi, Q = system.phi @ phi, system.phi @ Q @ system.phi.T + system.Q
    return phi, Q


def response(system: System, gains: Array, state: int, offset: Array) -> tuple[Array, Array]:
    """What the estimate and the innovation do at each step k, with no noise, when one true state is `offset[k]`.

    `offset` may have a column for each of several faults, and the results then have a row for each at every step.
    """
    x, estimate = np.zeros((2, *offset.shape[1:], len(system.phi)))
    estimates, innovations = [], []
    for K, extra in zip(gains, offset, strict=True):
        x, estimate = x @ system.phi.T, estimate @ system.phi.T
        x[..., state] = extra
        innovations.append((x - estimate) @ system.H.T)
        estimate = estimate + innovations[-1] @ K.T
        estimates.append(estimate)
    return np.array(estimates), np.array(innovations)


def root(covariance: Array) -> Array:
    """A square root of a covariance that may be singular, and may mix very different units."""
    sigma = np.sqrt(np.diag(covariance))
    sigma = np.where(sigma > 0, sigma, 1.0)
    values, vectors = np.linalg.eigh(covariance / sigma / sigma[:, None])
    # The symmetric root is unique, so a seed gives the same run whichever eigenvectors LAPACK returns.
    return np.asarray(sigma[:, None] * (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T)
