"""What a confirmed exceedance looks like: which axis, how large against what was expected, and since when."""

import math
from typing import Any

import numpy as np

from navwatch.stats import cr2
from navwatch.stats.jit import Array

from .catalogue import BANKS
from .kernels import records as r
from .kernels.records import Record
from .plan import Slot
from .state import State

Finding = dict[str, Any]
"""Fields of the alarm message."""


def diagnose(state: State, subject: str) -> Finding:
    tests = [(slot, state.tests[slot.at]) for slot in state.plan.slots if slot.subject == subject]
    evidence = [(slot, test) for slot, test in tests if slot.role == "alarm" and test["run"] > 0]
    evidence.sort(key=lambda item: (item[1]["run"] < state.node["confirm"], -item[1]["ratio"]))
    slot, test = evidence[0]
    with np.errstate(all="ignore"):
        finding = _drift(state, subject, test) if subject in state.plan.model.sensors else _source(state, slot, test)
    what, advice = finding.pop("what"), finding.pop("advice")
    finding |= {key: float(test[key]) for key in ("ratio", "statistic", "threshold")}
    finding["message"] = f"{what} ({slot.test} at {test['ratio']:#.3g} times its threshold). {advice}"
    sources = [subject] if subject in state.plan.model.sources else list(state.plan.model.sources)
    finding["jumps"] = _jumps(state, sources, finding["onset"])
    finding["tests"] = [slot.test for slot, _ in evidence]
    return {key: None if isinstance(v, float) and not math.isfinite(v) else v for key, v in finding.items()}


def _jumps(state: State, sources: list[str], onset: float) -> dict[str, float]:
    """Those since one long window before the onset."""
    records = {name: state.subject(name) for name in sources}
    return {
        name: float(record["jump_t"])
        for name, record in records.items()
        if record["jumped"] and record["jump_t"] >= onset - state.node["long_window"] * record["interval"]
    }


def seconds(t: float) -> str:
    return f"t = {round(t, 2):.12g} s"


def _quantity(value: float, unit: str | None, sign: str = "") -> str:
    return f"{value:{sign}.3g} {unit or ''}".rstrip()


def _drift(state: State, name: str, test: Record) -> Finding:
    sensor, record, which = state.plan.model.sensors[name], state.subject(name), int(test["axis"])
    x, P1, mean, P2 = state.reference(name, which)
    w = x - mean
    sigma = sensor.sigma_scale * np.sqrt(np.maximum(np.diag(P2 - P1), (cr2.MU_FLOOR - 1) * np.diag(P1)))
    i = int(np.argmax(np.abs(w) / sigma))
    onset = float(record["calm_t"][which])
    return {
        "axis": sensor.states[i],
        "size": float(w[i]),
        "expected": float(sigma[i]),
        "onset": onset,
        "what": f"{name} drift: {sensor.states[i]} moved {_quantity(w[i], sensor.unit, '+')} since "
        f"{seconds(record['anchor_t'][which])}, where {_quantity(sigma[i], sensor.unit)} is normal, "
        f"starting near {seconds(onset)}",
        "advice": "The filter is absorbing it, so check the sensor and compare the position with an independent fix.",
    }


def _best_start(scores: Array) -> int:
    """The row at which a change most likely began, from the score of each tail of the ring, shortest first."""
    return len(scores) - 1 - int(np.argmax(np.nan_to_num(scores)))


def _source(state: State, slot: Slot, test: Record) -> Finding:
    name, source = slot.subject, state.plan.model.sources[slot.subject]
    advice = "Check that sensor for interference, blockage or damage, and the noise that the filter assumes for it."
    if slot.test == "limit":
        axis, size = source.channels[test["axis"]], float(state.array(name, "d")[test["axis"]])
        what = (
            f"{name} innovation over its limit: {axis} is {_quantity(size, source.unit, '+')} against "
            f"{_quantity(test['threshold'], source.unit)}, since {seconds(test['since'])}"
        )
        return {"axis": axis, "size": size, "onset": float(test["since"]), "what": what, "advice": advice}

    ring, s = state.ring(name), len(source.channels)
    # Undo the shrinking of outliers, and put the whitened innovations in units of the sigmas that thresholds assume.
    z = ring[:, r.RING_Z :] * np.nan_to_num(np.sqrt(ring[:, r.RING_NIS] / ring[:, r.RING_Q]))[:, None]
    z /= source.sigma_scale
    lengths = np.arange(1, len(z) + 1)
    if slot.test == "mean":
        start = _best_start((np.cumsum(ring[::-1, r.RING_Z :], axis=0) ** 2).sum(axis=1) / lengths)
    else:  # The likelihood of a change in variance at each row.
        factor = np.maximum(np.cumsum(ring[::-1, r.RING_Q]) / (lengths * s * source.sigma_scale**2), 1.0)
        start = _best_start(lengths * (factor - 1 - np.log(factor)))
    L = source.sigma_scale * state.array(name, "L").reshape(s, s)
    sigma = np.linalg.norm(L, axis=1)
    d = z[start:] @ L.T
    offset, rms = d.mean(axis=0), np.sqrt((d * d).mean(axis=0))
    strength = np.abs(offset) if slot.test == "mean" else rms
    if slot.test == "wishart_max":
        window = ring[-state.plan.detection.window :, r.RING_Z :]
        strength = np.abs(L @ np.linalg.svd(window - window.mean(axis=0), full_matrices=False)[2][0])
    i = int(np.argmax(strength / sigma))
    bank = slot.test.partition("_")[0]
    if bank in BANKS[:2]:
        i = int(test["axis"])
    axis, onset = source.channels[i], float(ring[start, r.RING_T])
    steady = slot.test == "mean" or (len(d) > 1 and abs(offset[i]) > 0.9 * rms[i])
    size = float(offset[i] if steady else rms[i])
    how = f"is off by {_quantity(size, source.unit, '+')}" if steady else f"scatters by {_quantity(size, source.unit)}"
    heading = {"whiteness": "are correlated", "low_variance": "are too small"}.get(slot.test, "are too large")
    what = (
        f"{name} innovations {heading}: {axis} {how}, where {_quantity(sigma[i], source.unit)} is normal, "
        f"since {seconds(onset)}"
    )
    if bank in BANKS[2:]:
        axis = state.plan.components(name, bank)[test["axis"]]
        what += f"; the residuals point at {axis}"
    finding = {"axis": axis, "size": size, "expected": float(sigma[i]), "onset": onset}
    return finding | {"what": what, "advice": advice}
