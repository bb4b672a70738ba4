from pathlib import Path
from typing import get_args

import click

from navwatch.cli import common
from navwatch.cli.overwriting import protect_other_kinds
from navwatch.cli.sheets import POSITIVE, Number
from navwatch.recordings import jsonl
from navwatch.recordings.reading import Message
from navwatch.sim import SCENARIOS
from navwatch.sim.scenario import Fault, FaultKind

MAX_EPOCHS = 2_000_000  # in one run, which is held in memory


@click.command(context_settings={"show_default": True})
@click.argument("scenario", type=click.Choice(list(SCENARIOS)))
@click.option("--fault", type=click.Choice(get_args(FaultKind)), default="none")
@click.option("--part", help="On the ship: gyro_x, gyro_y, gyro_z, log_n, log_e or esgm.")
@click.option("--size", type=Number(), help="By default, a size that is caught but not at once.")
@click.option("--onset", type=Number(0), help="Seconds. By default, half the duration.")
@click.option("--duration", type=POSITIVE, help="Seconds. By default 8 hours at sea, and a minute in the air.")
@click.option("--seed", type=click.IntRange(0), default=0)
@click.option("--output", "-o", type=click.Path(dir_okay=False, allow_dash=True), default="-")
def command(
    scenario: str,
    fault: FaultKind,
    part: str | None,
    size: float | None,
    onset: float | None,
    duration: float | None,
    seed: int,
    output: str,
) -> None:
    """Write a recording of a simulated vehicle.

    \b
    Sizes     ship (gyro_x; speed log)   aircraft (pitch-rate gyro)
    step      deg/h                      deg/s
    ramp      deg/h each hour            deg/s each second
    noise     factor on the noise's standard deviation
    outliers  sigmas, in one sample of a hundred

    A step in one of the ship's aids is in sigmas of its noise, and a ramp in sigmas each hour.
    """
    chosen = SCENARIOS[scenario]
    duration = duration or chosen.duration
    if duration / chosen.dt > MAX_EPOCHS:
        raise click.UsageError(f"--duration can be at most {MAX_EPOCHS * chosen.dt:g} s for this scenario")
    if part and not (part in chosen.parts and fault in ("step", "ramp")):
        parts = f"one of {', '.join(chosen.parts)}" if chosen.parts else "none in this scenario"
        raise click.UsageError(f"--part is for a step or a ramp, and is {parts}")
    size = 5.0 if size is None and part and not part.startswith("gyro") else size
    size = chosen.sizes.get(fault, 0.0) if size is None else size
    protect_other_kinds(None if output == "-" else Path(output), "recording")
    with click.open_file(output, "wb", lazy=True) as file, common.progress("simulating") as progress:
        (run,) = chosen.runs(duration, Fault(fault, size, duration / 2 if onset is None else onset, part), [seed])
        file.write(jsonl.line(Message(chosen.node, "model", chosen.model)))
        for seq, epoch in enumerate(run.epochs(), 1):
            file.write(jsonl.line(Message(chosen.node, "epoch", epoch | {"seq": seq})))
            if not seq % 1000:
                progress(seq / len(run.t))
