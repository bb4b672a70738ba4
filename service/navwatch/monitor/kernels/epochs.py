"""The entry point: run a frame's epochs until one of them needs Python."""

import math

from navwatch.stats.jit import Array, entry, kernel

from . import records as r
from .fields import index_frame, seek
from .records import Record, Records
from .sensors import step_sensor
from .sources import step_source
from .verdicts import count_quiet, feed, usual_interval

DONE, ODD_TIME, ATTENTION, OUTCOMES = range(4)

JUMP = 2.5
"""An epoch more than this many periods ahead may have a corrupt time. Three behind it would pass for a restart."""


@kernel
def _scalar(data: Array, field: Record) -> float:
    return data[field.at] if field.at >= 0 else math.nan


@kernel
def _follow_clock(node: Record, data: Array, fields: Records, t: float) -> bool:
    """Advance the node's time and count gaps in seq. Returns whether seq shows that nothing was lost."""
    seq, boot = _scalar(data, fields[r.F_SEQ]), _scalar(data, fields[r.F_BOOT])
    missing = seq - node.seq - 1 if boot == node.boot or math.isnan(boot) else math.nan
    if node.epochs:
        elapsed = t - node.t
        if missing > 0:  # A corrupt seq cannot claim more epochs than there was time for.
            shortest = min(node.least_period, node.period) if node.period > 0 else node.least_period
            node.lost += int(min(missing, 2 * elapsed / shortest, 1e12))
        node.period = usual_interval(node.period, elapsed)
    node.t, node.seq, node.boot = t, seq, boot
    node.epochs += 1
    node.doubted = node.doubted and node.admitted
    node.admitted = node.refused_run = 0
    return bool(missing == 0)


@kernel
def _tally(node: Record, subjects: Records) -> bool:
    """Count this epoch's faults and let the data alarm clear. Returns whether Python has anything to report."""
    data_subject = subjects[len(subjects) - 1]
    events, still_bad = False, False
    node.faults = 0
    for i in range(len(subjects) - 1):
        subject = subjects[i]
        if subject.fault != r.SOUND:
            subject.bad_run += 1
            node.faults += 1
        still_bad = still_bad or subject.bad_run >= node.confirm
        events = events or subject.event != 0
    live = feed(data_subject, node.t)
    if node.faults or still_bad:
        data_subject.quiet = -1.0
    elif data_subject.active:
        count_quiet(node, data_subject, live)
    return bool(events or node.faults > 0 or data_subject.event != 0)


@entry
def advance(
    data: Array,
    first: int,
    nodes: Records,
    subjects: Records,
    tests: Records,
    pool: Array,
    const: Array,
    fields: Records,
    work: Array,
) -> int:
    """Returns k * OUTCOMES + outcome. At ODD_TIME epoch k has not been run; at ATTENTION it has."""
    node = nodes[0]
    index_frame(data, fields)
    for k in range(first, int(data[0])):
        seek(data, fields, k)
        t = _scalar(data, fields[r.F_T])
        regular = node.epochs > 0 and 0 < t - node.t <= JUMP * max(node.period, node.least_period)
        if not (regular or node.admitted):
            return k * OUTCOMES + ODD_TIME
        unbroken = _follow_clock(node, data, fields, t)
        reset = declared = bool(node.restart) or _scalar(data, fields[r.F_RESET]) > 0
        node.restart = 0
        for i in range(node.sensors):
            if declared:
                subjects[i].restart = 1
            if step_sensor(node, subjects[i], tests, data, fields, const, pool, work, unbroken):
                reset = True
        for i in range(node.sensors, node.sensors + node.sources):
            step_source(node, subjects[i], tests, data, fields, const, pool, work)
        node.resets += reset
        if _tally(node, subjects) or node.single:
            return k * OUTCOMES + ATTENTION
    return DONE
