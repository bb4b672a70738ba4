"""A table's times as seconds, whether they are written as numbers or as text."""

import re
from datetime import UTC, datetime

_DAY = 86400  # s
_TIME_OF_DAY = re.compile(r"(\d+):([0-5]\d):([0-6]\d(?:[.,]\d+)?)")
_YEAR_FIRST = re.compile(r"(?P<y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)(?P<rest>[ T_].*)?")
_DAY_FIRST = re.compile(r"(?P<d>\d\d?)\.(?P<m>\d\d?)\.(?P<y>\d{4})(?P<rest> .*)?")
_EITHER_FIRST = re.compile(r"\d\d?[-/]\d\d?[-/]\d{2,4}\b")  # the day, or the month


def is_text(cell: str) -> bool:
    """Whether it has the look of a date or a time of day."""
    return bool(re.search(r"\d:\d|\d[-/.]\w+[-/.]\d|\dT\d", cell))


class TimeParser:
    """Reads one table's times in order. A time with no zone is taken as UTC, which has no summer time."""

    def __init__(self, pattern: str | None) -> None:
        self._pattern = pattern
        self._days = 0
        self._last = 0.0

    def seconds(self, cell: str) -> float:
        """A date or time of day in seconds. Raises ValueError with the end of a sentence about the cell."""
        cell = " ".join(cell.strip(" '\t").split())
        if self._pattern:
            try:
                moment = datetime.strptime(cell, self._pattern)
            except (ValueError, re.error):
                raise ValueError(f"does not match time_format {self._pattern!r}") from None
        elif clock := _TIME_OF_DAY.fullmatch(cell):
            return self._past_midnight(3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3].replace(",", ".")))
        else:
            moment = _date(cell)
        if moment.date() == datetime(1900, 1, 1).date():  # strptime's date where the pattern has none.
            return self._past_midnight((moment.replace(tzinfo=None) - datetime(1900, 1, 1)).total_seconds())
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()

    def _past_midnight(self, seconds: float) -> float:
        """Adds a day to a time of day for each midnight that has passed."""
        self._days += round((self._last - seconds) / _DAY) if max(self._last, seconds) < _DAY and self._last else 0
        self._last = seconds
        return seconds + _DAY * self._days


def _date(cell: str) -> datetime:
    if date := _YEAR_FIRST.fullmatch(cell) or _DAY_FIRST.fullmatch(cell):
        rest = re.sub(r"^(\d):", r"0\1:", (date["rest"] or " 00")[1:])
        cell = f"{date['y']}-{date['m']:0>2}-{date['d']:0>2}T{rest}"
    elif _EITHER_FIRST.match(cell):
        raise ValueError('may have the day or the month first; set time_format, such as "%d/%m/%Y %H:%M:%S"')
    try:
        return datetime.fromisoformat(re.sub(r" ?(UTC|GMT|z)$", "Z", cell))
    except ValueError:
        raise ValueError('is not a number or an ISO 8601 time; set time_format, such as "%d %b %Y %H:%M:%S"') from None
