"""A table that is split over several files: which files belong together, and their rows joined on time."""

import dataclasses
import heapq
import itertools
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from navwatch.errors import InputError
from navwatch.recordings.reading import Reading

from . import mapping
from .mapping import TableMapping, file_and_column
from .rows import Sample, Table

_TIME_TOLERANCE = 1e-6  # s; two files may print one time to different numbers of digits


def _layout(reading: Reading) -> TableMapping:
    assert reading.mapping
    return mapping.load(reading.mapping)


def columns_in(reading: Reading) -> set[str]:
    """The mapping's columns that a file has, whichever file of a run the mapping expects them in."""
    layout = _layout(reading)
    try:
        return set(Table(reading, layout, {column: file_and_column(column)[1] for column in layout.columns()}).held())
    except InputError:
        return set()


def groups(tables: list[Reading]) -> list[list[Reading]]:
    """The files to join. One that has all of the mapping's columns is a run by itself."""
    if len(tables) < 2:
        return []
    columns = _layout(tables[0]).columns()
    if any(file_and_column(column)[0] for column in columns):
        return [tables]
    parts = [table for table in tables if 0 < len(columns_in(table)) < len(columns)]
    return [parts] if len({frozenset(columns_in(part)) for part in parts}) > 1 else []


def as_one(parts: list[Reading]) -> Reading:
    damage = tuple(dict.fromkeys(warning for part in parts for warning in part.damage))
    return dataclasses.replace(parts[0], name=" + ".join(p.name for p in parts), parts=tuple(parts), damage=damage)


def samples(reading: Reading, layout: TableMapping) -> Iterator[Sample | str]:
    """The rows of a run's files, joined on time. A subject has values where all of its files have a row."""
    columns = list(map(file_and_column, layout.columns()))
    if (named := max(file or 0 for file, _ in columns)) and named != len(reading.parts):
        raise reading.refuse(f"the mapping joins {named} files, so give that many, in its order")
    streams, owners = [], dict[str, Table]()
    for number, part in enumerate(reading.parts, 1):
        part = dataclasses.replace(part, warn=reading.warn, progress=reading.progress)
        sought = {c: name for c, (file, name) in zip(layout.columns(), columns, strict=True) if file in (None, number)}
        table = Table(part, layout, sought)
        own = [column for column in sought if file_and_column(column)[0] or column in table.held()]
        for column in own:
            if owners.setdefault(column, table) is not table:
                raise reading.refuse(
                    f"cannot join them, since more than one has a column {column!r}; give the files of one run at a "
                    f'time, or say which file is meant, as in "{number}:{column}"'
                )
        streams.append(_in_order(table.samples(own), part.name, number))
    if missing := [column for column in layout.columns() if column not in owners]:
        raise reading.refuse(f"none of them has a column {missing[0]!r}")
    return _joined(reading, layout, heapq.merge(*streams, key=lambda row: (row.restarts, row.t)))


class _Row(NamedTuple):
    restarts: int  # how often the file's clock has restarted
    t: float  # s
    file: int  # its number, from 1
    sample: Sample | str  # or why the row cannot be read


def _in_order(samples: Iterator[Sample | str], name: str, file: int) -> Iterator[_Row]:
    """One file's rows in order. A lone time out of order is damage; one that stays back is a restart of the clock."""
    restarts, last, held = 0, -float("inf"), None
    for following in itertools.chain(samples, [None]):
        if isinstance(following, str):
            yield _Row(restarts, last, file, f"{name}: {following}")
            continue
        if held and following and last <= following.t and not last <= held.t <= following.t:
            yield _Row(restarts, last, file, f"{name}: line {held.line}: its time is out of order")
        elif held:
            restarts, last = restarts + (held.t < last), held.t
            yield _Row(restarts, last, file, held)
        held = following


def _moments(rows: Iterator[_Row]) -> Iterator[Sample | str]:
    """Merges the rows at one time. A file's repeat of a time is left out, as the monitor would leave it."""
    moment = None
    for row in rows:
        if isinstance(row.sample, str):
            yield row.sample
        elif moment and abs(row.t - moment.t) <= _TIME_TOLERANCE:
            moment = moment._replace(values=row.sample.values | moment.values)
        else:
            yield from [moment] if moment else []
            moment = row.sample
    yield from [moment] if moment else []


def _joined(reading: Reading, layout: TableMapping, rows: Iterator[_Row]) -> Iterator[Sample | str]:
    """Keeps the subjects that have all their columns at each time, and warns of those that often do not."""
    subjects, empty = layout.subjects(), dict.fromkeys(layout.columns())
    seen: Counter[str] = Counter()
    joined: Counter[str] = Counter()
    for moment in _moments(rows):
        if isinstance(moment, str):
            yield moment
            continue
        seen.update(moment.values.keys())
        whole = [name for name, columns in subjects.items() if all(column in moment.values for column in columns)]
        joined.update(whole)
        if not layout.sensors.keys() <= set(whole):  # An epoch has all the states or none.
            joined.subtract(layout.sensors.keys() & whole)
            whole = [name for name in whole if name not in layout.sensors]
        kept = [column for name in whole for column in subjects[name]] + ([layout.reset] if layout.reset else [])
        if any((values := {column: moment.values.get(column) for column in kept}).values()) or whole:
            yield moment._replace(values=empty | values)
    for name, columns in subjects.items():
        if joined[name] < 0.9 * (most := min(seen[column] for column in columns)):
            reading.warn(f"{name}: only {joined[name]} of {most} rows have a row with the same time in the other files")
