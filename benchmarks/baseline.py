"""The default tests in plain NumPy, as the yardstick for speed and as a second opinion on every statistic.

It is written to be quick: running sums, thresholds made beforehand, and no checks of the input. It handles only
what the benchmark sends: random-walk sensors of one or two axes with a prior, full covariances, even epochs, and
no drift alarm.
"""

import math
from collections import deque

import numpy as np
from scipy import interpolate, linalg, special

from navwatch.monitor.checks import ladder
from navwatch.monitor.planning.plan import Plan
from navwatch.stats import cr2_law


class _Sensor:
    def __init__(self, plan, name):
        sensor = plan.model.sensors[name]
        self.index = np.array([plan.model.states.index(state) for state in sensor.states])
        self.block, self.Q = np.ix_(self.index, self.index), sensor.dynamics.q * np.eye(len(self.index))
        self.origin, self.start, self.elapsed = (np.zeros(len(self.index)), np.diag(sensor.prior.P), 0.0), None, 0.0
        allotted = plan.sensors[name].allotted
        levels = ladder.levels(sensor, plan.model.rate, plan.detection.anchor_period, allotted["cr2_rolling"])
        self.threshold, self.thresholds = self._table(allotted["cr2"].pfa), [self._table(p) for p in levels.values()]
        self.ages, self.previous, self.kick = list(levels), None, np.zeros(len(self.index))
        self.anchors, self.ratios = [deque(maxlen=3) for _ in self.ages], {}

    def _table(self, pfa):
        if len(self.index) == 1:
            return special.chdtri(1, pfa)
        r1, gap = np.linspace(0.002, 0.9999, 40), np.linspace(0, 0.999, 40)
        r = r1[:, None, None] * np.stack([np.ones(40), 1 - gap**2], axis=-1)
        return interpolate.RectBivariateSpline(
            r1, gap, cr2_law.threshold(pfa, ((1 + r) / (1 - r)) ** 2, 32) / r1[:, None]
        )

    def _ratio(self, w, P1, P2, table):
        if len(w) == 1:
            root = math.sqrt(max(P2[0, 0] / P1[0, 0], 1.02))
            return w[0] ** 2 / P1[0, 0] / (root + 1) / (root - 1) / table
        mu, vectors = linalg.eigh(P2, P1, check_finite=False)
        (a, b), (m, n) = ((vectors.T @ w) ** 2).tolist(), np.maximum(mu, 1.02).tolist()
        if a + b == 0:
            return 0.0
        s = math.sqrt(m)
        for _ in range(40):
            step = (a * (m - s * s) / (m + s) ** 2 + b * (n - s * s) / (n + s) ** 2) / (
                2 * (1 + s) * (a * m / (m + s) ** 3 + b * n / (n + s) ** 3)
            )
            s = min(max(s + step, math.sqrt(m)), math.sqrt(n))
            if abs(step) < 1e-6 * s:
                break
        r2, r1 = ((math.sqrt(v) - 1) / (math.sqrt(v) + 1) for v in (m, n))
        return (a / (m + s) + b / (n + s)) * s / (1 + s) / (r1 * float(table.ev(r1, math.sqrt(1 - r2 / r1))))

    def _follow_kick(self, t, x, P1, wild):
        if self.previous and (wild or self.kick.any()):
            x0, P0, t0 = self.previous
            self.kick = self.kick * P1.diagonal() / (P0 + self.Q * (t - t0)).diagonal() + wild * (x - x0)
        self.previous = x, P1, t

    def step(self, t, x, P, wild):
        x, P1 = x[self.index], P[self.block]
        self._follow_kick(t, x, P1, wild)
        mean, P2, born = self.origin
        found = {"cr2": self._ratio(x - mean, P1, P2 + self.Q * (t - born), self.threshold)}
        x = x - self.kick
        if self.start is None:
            self.start = t
            for anchors in self.anchors:
                anchors.append((x, P1, t))
        before, now = self.elapsed, t - self.start
        self.elapsed = now
        for k, (A, anchors) in enumerate(zip(self.ages, self.anchors, strict=True)):
            if now // (A / 2) > before // (A / 2):
                anchors.append((x, P1, t))
            if now // (A / 16) == before // (A / 16) and self.ratios.get(k, 0) <= 1:
                continue
            self.ratios.pop(k, None)
            if len(anchors) == 3:
                mean, P2, born = anchors[0]
                P2 = P2 + self.Q * (t - born)
                if now < 2 * A or self.ages[-1] == A or (P2.diagonal() > 1.02 * P1.diagonal()).any():
                    self.ratios[k] = self._ratio(x - mean, P1, P2, self.thresholds[k])
        return found | ({"cr2_rolling": max(self.ratios.values())} if self.ratios else {})


class _Source:
    def __init__(self, plan, name):
        self.s = s = len(plan.model.sources[name].channels)
        self.M, self.N = plan.detection.window, plan.detection.mean_window
        self.level = {test: record.level for test, record in plan.sources[name].tests.items()}
        pfa = plan.sources[name].allotted["nis"].pfa
        counts = s * np.arange(1, 10_001)
        self.chi2, self.fisher = special.chdtri(counts, pfa), 1 / special.fdtri(counts, s * self.M, pfa)
        self.radius2, self.nis, self.wild = special.chdtri(s, 1e-9), 0.0, False
        self.rows = deque([(np.zeros(s), 0.0, 0.0)] * self.N, maxlen=self.N)
        self.sum, self.long_sum, self.scatter = np.zeros(s), np.zeros(s), np.zeros((s, s))
        self.count, self.q, self.long_q, self.past_q, self.lag = 0, 0.0, 0.0, 0.0, [0.0, 0.0]

    def step(self, d, S):
        z = linalg.solve_triangular(np.linalg.cholesky(S), d, lower=True, check_finite=False)
        found = {"nis": (nis := float(z @ z))}
        self.wild, self.nis = nis > max(self.radius2, 10 * self.nis), nis
        if nis > self.radius2:
            z = z * math.sqrt(self.radius2 / nis)
        q, lag, M, N = min(nis, self.radius2), float(z @ self.rows[-1][0]), self.M, self.N
        (old, old_q, _), (oldest, oldest_q, oldest_lag) = self.rows[-M], self.rows[0]
        self.rows.append((z, q, lag))
        self.count += 1
        self.sum += z - old
        self.long_sum += z - oldest
        self.scatter += np.outer(z, z) - np.outer(old, old)
        self.q, self.long_q, self.past_q = self.q + q - old_q, self.long_q + q - oldest_q, self.past_q + old_q
        self.lag[self.count % 2] += lag - oldest_lag
        found["global_chi2"] = (self.past_q + self.q) / self.chi2[self.count - 1]
        if self.count >= M:
            A = self.scatter - np.outer(self.sum, self.sum) / M
            found |= {"wishart_sum": A.sum(), "wishart_max": np.linalg.eigvalsh(A)[-1], "regional_chi2": self.q}
        if (past := self.count - M) >= M:
            found["regional_f"] = self.q / M / (self.past_q / past) / self.fisher[past - 1]
        if self.count >= N:
            found["mean"] = self.long_sum @ self.long_sum / N
            found["whiteness"] = 2 * abs(self.lag[self.count % 2]) / self.long_q
        return {test: value / self.level[test] for test, value in found.items()}


class PlainMonitor:
    def __init__(self, plan: Plan):
        self.sensors = {name: _Sensor(plan, name) for name in plan.model.sensors}
        self.sources = {name: _Source(plan, name) for name in plan.model.sources}

    def step(self, epoch):
        """Each test's ratio, by subject and test."""
        x, P, ratios, wild = np.array(epoch["x"]), np.array(epoch["P"]), {}, False
        for name, innovation in epoch["innovations"].items():
            found = self.sources[name].step(np.array(innovation["d"]), np.array(innovation["S"]))
            ratios |= {(name, test): ratio for test, ratio in found.items()}
            wild |= self.sources[name].wild
        for name, sensor in self.sensors.items():
            ratios |= {(name, test): ratio for test, ratio in sensor.step(epoch["t"], x, P, wild).items()}
        return ratios
