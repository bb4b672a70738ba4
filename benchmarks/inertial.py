"""A healthy 15-state inertial filter in a steady turn, with a GNSS position and velocity at every epoch."""

import numpy as np
from scipy.spatial.transform import Rotation

DT = 0.01  # s; between epochs
STATES = [f"{part}_{axis}" for part in ("position", "velocity", "tilt", "gyro", "accel") for axis in "xyz"]
MODEL = {
    "states": STATES,
    "sensors": {
        "gyro": {"states": STATES[9:12], "dynamics": {"type": "random_walk", "q": 1e-10}},
        "accel": {"states": STATES[12:], "dynamics": {"type": "random_walk", "q": 1e-8}},
    },
    "sources": {"position": {"channels": STATES[:3]}, "velocity": {"channels": STATES[3:6]}},
}
Q = DT * np.diag(np.repeat([1e-6, 1e-4, 1e-7, 1e-10, 1e-8], 3))
AIDS = {"position": (np.eye(15)[:3], np.eye(3)), "velocity": (np.eye(15)[3:6], 0.01 * np.eye(3))}


def transition(t):
    F, C = np.zeros((15, 15)), Rotation.from_euler("z", 0.1 * t).as_matrix()
    F[:3, 3:6], F[3:6, 6:9] = np.eye(3), np.cross(C @ [0, 1, -9.8], np.eye(3))
    F[3:6, 12:], F[6:9, 9:12] = C, -C
    return np.eye(15) + DT * F


def epochs(count, matrices):
    """With `matrices`, each has its `phi`, `H` and `R`."""
    rng, P, x, made = np.random.default_rng(0), np.diag(np.repeat([1, 0.01, 1e-4, 1e-6, 1e-3], 3)), np.zeros(15), []
    truth = np.sqrt(np.diag(P)) * rng.standard_normal(15)
    for k in range(1, count + 1):
        phi, innovations = transition(k * DT), {}
        truth, x, P = phi @ truth + np.sqrt(np.diag(Q)) * rng.standard_normal(15), phi @ x, phi @ P @ phi.T + Q
        for name, (H, R) in AIDS.items():
            d, S = H @ (truth - x) + np.sqrt(np.diag(R)) * rng.standard_normal(3), H @ P @ H.T + R
            K = np.linalg.solve(S, H @ P).T
            x, P = x + K @ d, P - K @ S @ K.T
            P, innovations[name] = (P + P.T) / 2, {"d": d, "S": S} | ({"H": H, "R": R} if matrices else {})
        made.append(
            {"t": k * DT, "seq": k, "x": x, "P": P, "innovations": innovations} | ({"phi": phi} if matrices else {})
        )
    return made
