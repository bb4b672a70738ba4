"""Checkpoints of stored formats 2 and 3, whose own version is 2, read into the names that a node's state has now."""

import math
from typing import Any

import numpy as np

from navwatch.compiled import Saved, unpack
from navwatch.monitor.thresholds.scatter import OCTAVES, SUMS

RENAMED = {  # the members of any struct that have another name now
    "blur": "rounding_share",
    "detail": "digits_seen",
    "doubted": "jump_unconfirmed",
    "evidence": "experience",
    "fed": "has_data",
    "first": "early_peak",
    "found": "comparison",
    "gauges": "trackers",
    "gone": "absent_run",
    "heard": "last_seen",
    "hold": "clearing",
    "jolted": "after_outlier",
    "kick": "outlier_shift",
    "later": "later_peak",
    "live": "in_use",
    "loudest": "max_variance_factor",
    "normal": "held",
    "odd": "inconsistent",
    "outlook": "detectability",
    "pulse": "timing",
    "shapes": "learner",
    "sight": "observability",
    "spoilt": "alarm_in_period",
    "spread": "outlier_scale",
    "stretches": "segments",
    "stride": "recent_step",
    "trust": "consistency",
    "wild": "outlier",
    "wild_start": "outlier_start",
}
DROPPED = {  # by struct: members that are scratch now, or served a rule that has gone
    "Anchors": {"reached"},
    "Outlook": {"axes"},
    "Scatter": {"latest", "total", "filled"},
    "Trust": {"noise", "highest"},
}


def read(stored: dict[str, Any]) -> Saved:
    """The state, by the present names of its members."""
    index = {
        struct: [[RENAMED.get(name, name), *place] for name, *place in members if name not in DROPPED.get(struct, ())]
        for struct, members in stored["state"]["index"].items()
    }
    saved = unpack(stored["state"] | {"index": index})
    if signatures := saved.get("signatures"):  # Format 2 has none, and had learnt nothing.
        signatures["learner"]["trackers"] += signatures.pop("noises")["trackers"]
        for owner in (*saved["sensors"], signatures):
            _into_octaves(owner["learner"]["scatter"], 1)
        for source in saved["sources"]:
            _into_octaves(source["learner"]["scatter"], OCTAVES)
    return saved


def _into_octaves(scatter: Saved, octaves: int) -> None:
    """Put the sums of blocks in the nearest octave, and those of differences over four samples in the ones between."""
    top = min(round(math.log2(scatter.pop("block"))), OCTAVES - 1)
    for period in ("recent", "older", "past"):
        count, squares, near, far, blocks, slow = scatter[period]
        sums = np.zeros((OCTAVES, SUMS, len(count)))
        sums[0], sums[1:top], sums[top] = (count, squares, near), (count, squares, far), (blocks, slow, slow)
        scatter[period] = sums[:octaves]
