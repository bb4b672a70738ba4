"""A table of figures, with what is needed to print or plot it."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class Sheet:
    title: str
    rows: list[dict[str, Any]]  # each by column
    notes: list[str] = field(default_factory=list)  # sentences to print with it
    x: str = ""  # for a plot: the column along the bottom
    panels: list[list[str]] = field(default_factory=list)  # for a plot: the columns drawn in each panel
    log_x: bool = False
    log_y: bool = False
    series: str = ""  # for a plot: a column whose every value gets its own line
