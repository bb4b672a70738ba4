"""Showing a sheet: as a table, JSON or CSV, and as a plot."""

import csv
import functools
import json
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from rich import box
from rich.table import Table

from navwatch.report import plots
from navwatch.report.sheet import Sheet

from . import common
from .overwriting import protect_other_kinds


class Number(click.FloatRange):
    """A finite number in a range. click's own lets NaN and infinity through."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number = float(super().convert(value, param, ctx))
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number", param, ctx)
        return number

    def _describe_range(self) -> str:
        return "" if self.min is None and self.max is None else super()._describe_range()


class ListOf(click.ParamType[list[Any]]):
    name = "a,b,..."

    def __init__(self, item: click.ParamType[Any]) -> None:
        self._item = item

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> list[Any]:
        if isinstance(value, list):
            return value
        return [self._item.convert(part.strip(), param, ctx) for part in value.split(",")]


POSITIVE = Number(0, min_open=True)
PROBABILITY = Number(1e-20, 0.5)


def _cell(value: Any) -> str:
    return "-" if value is None else f"{value:.5g}" if isinstance(value, float) else str(value)


def rows(sheet: Sheet) -> list[dict[str, Any]]:
    return [{key: value for key, value in row.items() if key != "line"} for row in sheet.rows]


def _with_intervals(row: dict[str, Any]) -> dict[str, str]:
    """A row's cells as text, with each pair of `_low` and `_high` columns folded into the one that they bound."""
    cells = {key: _cell(value) for key, value in row.items()}
    for key in row:
        if f"{key}_low" in row:
            del cells[f"{key}_low"], cells[f"{key}_high"]
            low, high = (
                "-" if end is None else f"{end:.3g}" if abs(end) < 100 else f"{end:.0f}"
                for end in (row[f"{key}_low"], row[f"{key}_high"])
            )
            cells[key] += "" if row[key] is None else f" ({low} to {high})"
    return cells


def print_table(sheet: Sheet) -> None:
    console, shown = common.console(), list(map(_with_intervals, rows(sheet)))
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for key in shown[0]:
        table.add_column(key, overflow="fold")
    for row in shown:
        table.add_row(*row.values())
    console.print(sheet.title, style="bold")
    console.print(table)
    for note in sheet.notes:
        console.print(note)


def shown(function: Callable[..., Sheet]) -> Callable[..., None]:
    """Give a command that returns a sheet its output options."""

    @common.as_json
    @click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
    @click.option("--plot", type=common.FILE, help="Draw a plot to this PNG, SVG or PDF file.")
    @functools.wraps(function)
    def command(as_json: bool, as_csv: bool, plot: Path | None, **options: Any) -> None:
        if as_json and as_csv:
            raise click.UsageError("choose --json or --csv, not both")
        protect_other_kinds(plot and (plot if plot.suffix else plot.with_suffix(".png")), "picture")
        sheet = function(**options)
        if plot:
            plots.draw(sheet, plot)
        if as_json:
            click.echo(json.dumps({"title": sheet.title, "rows": rows(sheet), "notes": sheet.notes}))
        elif as_csv:
            writer = csv.DictWriter(sys.stdout, list(rows(sheet)[0]), lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows(sheet))
        else:
            print_table(sheet)

    return command
