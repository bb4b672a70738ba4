"""Numbers as spreadsheets in any locale write them. What could mean two things is refused, never guessed."""

import re

_EMPTY = {"", "na", "n/a", "#n/a", "null", "none", "-"}  # cells that hold no value
_OTHER_MARK = {".": ",", ",": "."}
_WORDS = {"true": 1.0, "false": 0.0}
_SPACES = re.compile(r"(?<=\d)[ \xa0\u202f'\u2019](?=\d{3}(?!\d))")  # that group thousands
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 and 1.234 differ a thousandfold between locales
_GROUPED = {  # by decimal mark, a number with its thousands grouped
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}


def _normalised(cell: str) -> str:
    """The cell without spaces and quotes, with a plain minus, and with `e` for Fortran's `d`."""
    cell = _SPACES.sub("", cell.strip().strip("'\u200b").replace("\u2212", "-"))
    return re.sub(r"(?<=\d)[dD](?=[-+]?\d+$)", "e", cell)


def decimal_mark(cell: str) -> str | None:
    """The mark that this cell proves the table to use, if it proves one."""
    cell = _normalised(cell)
    if not re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", cell) or _AMBIGUOUS.fullmatch(cell):
        return None
    for mark, pattern in _GROUPED.items():
        if pattern.fullmatch(cell):
            return mark
    return next((mark for mark in ".," if mark in cell), None)


def number(cell: str, decimal: str, *, stated: bool = False) -> float | None:
    """A cell's number, or None if it is empty. Raises ValueError with the end of a sentence about the cell.

    1,234 in a table of decimal points is taken as thousands only if the mapping has `stated` the decimal mark.
    """
    if _OTHER_MARK[decimal] not in cell and "_" not in cell:
        try:
            return float(cell.replace(",", ".")) if cell else None
        except ValueError:
            pass
    cell = _normalised(cell)
    decimal = decimal if stated else decimal_mark(cell) or decimal  # A spreadsheet converts only some of its cells.
    other = _OTHER_MARK[decimal]
    if cell.lower() in _EMPTY or cell.lower() in _WORDS:
        return _WORDS.get(cell.lower())
    if _AMBIGUOUS.fullmatch(cell) and other in cell and not stated:
        raise ValueError(f'may be a decimal or thousands; if {other!r} groups thousands, set decimal = "{decimal}"')
    if _GROUPED[decimal].fullmatch(cell):
        cell = cell.replace(other, "")
    if other not in cell and "_" not in cell:
        try:
            return float(cell.replace(",", "."))
        except ValueError:
            pass
    raise ValueError(f"is not a number (the decimal mark is {decimal!r})")
