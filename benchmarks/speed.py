"""The speed targets, each a ratio within one run: `make bench`, or `make bench ARGS="monitor fleet"` for parts."""

import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from filterpy.kalman import KalmanFilter
from rich import box
from rich.console import Console
from rich.table import Table

from navwatch import recordings
from navwatch.monitor.fleet import Fleet
from navwatch.monitor.planning.rules import Rules
from navwatch.monitor.warmup import warm_up
from navwatch.recordings.reading import Reading
from navwatch.studies.replay import Replay
from navwatch_protocol import codec
from tests.servers import Service
from tests.streams import write_recording

from . import load, service
from .baseline import PlainMonitor

EPOCHS = 5000


def per_epoch(run, setup=lambda: None):
    """The median of five timings."""
    times = []
    for _ in range(5):
        subject, start = setup(), time.perf_counter()
        run(subject)
        times.append((time.perf_counter() - start) / EPOCHS)
    return statistics.median(times)


def us(seconds):
    return f"{seconds * 1e6:.3g} µs" if seconds < 1e-3 else f"{seconds * 1e3:.3g} ms"


def row(measure, ours, baseline, *, faster=None, at_most=None):
    if faster:
        ratio, target, met = f"{baseline / ours:.0f} times faster", f"{faster} times faster", baseline / ours >= faster
    else:
        ratio, target, met = f"{ours / baseline:.2f}", f"at most {at_most}", ours / baseline <= at_most
    return measure, us(ours), us(baseline), ratio, target + ("" if met else ": MISSED")


def monitor(_):
    stream, rules = load.epochs(EPOCHS), Rules()
    plan = rules.plan("n", load.MODEL)
    batches = [codec.encode_batch(stream[k : k + 100]) for k in range(0, EPOCHS, 100)]

    def fleet():
        made = Fleet(rules)
        made.receive("n", "model", load.MODEL)
        return made

    plain = per_epoch(lambda subject: [subject.step(epoch) for epoch in stream], lambda: PlainMonitor(plan))
    single = per_epoch(lambda subject: [subject.receive("n", "epoch", epoch) for epoch in stream], fleet)
    batched = per_epoch(lambda subject: [subject.receive("n", "epoch", batch) for batch in batches], fleet)
    yield row("Monitor, one decoded epoch a call", single, plain, faster=20)
    yield row("Monitor, batches of 100, unpacking included", batched, plain, faster=100)


def replay(folder):
    path, system, rng = (
        write_recording(folder / "run.jsonl", load.epochs(EPOCHS), load.MODEL),
        load.SYSTEM,
        np.random.default_rng(0),
    )

    def filterpy(_):
        kf, truth = KalmanFilter(dim_x=9, dim_z=9), np.zeros(9)
        kf.F, kf.Q, kf.H, kf.R = system.phi, system.Q, system.H, system.R
        for _ in range(EPOCHS):
            truth = system.phi @ truth + 1e-3 * rng.standard_normal(9)
            kf.predict()
            kf.update(system.H @ truth + rng.standard_normal(9))

    ours = per_epoch(lambda _: Replay().feed(recordings.read(Reading(path))))
    yield row("Replay of JSON Lines, per epoch, against FilterPy", ours, per_epoch(filterpy), at_most=0.5)


def messages(folder):
    most = service.saturation(folder / "saturation")
    pair = (Service, service.Bare)
    cpu = [service.cpu_per_message(folder / f"cpu-{kind.__name__}", kind, most / 2) for kind in pair]
    delays = [service.alarm_latencies(folder / f"latency-{kind.__name__}", kind, most / 2) for kind in pair]
    yield row("Service CPU per JSON message, at half load", *cpu, at_most=1.5)
    yield row("Deciding epoch to alarm, p99, at half load", *(np.quantile(d, 0.99) for d in delays), at_most=3)
    yield "The same, median", *(us(np.median(d)) for d in delays)
    yield "JSON messages a second at full load", f"{most:.0f}"


def fleet(folder):
    one, ten, busy_ten, thousand, unhurried = (
        service.fleet(folder / f"{nodes}-{rate}", nodes, rate)
        for nodes, rate in ((1, 100), (10, 1000), (10, 100_000), (1000, 100_000), (1000, 20_000))
    )
    cost = thousand["cpu per epoch"]
    yield row("CPU per epoch, 1,000 nodes against 10, each at 100 Hz", cost, ten["cpu per epoch"], at_most=1.3)
    yield row("The same, with the 10 nodes sending as much as the 1,000", cost, busy_ten["cpu per epoch"], at_most=1.3)
    # Memory is taken at a low rate, so that it is the nodes' own and holds no backlog.
    first, further = one["memory"] / 1e6, (unhurried["memory"] - one["memory"]) / 999e3
    yield "Memory with one node", f"{first:.0f} MB", "", "", "250 MB" + ("" if first <= 250 else ": MISSED")
    yield "Memory for each further node", f"{further:.0f} kB", "", "", "100 kB" + ("" if further <= 100 else ": MISSED")
    yield "Share of a core, 1,000 nodes at 100 Hz", f"{thousand['core']:.0%}"
    rates = range(125_000, 400_000, 25_000) if thousand["lossless"] else (80_000, 60_000, 40_000, 20_000)
    best = 100_000 if thousand["lossless"] else 0
    for rate in rates:
        lossless = service.fleet(folder / f"rate-{rate}", 1000, rate)["lossless"]
        best = rate if lossless else best
        if lossless != thousand["lossless"]:
            break
    target = "100,000" + ("" if thousand["lossless"] else ": MISSED")
    yield "Highest lossless rate, 1,000 nodes", f"{best:,} epochs/s", "", "", target


def start(folder):
    cold, warm = service.time_to_ready(folder)
    yield "Time to ready, cold", f"{cold:.1f} s"
    yield "Time to ready, warm", f"{warm:.1f} s"


if __name__ == "__main__":
    warm_up()
    table = Table("Measure", "navwatch", "Baseline", "Ratio", "Target", box=box.MARKDOWN)
    for part in (monitor, replay, messages, fleet, start):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            print(f"measuring: {part.__name__}", file=sys.stderr, flush=True)
            with tempfile.TemporaryDirectory() as scratch:
                for cells in part(Path(scratch)):
                    table.add_row(*cells)
    Console(width=160).print(table)
