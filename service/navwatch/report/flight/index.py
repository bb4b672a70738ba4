"""One page for many logs, the worst first."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

from . import templates
from .verdict import LEVELS, Conclusion


class IndexEntry(NamedTuple):
    """One log's line in the index."""

    name: str
    report: Path
    finding: Conclusion  # the one that its report opens with
    length: str  # the log's duration, in words
    severity: tuple[bool, float]  # whether it ended in alarm, and its highest test ratio


def write(entries: list[IndexEntry], path: Path) -> None:
    ranked = sorted(entries, key=lambda entry: entry.severity, reverse=True)
    ranked.sort(key=lambda entry: list(LEVELS).index(entry.finding.level))
    rows = [(entry, templates.link(path, entry.report)) for entry in ranked]
    counts = Counter(entry.finding.level for entry in ranked)
    templates.write(path, "index.html", rows=rows, counts=counts, levels=LEVELS)
