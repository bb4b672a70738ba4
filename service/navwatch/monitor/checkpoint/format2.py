"""Checkpoints of stored formats 2 and 3, whose own version is 2, read into the names that a node's state has now."""

from typing import Any

from navwatch.compiled import Saved, unpack

RENAMED = {
    "blur": "rounding_share",
    "detail": "digits_seen",
    "doubted": "jump_unconfirmed",
    "fed": "has_data",
    "found": "comparison",
    "gauges": "trackers",
    "gone": "absent_run",
    "heard": "last_seen",
    "hold": "clearing",
    "jolted": "after_outlier",
    "kick": "outlier_shift",
    "live": "in_use",
    "loudest": "max_variance_factor",
    "normal": "held",
    "odd": "inconsistent",
    "outlook": "detectability",
    "pulse": "timing",
    "sight": "observability",
    "spoilt": "alarm_in_period",
    "stretches": "segments",
    "stride": "recent_step",
    "trust": "consistency",
    "wild": "outlier",
    "wild_start": "outlier_start",
}
"""The members of any struct that have another name now."""
DROPPED = {"axes", "reached"}  # members that are scratch now, and so are not stored


def read(stored: dict[str, Any]) -> Saved:
    """The state, by the present names of its members."""
    index = {
        struct: [[RENAMED.get(name, name), *place] for name, *place in members if name not in DROPPED]
        for struct, members in stored["state"]["index"].items()
    }
    return unpack(stored["state"] | {"index": index})
