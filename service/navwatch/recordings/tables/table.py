"""Tables of text: CSV, TSV or aligned columns, with a mapping that says what the columns are."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from navwatch.errors import suggest
from navwatch.recordings.reading import Message, Reading, head_text
from navwatch.textfiles import UNDECODED

from . import cells, mapping
from .mapping import TableMapping

_DELIMITERS = (",", ";", "\t", "|", " ")
_TITLE_LINES = 200
_COMMENT = re.compile(r"\s*(%|#(?!#|[A-Z0-9/]+[!?]|N/A))")
"""A row that begins with a spreadsheet's error, such as #DIV/0!, is bad data and no comment."""


class _Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]


def recognises(head: bytes) -> bool:
    text = head_text(head).read()
    return "\0" not in text[:1024] and text.count(UNDECODED) < len(text) / 10


def _split(text: str, delimiter: str, more: Iterator[tuple[int, str]] | None = None) -> list[str]:
    """`more` gives the following lines, for a quoted cell that runs over several."""
    if '"' not in text:
        return text.split() if delimiter == " " else text.rstrip("\n").split(delimiter)
    lines = itertools.chain([text], (line for _, line in itertools.islice(more or (), 100)))
    return next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True), [])


def _key(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip(" \t\ufeff\u200b#%'")).casefold()


def _find_header(reading: Reading, layout: TableMapping) -> _Header:
    """The line near the top, and the delimiter, that give the most of the mapped columns."""
    wanted = {_key(name) for name in layout.columns()}
    candidates = [
        _Header(number, delimiter, _split(text.lstrip("#% "), delimiter))
        for number, text in itertools.islice(reading.lines(layout.encoding), _TITLE_LINES)
        for delimiter in ([layout.delimiter] if layout.delimiter else _DELIMITERS)
        if len(text) < csv.field_size_limit()
    ]
    best = max(candidates, key=lambda header: len(wanted & set(map(_key, header.names))), default=None)
    if best is None or not wanted & set(map(_key, best.names)):
        raise reading.refuse(f"no header row names the mapping's columns, such as {layout.time!r}")
    return best


def _positions(reading: Reading, layout: TableMapping, header: _Header) -> dict[str, int]:
    positions = {}
    for name in layout.columns():
        found = [i for i, cell in enumerate(header.names) if cell.strip() == name]
        found = found or [i for i, cell in enumerate(header.names) if _key(cell) == _key(name)]
        if len(found) > 1:
            raise reading.refuse(f"line {header.line}: {len(found)} columns are called {name!r}; rename all but one")
        if not found:
            legacy = UNDECODED in "".join(header.names)
            hint = 'the file is not UTF-8, so set encoding, such as "cp1252"' if legacy else suggest(name, header.names)
            raise reading.refuse(f"line {header.line}: there is no column {name!r}; {hint}")
        positions[name] = found[0]
    return positions


def _rows(reading: Reading, layout: TableMapping, header: _Header) -> Iterator[tuple[int, list[str], bool]]:
    """Each data row's line number and cells, and whether its line was ended."""
    lines = reading.lines(layout.encoding)
    for number, text in itertools.islice(lines, header.line, None):
        if text.strip(' \t\n\x1a\x00\xa0",;|') and not _COMMENT.match(text):
            try:
                row = _split(text.rstrip("\x1a"), header.delimiter, lines)
            except csv.Error as error:
                raise reading.refuse(f"line {number}: {error}") from None
            if row[0].lstrip("\ufeff") != header.names[0] or row[1:] != header.names[1:]:
                yield number, row, text.endswith("\n")


def _decimal(reading: Reading, layout: TableMapping, header: _Header, positions: dict[str, int]) -> str:
    doubtful = ""
    for number, row, _ in _rows(reading, layout, header):
        for cell in (row[i] for i in positions.values() if i < len(row)):
            if mark := cells.decimal_mark(cell):
                return mark
            if not doubtful and re.search(r"\d,\d" if header.delimiter == "," else r"\d[.,]\d", cell):
                doubtful = f"line {number}: {cell.strip()[:40]!r}"
    if doubtful:
        raise reading.refuse(f'{doubtful} may be a decimal or thousands; set decimal = "." or "," in the mapping')
    return "."


def read(reading: Reading) -> Iterator[Message]:
    if reading.mapping is None:
        raise reading.refuse(
            "not a recording or flight log; if it is a table, give --map FILE to say what its columns are"
        )
    layout = mapping.load(reading.mapping)
    header = _find_header(reading, layout)
    positions = _positions(reading, layout, header)
    decimal = layout.decimal or _decimal(reading, layout, header, positions)
    width = max(i for i, name in enumerate(header.names) if name.strip()) + 1
    yield Message(layout.node, "model", layout.model())
    for count, (number, row, ended) in enumerate(_rows(reading, layout, header)):
        values: dict[str, float | None] = {}
        problem = ""
        if len(row) < width and not ended:
            reading.warn(f"the table is cut short in line {number}; everything before it was read")
            return
        if len(row) < width or "".join(row[len(header.names) :]).strip():
            problem = f"it has {len(row)} cells, and the header {len(header.names)}"
        for name, i in positions.items() if not problem else ():
            try:
                values[name] = cells.number(row[i], decimal, stated=layout.decimal is not None)
            except ValueError as error:
                problem = problem or f"column {name!r}: {row[i].strip()[:40]!r} {error}"
        if not problem and values[layout.time] is None:
            problem = f"column {layout.time!r} is empty"
        if not problem:
            yield Message(layout.node, "epoch", layout.epoch(values))
        elif count or any(value is not None for value in values.values()):
            yield Message(layout.node, "unreadable", f"line {number}: {problem}")
        else:
            reading.warn(f"line {number} was skipped, as if it gave units ({problem})")
