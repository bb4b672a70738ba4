"""One file's rows, as times and numbers. A row that cannot be read costs only itself."""

import itertools
import math
import re
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from navwatch.recordings.reading import Reading

from . import cells, header, times
from .mapping import TableMapping, column_number

_COMMENT = re.compile(r"\s*(%|#(?!#|[A-Z0-9/]+[!?]|N/A))")  # a spreadsheet's error, such as #DIV/0!, is no comment
_MAX_CELL_LINES = 100  # that one quoted cell may span


class Sample(NamedTuple):
    line: int
    t: float  # s
    values: dict[str, float | None]  # by column; None for an empty cell


class Table:
    """Reads one file. `columns` gives, for each of the mapping's columns that is sought, its name in this file."""

    def __init__(self, reading: Reading, layout: TableMapping, columns: dict[str, str]) -> None:
        if reading.is_sheet:
            layout = layout.model_copy(update={"delimiter": ",", "decimal": None})
        self.reading, self._layout, self._columns = reading, layout, columns
        self._header = header.find(reading, layout, [*layout.time, *columns.values()])

    def held(self) -> list[str]:
        """The sought columns that this file has."""
        return [column for column, name in self._columns.items() if self._header.places(name)]

    def samples(self, columns: list[str]) -> Iterator[Sample | str]:
        """Each row's time and the values of those columns, or else a sentence on why it cannot be read."""
        time = [self._header.place(name, self.reading) for name in self._layout.time]
        places = {column: self._header.place(self._columns[column], self.reading) for column in columns}
        return self._samples(time, places, self._layout.decimal or self._decimal([*time, *places.values()]))

    def _samples(self, time: list[int], places: dict[str, int], decimal: str) -> Iterator[Sample | str]:
        layout, names, clock = self._layout, self._header.names, times.TimeParser(self._layout.time_format)
        width = max(i for i, name in enumerate(names) if name.strip()) + 1
        stated = layout.decimal is not None

        def seconds(cell: str) -> float:
            if layout.time_format or times.is_text(cell):
                return clock.seconds(cell)
            if (t := cells.number(cell, decimal, stated=stated)) is None or not math.isfinite(t):
                raise ValueError("is not a time")
            return t * layout.time_factor

        for count, (line, row, ended) in enumerate(self._rows()):
            if not ended and (len(row) < width or self.reading.damage):
                if not self.reading.damage:
                    self.reading.warn(f"{self.reading.name} is cut short in line {line}; all before it was read")
                return
            if not (count or any(map(header.is_value, row))):
                continue  # It gives the units.
            if len(row) < width or "".join(row[len(names) :]).strip():
                others = "the other rows" if column_number(names[0]) else "the header"
                yield f"line {line}: it has {len(row)} cells, and {others} {len(names)}"
                continue
            column, cell = layout.time[0], " ".join([row[i] for i in time])
            try:
                sample = Sample(line, seconds(cell), {})
                for column, i in places.items():
                    cell = row[i]
                    sample.values[column] = cells.number(cell, decimal, stated=stated)
            except ValueError as error:
                yield f"line {line}: column {column!r}: {cell.strip()[:40]!r} {error}"
            else:
                yield sample

    def _rows(self) -> Iterator[tuple[int, list[str], bool]]:
        """Each data row's line number and cells, and whether its line was ended."""
        start, delimiter, names = self._header
        lines = itertools.islice(self.reading.lines(self._layout.encoding), start, None)
        ahead: deque[tuple[int, str]] = deque()
        while entry := ahead.popleft() if ahead else next(lines, None):
            line, text = entry
            if not text.strip(' \t\n\x1a\x00\xa0",;|') or _COMMENT.match(text):
                continue
            if text.count('"') % 2:
                ahead.extend(itertools.islice(lines, _MAX_CELL_LINES - len(ahead)))
                text += "".join([ahead.popleft()[1] for _ in range(self._lines_in_quote(ahead))])
            row = header.split(text.strip("\x1a\x00"), delimiter)
            if row and (row[0].lstrip("\ufeff") != names[0] or row[1:] != names[1:]):
                yield line, row, text.endswith("\n")

    def _lines_in_quote(self, ahead: deque[tuple[int, str]]) -> int:
        """How many more lines a quoted cell takes. A quote that is still open at a whole row is a stray one."""
        for count, (_, text) in enumerate(ahead, 1):
            if text.count('"') % 2:
                return count
            if len(header.split(text, self._header.delimiter)) == len(self._header.names):
                break
        return 0

    def _decimal(self, places: list[int]) -> str:
        """The decimal mark, from the first cell that proves it. Raises InputError if cells only leave it in doubt."""
        doubtful = ""
        for line, row, _ in self._rows():
            for cell in (row[i] for i in places if i < len(row) and not times.is_text(row[i])):
                if mark := cells.decimal_mark(cell):
                    return mark
                if not doubtful and re.search(r"\d,\d" if self._header.delimiter == "," else r"\d[.,]\d", cell):
                    doubtful = f"line {line}: {cell.strip()[:40]!r}"
        if doubtful:
            raise self.reading.refuse(
                f'{doubtful} may be a decimal or thousands; set decimal = "." or "," in the mapping'
            )
        return "."
