"""A sheet drawn to an image file."""

from pathlib import Path
from typing import Any

import numpy as np

from navwatch.errors import InputError, require
from navwatch.report.sheet import Sheet

_BAND = ("", "_low", "_high")  # suffixes of a value's column and its band's; a missing one is NaN
_LABELS = {  # of the axes, by column
    "t": "time, s",
    "pd": "probability of detection",
    "pfa": "false-alarm probability",
    "delay": "median delay",
    "own_pd": "probability of the faulty subject's alarm",
    "own_delay": "median delay of that alarm",
}


def draw(sheet: Sheet, path: Path) -> None:
    """Plots a sheet's panels side by side. A column with `_low` and `_high` beside it gets a band."""
    if not sheet.panels:
        raise InputError("this result is a few numbers, with nothing to plot")
    figure = require("matplotlib.figure", "plots").Figure(figsize=(5.2 * len(sheet.panels), 3.8), layout="constrained")
    groups: dict[Any, list[dict[str, Any]]] = {}
    for row in sheet.rows:
        groups.setdefault(row.get(sheet.series), []).append(row)
    for axes, columns in zip(figure.subplots(1, len(sheet.panels), squeeze=False)[0], sheet.panels, strict=True):
        for name, rows in groups.items():
            for column in columns:
                x = [row[sheet.x] for row in rows]
                y, low, high = np.array([[row.get(column + end) for row in rows] for end in _BAND], dtype=float)
                label = " ".join(str(part) for part in (name, column if len(columns) > 1 else None) if part is not None)
                (line,) = axes.plot(x, y, marker="o" if len(x) < 30 else None, markersize=4, label=label)
                axes.fill_between(x, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
        axes.set_xscale("log" if sheet.log_x else "linear")
        if sheet.log_y or columns[0] in ("delay", "own_delay", "sigma1"):
            axes.set_yscale("symlog" if columns[0].endswith("delay") and axes.dataLim.ymin <= 0 else "log")
        axes.set(xlabel=_LABELS.get(sheet.x, sheet.x), ylabel=", ".join(_LABELS.get(c, c) for c in columns))
        axes.grid(alpha=0.3)
    if sheet.series:
        figure.axes[-1].legend(fontsize=8, title="t" if sheet.series == "t" else None)
    figure.suptitle(sheet.title)
    try:
        figure.savefig(path, dpi=100)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
