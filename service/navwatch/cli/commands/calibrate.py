import dataclasses
import functools
import json
import math
import textwrap
from collections.abc import Iterator
from pathlib import Path

import click
import tomli_w

from navwatch import recordings, settings
from navwatch.cli import common, sheets
from navwatch.cli.overwriting import protect_inputs
from navwatch.errors import InputError
from navwatch.recordings.reading import Message, Reading
from navwatch.report.sheet import Sheet
from navwatch.studies.calibration import Calibration, calibrate


@click.command()
@click.argument("files", nargs=-1, required=True, type=common.INPUT)
@click.option("--output", "-o", type=common.FILE, default="calibration.toml", show_default=True)
@click.option("--force", is_flag=True, help="Overwrite the output if it exists.")
@click.option("--budget", type=sheets.Number(1e-12), help="False alarms an hour. By default, that of the settings.")
@common.config
@common.mapping
@common.prefix
@common.as_json
def command(
    files: tuple[Path, ...],
    output: Path,
    force: bool,
    budget: float | None,
    config: tuple[Path, ...],
    mapping: Path | None,
    prefix: str | None,
    as_json: bool,
) -> None:
    """Fit each sensor's and source's scale to the healthy runs in FILES, and write a settings file.

    Use the result with --config, after any other settings file.
    """
    protect_inputs(output, *files, *config, mapping)
    if output.exists() and not force:
        raise InputError(f"{output} exists; choose another --output, or give --force")
    loaded = settings.load(config, {"detection.false_alarms_per_hour": budget})
    warnings: dict[str, None] = {}

    def warn(warning: str) -> None:
        warnings.setdefault(warning)

    def messages(run: Reading) -> Iterator[Message]:
        with common.progress(Path(run.name).name) as progress:
            yield from recordings.read(dataclasses.replace(run, warn=warn, progress=progress))

    with recordings.gather(files, mapping, prefix, warn) as runs:
        protect_inputs(output, *(part.path for run in runs for part in run.parts or [run]))
        result = calibrate([functools.partial(messages, run) for run in runs], loaded.rules)
    if not result.nodes():
        raise InputError("nothing could be calibrated: the runs have no innovation variances and no observable sensor")
    result.warnings[:0] = warnings
    detection = {"detection": {"false_alarms_per_hour": budget}} if budget else {}
    output.write_text(_heading(result, files) + tomli_w.dumps(detection | {"nodes": result.nodes()}), encoding="utf-8")
    rows = [dataclasses.asdict(e) | {"rms": None if math.isnan(e.rms) else e.rms} for e in result.fits]
    if as_json:
        click.echo(json.dumps({"evidence": rows, "hours": result.hours, "warnings": result.warnings}))
        return
    remarks = [f"{e.node}/{e.subject}: {e.remark}." for e in result.fits if e.remark]
    shown = [{key: value for key, value in row.items() if key not in ("group", "remark", "levels")} for row in rows]
    legend = "rms is in the filter's own sigmas; peak is the highest ratio that the runs sustain with the new scale."
    sheets.print_table(Sheet("Evidence", shown, [legend, *remarks, *result.warnings, f"Wrote {output}."]))


def _heading(result: Calibration, files: tuple[Path, ...]) -> str:
    paragraphs = [f"Written by navwatch calibrate from {', '.join(path.name for path in files)}.", *result.warnings]
    return "".join(f"# {line}\n" for text in paragraphs for line in textwrap.wrap(common.printable(text), 110)) + "\n"
