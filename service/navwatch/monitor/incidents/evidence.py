"""Evidence from one filter, which needs none of its matrices. All are heuristics, on what is near the onset."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from navwatch.monitor.alarms import drift_clearing
from navwatch.monitor.alarms.book import began
from navwatch.monitor.glr.history import SAMPLES_PER_DIFFERENCE
from navwatch.monitor.glr.response import MAX_ROUGHNESS
from navwatch.monitor.node_runtime import NodeRuntime
from navwatch.monitor.subjects.jumps import is_recent
from navwatch.monitor.subjects.raw_differences import change
from navwatch.monitor.subjects.source import learnt_scale
from navwatch.monitor.thresholds import scatter
from navwatch_protocol.messages import Alarm

MAX_CAUSE_DELAY = 3.0  # after the first alarm: s for a flag, samples for a jump. A later one may be an effect
MIN_ROUGHNESS_FACTOR = 2.0  # a noisy channel has this many times its healthy roughness
MIN_ROUGHNESS_FIT = 25.0  # sigmas squared; how sure that rise must be


class Evidence(NamedTuple):
    subject: str
    accuses: bool  # False if it shows the subject to be sound
    reason: str  # a clause for the incident's message


def gather(runtime: NodeRuntime, alarms: Sequence[Alarm], opened: float) -> Iterator[Evidence]:
    """Flags, jumps, raw readings and noise. `alarms` are the node's, and `opened` is when the incident opened."""
    onset = min(began(alarm) for alarm in alarms)
    for name, subject in runtime.subjects.items():
        flag = subject.outside.flagged
        if name in runtime.sensors and not any(alarm.subject == name for alarm in alarms):
            continue  # A filter that a bad aid has thrown may well flag its accelerometer.
        timely = onset - MAX_CAUSE_DELAY <= flag.last_on and flag.began <= opened + MAX_CAUSE_DELAY
        if flag.flagged.max_ratio > 1 and timely:
            yield Evidence(name, True, f"the vehicle itself flagged {name}")
    for name in runtime.sources:
        if _jumped(runtime, name, onset, opened):
            yield Evidence(name, True, f"{name} jumped, and a drift cannot make innovations jump")
    for alarm in alarms:
        if alarm.subject in runtime.sensors:
            yield from _raw_readings(runtime, alarm)
    if any(alarm.kind == "innovation" and (alarm.since or 0.0) <= opened for alarm in alarms):
        for name in runtime.sources:
            if is_noisy(runtime, name, onset):
                yield Evidence(name, True, f"the innovations of {name} are rough, where a drift leaves them smooth")


def _healthy_mean(runtime: NodeRuntime, name: str, row: int) -> np.ndarray:
    """Each channel's mean of a row of its scatter."""
    source = runtime.sources[name]
    return np.array([scatter.mean(source.learner.scatter, row, 0, i) for i in range(source.state.s)])


def _jumped(runtime: NodeRuntime, name: str, onset: float, opened: float) -> bool:
    """Whether the innovations jumped near the onset. A jump over a window before it counts only if it has lasted."""
    jump, source = runtime.sources[name].jump, runtime.sources[name].state
    if not (is_recent(jump, source, onset) and jump.t <= opened + MAX_CAUSE_DELAY * source.timing.interval):
        return False
    if onset - jump.t <= source.window * source.timing.interval:
        return True
    rows = source.ring.rows()
    since = source.ring.nis[rows[source.ring.t[rows] >= jump.t]]
    return bool(since.size and np.median(since) > 4 * _healthy_mean(runtime, name, scatter.VARIANCE).sum())


def is_noisy(runtime: NodeRuntime, name: str, onset: float) -> bool:
    """Whether a channel has become far rougher since the onset, and roughness is over a quarter of its mean square.

    For n effective samples with f times the healthy roughness, twice the log likelihood ratio is n (f - 1 - ln f).
    """
    source = runtime.sources[name].state
    rows = source.ring.rows()
    z = source.ring.z[rows[source.ring.t[rows] >= onset - source.timing.interval]]
    if len(z) < 3:
        return False
    allowed = min(source.scale2 * learnt_scale(source), 1.0)  # Noise that its thresholds allow is no evidence.
    healthy = np.maximum(_healthy_mean(runtime, name, scatter.ALLAN), allowed)
    rough = np.minimum(np.diff(z, axis=0) ** 2 / 2, MAX_ROUGHNESS * healthy).mean(axis=0)
    factor = np.maximum(rough / healthy, 1.0)
    sure = SAMPLES_PER_DIFFERENCE * (len(z) - 1) * (factor - 1 - np.log(factor)) > MIN_ROUGHNESS_FIT
    return bool((sure & (factor > MIN_ROUGHNESS_FACTOR) & (rough > 0.25 * (z * z).mean(axis=0))).any())


def _raw_readings(runtime: NodeRuntime, alarm: Alarm) -> Iterator[Evidence]:
    """Accuse a sensor whose raw reading moved by over half as much as its estimate. Clear one that surely did not."""
    name, watched = alarm.subject, runtime.sensors[alarm.subject]
    sensor = watched.state
    if watched.clearing.kind != drift_clearing.KEPT or not watched.differences.count:
        return
    held = sensor.held.reference
    w = (sensor.x - held.mean)[: sensor.n]
    axis = int(np.argmax(np.abs(w) / np.sqrt(sensor.P1.diagonal()[: sensor.n])))
    after = min((sensor.held.onset + sensor.t) / 2, sensor.t - 4)
    if (seen := change(watched.differences, axis, held.born, after, sensor.t)) is None:
        return
    moved, along = abs(w[axis]), seen.size * np.sign(w[axis])
    if along + 3 * seen.sigma < 0.5 * moved:
        yield Evidence(name, False, f"the raw reading of {name} has not moved with its estimate, against another's")
    elif along > max(0.5 * moved, 5 * seen.sigma):
        size = runtime.display(name).say(seen.size, "+")
        yield Evidence(name, True, f"the raw reading of {name} has moved by {size} against another's")


def fails_alone(runtime: NodeRuntime, alarm: Alarm) -> bool:
    """Whether a source's alarm has a sign that no other part's fault would give it: a second fault, perhaps."""
    if alarm.subject not in runtime.sources:
        return False
    source = runtime.sources[alarm.subject]
    jumped = _jumped(runtime, alarm.subject, began(alarm), alarm.since or 0.0)
    return jumped or source.outside.flagged.flagged.run > 0 or is_noisy(runtime, alarm.subject, began(alarm))
