"""Checkpoints of format 1, read into the names that a node's state has now.

That format has NumPy records for the node, its subjects and its tests, one pool of floats, and an index to them.
"""

from typing import Any

import numpy as np

from navwatch.compiled import Saved
from navwatch.monitor.alarms import drift_clearing
from navwatch.monitor.checks.components import BANK_TESTS, BANKS
from navwatch.monitor.checks.ladder import MAX_RUNG_AGE
from navwatch.monitor.checks.regions import CALM_RATIO
from navwatch.monitor.checks.variance import Variance
from navwatch.monitor.subjects.sensor import RUNNING, UNSTARTED

_FIXED, _ROLLING, _HELD = 0, (1, 2), 3  # the places of a sensor's four references
_CLOCK_KEYS = ("t", "period", "seq", "boot", "epochs", "lost", "admitted", "refused_run")  # as `NodeClock` has them
_PLANNED_KEYS = ("level", "role", "table")  # of a test's record; they come from the plan now


def read(stored: dict[str, Any]) -> tuple[dict[str, dict[str, list[Any]]], Saved]:
    """Each subject's basis, and the state."""
    (node,), subjects, tests = (_records(stored, part) for part in ("nodes", "subjects", "tests"))
    pool = np.frombuffer(stored["pool"], "<f8")
    bases: dict[str, dict[str, list[Any]]] = {"sensors": {}, "sources": {}}
    clock = {key: node[key] for key in _CLOCK_KEYS} | {"restarted": node["restart"]}
    saved: Saved = {"clock": clock, "resets": node["resets"], "sensors": [], "sources": []}
    for name, entry in stored["index"]["subjects"].items():
        old, kind = subjects[entry["at"]], entry["basis"][0]
        old |= {part: pool[start:stop] for part, (start, stop) in entry["pool"].items()}
        old |= {test: tests[at] for test, at in entry["tests"].items()}
        old["plans"] = [{key: old[test].pop(key) for key in _PLANNED_KEYS} for test in entry["tests"]]
        latch = {"active": old["active"], "quiet": old["quiet"]}
        timing = {"has_data": old["fed"], "t": old["fed_t"], "interval": old["interval"]}
        if kind == "data":
            saved["data"] = {"latch": latch, "timing": timing}
            continue
        subject = _sensor(old) if kind == "sensor" else _source(old)
        subject["state"] |= {"timing": timing, "flaw": {"run": old["bad_run"]}}
        bases[f"{kind}s"][name] = entry["basis"]
        saved[f"{kind}s"].append(subject | {"latch": latch})
    return bases, saved


def _records(stored: dict[str, Any], part: str) -> list[Saved]:
    layout = [(name, kind, tuple(shape)) for name, kind, shape in stored["index"]["layouts"][part]]
    return [{name: record[name] for name, _, _ in layout} for record in np.frombuffer(stored[part], layout)]


def _sensor(old: Saved) -> Saved:
    n, m = old["n"], old["m"]
    means, P2s, P1 = old["means"].reshape(-1, m), old["P2s"].reshape(-1, m, m), old["P1"].reshape(m, m)

    def reference(which: int) -> Saved:
        return {"mean": means[which], "P2": P2s[which], "born": old["anchor_t"][which % _HELD]}

    state: Saved = {
        "dynamics": {"t": old["t"], "last_noise": old["noise"]} | _last_step(old),
        "t": old["fed_t"],
        "x": old["x"],
        "P1": P1,
        "W": np.linalg.inv(np.linalg.cholesky(P1[:n, :n])) if old["started"] else None,
        "diagonal": old["diagonal"],
        "previous_x": old["x"],
        "previous_P1": P1,
        "phase": RUNNING if old["started"] else UNSTARTED,
        "declared": old["restart"],
    }
    cr2 = {"cr2": old.get("cr2"), "reference": reference(_FIXED), "off_schedule": old["off_schedule"]}
    cr2["comparison"] = {"K1": old["K"][_FIXED], "ratio": old["ratios"][_FIXED], "onset": old["calm_t"][_FIXED]}
    cr2["comparison"]["calm"] = old["ratios"][_FIXED] < CALM_RATIO

    # The two rolling references become anchors that any rung may use.
    rolling = sorted(_ROLLING, key=lambda which: old["anchor_t"][which]) if old["started"] else []
    start = min(old["anchor_t"][list(_ROLLING)])
    slots = old["anchor_t"] - start
    kept = [{"reference": reference(k), "t": old["t"], "slot": slots[k], "rung": MAX_RUNG_AGE} for k in rolling]
    ladder = {"cr2_rolling": old.get("cr2_rolling"), "rungs": [], "elapsed": old["t"] - start}
    ladder["anchors"] = {"kept": kept, "count": len(kept), "start": start}

    kind, held = old["held"], _HELD
    if old["active"] and kind == drift_clearing.FREE:
        kind, held = drift_clearing.KEPT, int(np.argmax(old["ratios"]))
    age = old["t"] - reference(held)["born"]
    b2 = max((plan["level"] for plan in old["plans"]), default=0.0)
    state["held"] = {"reference": reference(held), "age": age, "b2": b2, "away": old["active"]}
    clearing = {"kind": kind, "settled": (P2s[_HELD] if kind == drift_clearing.RESET else P1).diagonal()[:n]}
    checks, observability = {"cr2": cr2, "ladder": ladder}, {"t": np.full(n, old["t"])}
    return {"state": state, "observability": observability, "checks": checks, "clearing": clearing}


def _last_step(old: Saved) -> Saved:
    return {"span": old["step"], "step": {"phi": old["phi"], "Q": old["Q"]}} if old["step"] else {}


def _source(old: Saved) -> Saved:
    s, count = old["n"], old["count"]
    rows = old["ring"].reshape(-1, 4 + s)
    t, nis, q, products = rows.T[:4]
    ring = {"t": t, "nis": nis, "q": q, "z": rows[:, 4:], "count": count, "newest": max(count - 1, 0) % len(rows)}
    state = {key: old[key] for key in ("unused", "d", "L", "window_q", "past_q")}

    def tests(*names: str) -> Saved:
        return {name: old.get(name) for name in names}

    whitened = {
        "nis": tests("nis"),
        "wishart": tests("wishart_sum", "wishart_max") | {"total": old["sum"], "products": old["scatter"]},
        "variance": tests(*Variance.TESTS),
        "mean": tests("mean") | {"total": old["long_sum"]},
        "whiteness": tests("whiteness") | {"products": products, "pairs": old["lag"], "squares": old["long_q"]},
        "components": {"banks": [_bank(old, i, name) for i, name in enumerate(BANKS)]},
    }
    return {
        "state": state | {"ring": ring, "t": old["fed_t"], "nis": nis[ring["newest"]]},
        "raw": {"limit": tests("limit")},
        "whitened": whitened,
        "jump": {"seen": old["jumped"], "t": old["jump_t"]},
    }


def _bank(old: Saved, number: int, name: str) -> Saved:
    bank: Saved = {"tests": [old.get(f"{name}_{test}", {}) for test in BANK_TESTS]}
    if old["bank_remembers"][number] and old["width"][number]:
        rows = old[name].reshape(old["width"][number], -1)
        bank |= {"count": rows[:, 0], "window_total": rows[:, 1], "total": rows[:, 2], "squares": rows[:, 3:]}
    return bank
