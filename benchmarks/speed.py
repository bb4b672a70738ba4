"""The speed targets, each a ratio within one run: `make bench`, or `make bench ARGS="monitor fleet"` for parts."""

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
from navwatch.monitor.planning.warmup import warm_up
from navwatch.recordings.reading import Reading
from navwatch.studies.replay import Replay
from navwatch_protocol import codec
from tests.servers import NAVWATCH, Service
from tests.shared_files import SHARED
from tests.streams import write_recording

from . import commands, faults, inertial, load, service
from .baseline import PlainMonitor

EPOCHS = 5000


def per_epoch(*runs):
    """For each (setup, run), the median of seven timings. They take turns, since the machine's speed wanders."""
    times = []
    for setup, run in runs * 7:
        subject, start = setup(), time.perf_counter()
        run(subject)
        times.append((time.perf_counter() - start) / EPOCHS)
    return np.median(np.reshape(times, (7, -1)), axis=0)


def shown(seconds):
    scale, unit = (1e6, "µs") if seconds < 1e-3 else (1e3, "ms") if seconds < 1 else (1, "s")
    return f"{seconds * scale:.3g} {unit}"


def against(target, met):
    return target + ("" if met else ": MISSED")


def row(measure, ours, baseline, *, faster=None, at_most=None):
    if faster:
        ratio, target = f"{baseline / ours:.0f} times faster", against(f"{faster}", baseline / ours >= faster)
    else:
        ratio, target = f"{ours / baseline:.2f}", against(f"{at_most}", ours / baseline <= at_most) if at_most else ""
    return measure, shown(ours), shown(baseline), ratio, target


def fed(model, messages):
    """A setup and a run, for a node that is sent these."""
    rules = Rules()
    plan = rules.plan("n", model)

    def setup():
        made = Fleet(rules)
        made.node("n")
        made.install("n", model, plan)
        return made

    def run(fleet):
        for message in messages:
            fleet.receive("n", "epoch", message)
        assert (fleet.nodes["n"].epochs, fleet.nodes["n"].rejected, fleet.nodes["n"].seq) == (EPOCHS, 0, 0)

    return setup, run


def batched(stream):
    return [codec.encode_batch(stream[k : k + 100]) for k in range(0, len(stream), 100)]


def monitor(_):
    stream, plan = load.epochs(EPOCHS), Rules().plan("n", load.MODEL)
    plain, single, batches = per_epoch(
        (lambda: PlainMonitor(plan), lambda subject: [subject.step(epoch) for epoch in stream]),
        fed(load.MODEL, stream),
        fed(load.MODEL, batched(stream)),
    )
    yield row("Monitor, one decoded epoch a call", single, plain, faster=30)
    yield row("Monitor, batches of 100, unpacking included", batches, plain, faster=120)


def matrices(_):
    times = per_epoch(*(fed(inertial.MODEL, batched(inertial.epochs(EPOCHS, sent))) for sent in (True, False)))
    yield row("A 15-state node that sends its matrices, batched", *times, at_most=4)


def replay(folder):
    path = write_recording(folder / "run.jsonl", load.epochs(EPOCHS), load.MODEL)
    system, rng = load.SYSTEM, np.random.default_rng(0)

    def filterpy(kf):
        kf.F, kf.Q, kf.H, kf.R, truth = system.phi, system.Q, system.H, system.R, np.zeros(9)
        for _ in range(EPOCHS):
            truth = system.phi @ truth + 1e-3 * rng.standard_normal(9)
            kf.predict()
            kf.update(system.H @ truth + rng.standard_normal(9))

    rules = Rules()
    _kept = rules.plan("n", load.MODEL)
    times = per_epoch(
        (lambda: Replay(rules), lambda run: run.feed(recordings.read(Reading(path)))),
        (lambda: KalmanFilter(dim_x=9, dim_z=9), filterpy),
    )
    yield row("Replay of JSON Lines, per epoch", *times, at_most=0.45)


def logs(_):
    """Each ratio is the median over the logs, and the times are those of that log."""
    paths = sorted(SHARED.glob("flights/px4-1.*.ulg"))
    if not paths:
        yield "Replay of PX4 logs", "not measured: no logs"
        return
    pairs = sorted((commands.replay_and_reading(path) for path in paths), key=lambda pair: pair[0] / pair[1])
    yield row("Replay of one PX4 log, whole process", *pairs[len(pairs) // 2], at_most=6)
    ones, readings = np.transpose(pairs)
    cpu, wall = commands.cost([*NAVWATCH, "replay", *paths * 3])
    yield row("Each further log in one command", (cpu - ones.mean()) / (3 * len(paths) - 1), readings.mean(), at_most=3)
    yield "Cores used on many logs", f"{cpu / wall:.1f}"


def messages(folder):
    most = service.saturation(folder / "saturation")
    pair = (Service, service.Bare)
    cpu = [service.cpu_per_message(folder / f"cpu-{k}", kind, most / 2) for k, kind in enumerate(pair * 3)]
    delays = [service.alarm_latencies(folder / f"latency-{k}", kind, most / 2) for k, kind in enumerate(pair * 3)]
    delays = [np.concatenate(delays[k::2]) for k in range(2)]
    yield row("Service CPU per JSON message", np.median(cpu[::2]), np.median(cpu[1::2]), at_most=1.15)
    yield row("Deciding epoch to alarm, median, at half load", *map(np.median, delays), at_most=1.7)
    yield row("The same, p99", *(np.quantile(d, 0.99) for d in delays))
    yield "JSON messages a second at full load", f"{most:.0f}"
    share = faults.flood(folder / "flood", 5 * most, 30)["share of the quiet node's epochs evaluated"]
    yield "A quiet node's epochs evaluated, beside a flood", f"{share:.1%}", "", "", against("99%", share >= 0.99)


def fleet(folder):
    one, ten, thousand = (
        service.fleet(folder / f"{nodes}", nodes, rate) for nodes, rate in ((1, 100), (10, 100_000), (1000, 100_000))
    )
    yield row("CPU per epoch, 1,000 nodes against 10", thousand["cpu per epoch"], ten["cpu per epoch"], at_most=1.8)
    yield "Share of a core, 1,000 nodes at 100 Hz", f"{thousand['core']:.0%}"
    # Memory is taken at a low rate, so that it is the nodes' own and holds no backlog.
    unhurried = service.fleet(folder / "unhurried", 1000, 20_000)
    first, further = one["memory"] / 1e6, (unhurried["memory"] - one["memory"]) / 999e3
    yield "Memory with one node", f"{first:.0f} MB", "", "", against("250 MB", first <= 250)
    yield "Memory for each further node", f"{further:.0f} kB", "", "", against("120 kB", further <= 120)
    rates = range(125_000, 400_000, 25_000) if thousand["lossless"] else (80_000, 60_000, 40_000, 20_000)
    best = 100_000 if thousand["lossless"] else 0
    for rate in rates:
        lossless = service.fleet(folder / f"rate-{rate}", 1000, rate)["lossless"]
        best = rate if lossless else best
        if lossless != thousand["lossless"]:
            break
    yield "Highest lossless rate, 1,000 nodes", f"{best:,} epochs/s", "", "", against("100,000", best >= 100_000)


def start(folder):
    full, empty = service.restarts(folder / "restart")
    yield row("Restart to ready, 1,000 nodes of 50 models", full, empty, at_most=3)
    first = service.first_start(folder / "first")
    yield "First start, to ready", shown(first), "", "", against("22 s", first <= 22)


if __name__ == "__main__":
    warm_up()
    table = Table("Measure", "navwatch", "Baseline", "Ratio", "Target", box=box.MARKDOWN)
    for part in (monitor, matrices, replay, logs, messages, fleet, start):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            print(f"measuring: {part.__name__}", file=sys.stderr, flush=True)
            with tempfile.TemporaryDirectory() as scratch:
                for cells in part(Path(scratch)):
                    table.add_row(*cells)
    Console(width=160).print(table)
