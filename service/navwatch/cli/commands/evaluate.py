import json
from pathlib import Path

import click

from navwatch.cli import common, sheets
from navwatch.cli.overwriting import protect_other_kinds
from navwatch.errors import require
from navwatch.report import plots
from navwatch.studies.evaluation import Evaluation


@click.command(context_settings={"show_default": True})
@click.option("--seed", type=click.IntRange(0, 999), default=0)
@click.option("--runs", type=click.IntRange(1, 100_000), default=100, help="For each size of fault.")
@click.option("--hours", type=sheets.Number(1, 1e6), default=1000.0, help="Healthy hours, for false alarms.")
@click.option("--budget", type=sheets.Number(1e-12), default=1e-3, help="False alarms an hour.")
@click.option("--loose-budget", type=sheets.Number(1e-12), default=1.0, help="A second one, large enough to measure.")
@click.option(
    "--plots", "folder", type=click.Path(file_okay=False, path_type=Path), help="Draw plots into this folder."
)
@common.as_json
def command(
    seed: int, runs: int, hours: float, budget: float, loose_budget: float, folder: Path | None, as_json: bool
) -> None:
    """Measure false alarms, detection probability and delay, beside four simpler monitors and a matched filter."""
    if folder:
        require("matplotlib", "plots")
        folder.mkdir(parents=True, exist_ok=True)
    with common.progress("evaluating") as progress:
        results = Evaluation(seed, runs, hours, budget, loose_budget, progress).sheets()
    if as_json:
        click.echo(json.dumps({name: {"rows": sheet.rows, "notes": sheet.notes} for name, sheet in results.items()}))
    for name, sheet in results.items():
        if not as_json:
            sheets.print_table(sheet)
            click.echo()
        if folder and sheet.panels:
            protect_other_kinds(folder / f"{name}.png", "picture")
            plots.draw(sheet, folder / f"{name}.png")
