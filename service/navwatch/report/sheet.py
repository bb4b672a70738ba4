"""A table of figures, with what is needed to print or plot it."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class Sheet:
    title: str
    rows: list[dict[str, Any]]
    notes: list[str] = field(default_factory=list)
    x: str = ""
    """For a plot: the column along the bottom, and below, the columns drawn in each panel."""
    panels: list[list[str]] = field(default_factory=list)
    log_x: bool = False
    log_y: bool = False
    series: str = ""
    """For a plot: a column whose every value gets its own line."""
