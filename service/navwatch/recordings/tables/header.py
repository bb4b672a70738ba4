"""Where a table's rows begin, what separates their cells, and which cells the mapping means."""

import csv
import itertools
import re
import unicodedata
from collections import defaultdict
from typing import NamedTuple

from navwatch.errors import suggest
from navwatch.recordings.reading import Reading
from navwatch.textfiles import UNDECODED

from . import cells, times
from .mapping import TableMapping, column_number

_DELIMITERS = (",", ";", "\t", "|", " ")
_SEARCHED_LINES = 200  # within which the header, or the first row, must come


class Header(NamedTuple):
    line: int  # the number of the last line before the data
    delimiter: str
    names: list[str]  # where columns go by number, these are $1, $2 and so on

    def places(self, column: str) -> list[int]:
        """The indices of the cells that may be this column: by exact name, else by number, else by a loose match."""
        if exact := [i for i, name in enumerate(self.names) if name.strip() == column]:
            return exact
        if number := column_number(column):
            return [number - 1] if number <= len(self.names) else []
        return [i for i, name in enumerate(self.names) if _key(name) == _key(column)]

    def place(self, column: str, reading: Reading) -> int:
        """The index of the column. Raises InputError unless there is exactly one."""
        found = self.places(column)
        if len(found) > 1:
            raise reading.refuse(f"line {self.line}: {len(found)} columns are called {column!r}; rename all but one")
        if found:
            return found[0]
        if number := column_number(column):
            raise reading.refuse(f"there is no column {number}; its rows have {len(self.names)} cells")
        legacy = UNDECODED in "".join(self.names)
        hint = 'the file is not UTF-8, so set encoding, such as "cp1252"' if legacy else suggest(column, self.names)
        raise reading.refuse(f"line {self.line}: there is no column {column!r}; {hint}")


def split(text: str, delimiter: str) -> list[str]:
    if '"' in text and len(text) < csv.field_size_limit():
        return next(csv.reader([text.strip(" \n").replace("\n", " ")], delimiter=delimiter, skipinitialspace=True), [])
    return text.split() if delimiter == " " else text.rstrip("\n").split(delimiter)


def _key(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip(" \t\ufeff\u200b#%'")).casefold()


def find(reading: Reading, layout: TableMapping, columns: list[str]) -> Header:
    top = list(itertools.islice(reading.lines(layout.encoding), _SEARCHED_LINES))
    top = [(number, text) for number, text in top if len(text) < csv.field_size_limit()]
    delimiters = [layout.delimiter] if layout.delimiter else list(_DELIMITERS)
    if names := [column for column in columns if not column_number(column)]:
        if header := _by_name(top, delimiters, names):
            return header
        raise reading.refuse(
            f"no header row names the mapping's columns, such as {names[0]!r}; "
            "if it has no header, give each column's number, as in time = 1"
        )
    if header := _by_number(top, delimiters):
        return header
    raise reading.refuse(f"there is no row of numbers in its first {_SEARCHED_LINES} lines")


def _by_name(top: list[tuple[int, str]], delimiters: list[str], names: list[str]) -> Header | None:
    """The line, and the delimiter, that give the most of the mapped columns."""
    wanted = set(map(_key, names))
    candidates = (Header(n, mark, split(text.lstrip("#% "), mark)) for n, text in top for mark in delimiters)
    best = max(candidates, key=lambda header: len(wanted & set(map(_key, header.names))), default=None)
    return best if best and wanted & set(map(_key, best.names)) else None


def _by_number(top: list[tuple[int, str]], delimiters: list[str]) -> Header | None:
    """The delimiter and width that give the most numbers. The data begins at the first such row."""
    numbers: dict[tuple[str, int], float] = defaultdict(float)
    first: dict[tuple[str, int], int] = {}
    for (line, text), delimiter in itertools.product(top, delimiters):
        row = split(text, delimiter)
        if (count := sum(map(is_value, row))) > 1 and not text.lstrip().startswith(("#", "%")):
            numbers[delimiter, len(row)] += count * count / len(row)  # A wrong delimiter also gives scraps.
            first.setdefault((delimiter, len(row)), line)
    if not numbers:
        return None
    delimiter, width = max(numbers, key=lambda shape: numbers[shape])
    start = min(line for shape, line in first.items() if shape[0] == delimiter and 2 * shape[1] > width)
    return Header(start - 1, delimiter, [f"${i}" for i in range(1, width + 1)])


def is_value(cell: str) -> bool:
    """Whether it is a number or a time, with either decimal mark."""
    for decimal in ".,":
        try:
            return cells.number(cell, decimal) is not None
        except ValueError:
            pass
    return times.is_text(cell) and not re.search(r"[,;|\t]", cell)
