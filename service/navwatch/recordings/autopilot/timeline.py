"""Puts a log's records in order of time as they arrive. Only the records decide when, so pieces do not matter."""

import bisect
import math
from collections import deque
from collections.abc import Callable
from operator import itemgetter
from typing import Any

_REORDER_DELAY = 0.5  # s of log time for which a record waits, for those that are written late or pair with it
_RELEASE_PERIOD = 0.25  # s; records are released in batches, so one may wait this much more
MAX_TIME_JUMP = 2.0  # s; a time further than this from the log's is not believed until others agree
_RECORDS_TO_CONFIRM = 3  # a jump forward
_RECORDS_TO_REFUTE = 10  # a jump forward
_RECORDS_TO_SET_BACK = 40  # in a row, that show the clock to have gone back
_MAX_WAITING = 20_000  # records; bounds memory if the clock stands still

Row = dict[str, Any]  # a record's fields, by name


class RecordStream:
    """The records of one kind from one instance, such as a PX4 topic or one core's XKF4."""

    def __init__(self, rank: int = 0, memory: int = 0, *, leads: bool = True) -> None:
        self.rank = rank  # of records with one time, those of the lower rank are handled first
        self.leads = leads  # its times are the log's own; a driver or a companion computer may keep another clock
        self.now: Row = {}  # the last record that was handled, or before that the first to arrive
        self.t = -math.inf  # s; the time of the last that was handled
        self.handlers: list[Callable[[float, Row], None]] = []  # are given each record, in order of time
        self._recent: deque[tuple[float, Row]] = deque(maxlen=memory)

    def remember(self, t: float, row: Row) -> None:
        """Keeps a record for `nearest`, if the stream has a memory."""
        while self._recent and self._recent[-1][0] > t:
            self._recent.pop()
        self._recent.append((t, row))
        while len(self._recent) > 2 and self._recent[0][0] < self.t - 2 * MAX_TIME_JUMP:
            self._recent.popleft()

    def nearest(self, t: float, within: float) -> Row | None:
        """The remembered record nearest to t, if one is within so many seconds. It may not be handled yet."""
        found, after = None, bisect.bisect_left(self._recent, t, key=_TIME)
        for k in range(max(after - 1, 0), min(after + 1, len(self._recent))):
            at, row = self._recent[k]
            if abs(at - t) < within:
                within, found = abs(at - t), row
        return found


_Record = tuple[float, int, RecordStream, Row]
_TIME, _ORDER = itemgetter(0), itemgetter(0, 1)  # sort keys of a record: its time, and its time and rank


class Timeline:
    def __init__(self, released: Callable[[float], None]) -> None:
        """`released` is called with each time up to which all records have been handled."""
        self._released = released
        self.clock = -math.inf  # s; the latest time that is believed
        self.horizon = -math.inf  # s; all records before it have been handled
        self.strays = 0  # records that were dropped, since no other came near their time
        self.setbacks = 0  # times that the clock went back
        self._waiting: list[_Record] = []
        self._ahead: list[_Record] = []  # records from beyond a jump that is not yet believed
        self._against = self._behind = 0
        self._has_released = False
        self._streams: set[RecordStream] = set()

    def begin(self, t: float) -> None:
        self.clock, self.horizon = t, t - _REORDER_DELAY

    def add(self, t: float, stream: RecordStream, row: Row) -> None:
        lead = t - self.clock
        if lead > MAX_TIME_JUMP and stream.leads:
            return self._hold_ahead((t, stream.rank, stream, row))
        if not stream.now:
            stream.now = row
            self._streams.add(stream)
        if not stream.leads:
            if len(self._waiting) < _MAX_WAITING:
                self._waiting.append((t if abs(lead) <= MAX_TIME_JUMP else self.clock, stream.rank, stream, row))
            return None
        self._behind = self._behind + 1 if lead < -MAX_TIME_JUMP else 0
        if self._behind >= _RECORDS_TO_SET_BACK:
            self._set_back(t)
        self._waiting.append((t, stream.rank, stream, row))
        if lead > 0:
            self.clock = t
        if self._ahead and lead >= -MAX_TIME_JUMP:
            self._vote()
        if self.clock >= self.horizon + _REORDER_DELAY + _RELEASE_PERIOD:
            self._release(self.clock - _REORDER_DELAY)
        elif len(self._waiting) > _MAX_WAITING:
            self.flush()

    def flush(self) -> None:
        if self._waiting:
            self._release(self.clock)

    def _hold_ahead(self, record: _Record) -> None:
        self._ahead.append(record)
        self._against = 0
        if len(self._ahead) >= _RECORDS_TO_CONFIRM:
            self.clock = min(map(_TIME, self._ahead))
            self._offer_again()

    def _vote(self) -> None:
        """Counts a record at the old time against the jump. Enough of them make strays of the records ahead."""
        self._against += 1
        if min(map(_TIME, self._ahead)) <= self.clock + _REORDER_DELAY:
            self._offer_again()
        elif self._against >= _RECORDS_TO_REFUTE:
            self.strays += len(self._ahead)
            self._ahead.clear()

    def _offer_again(self) -> None:
        ahead, self._ahead = sorted(self._ahead, key=_TIME), []
        for t, _, stream, row in ahead:
            self.add(t, stream, row)

    def _set_back(self, t: float) -> None:
        if self._has_released:  # Or else it is only the log's stated start that was wrong.
            self.flush()
            self.setbacks += 1
        self.begin(min([t, *map(_TIME, self._waiting[-_RECORDS_TO_SET_BACK:])]))
        self.clock, self._behind = t, 0
        for stream in self._streams:
            stream.t = -math.inf

    def _release(self, until: float) -> None:
        self._waiting.sort(key=_ORDER)
        count = bisect.bisect_right(self._waiting, until, key=_TIME)
        due, self._waiting = self._waiting[:count], self._waiting[count:]
        for t, _, stream, row in due:
            if t >= stream.t:
                stream.t, stream.now = t, row
                for handle in stream.handlers:
                    handle(t, row)
        self.horizon, self._has_released = until, True
        self._released(until)
