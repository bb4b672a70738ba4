"""Structured logs, and the limit on how fast nodes can fill them."""

import json
import logging
import re
import sys
import time
from typing import Any

from navwatch.monitor.view import timestamp
from navwatch.settings import Log

_logger = logging.getLogger("navwatch")


def log(level: int, event: str, message: str, *, exc_info: bool = False, **fields: Any) -> None:
    _logger.log(level, "%s", message, exc_info=exc_info, extra={"fields": {"event": event, **fields}})


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        fields = getattr(record, "fields", {"event": record.name})
        when, message = timestamp(record.created), record.getMessage()[:2000]
        trace = {"traceback": self.formatException(record.exc_info)} if record.exc_info else {}
        if self._as_json:
            return json.dumps({"time": when, "level": record.levelname.lower(), "message": message} | fields | trace)
        pairs = " ".join(f"{key}={value}" for key, value in fields.items() if value is not None)
        line = re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", f"{when} {record.levelname} {message} [{pairs}]")
        return "\n".join([line, *trace.values()])


def configure(settings: Log) -> None:
    as_json = settings.format == "json" or (settings.format == "auto" and not sys.stderr.isatty())
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("mqtt").setLevel(logging.CRITICAL)  # Its errors reach us as exceptions, and are logged once.
    logging.getLogger("aiohttp").setLevel(logging.CRITICAL)
    logging.raiseExceptions = False
    _logger.setLevel(settings.level.upper())


class Throttle:
    """In each period, at most `each` lines about one thing and `total` in all. The rest are counted."""

    def __init__(self, each: int = 3, total: int = 100, period: float = 60.0) -> None:
        self.suppressed = 0  # lines dropped since the start
        self._each, self._total, self._period = each, total, period
        self._counts: dict[object, int] = {}
        self._written = self._missed = 0
        self._ends = 0.0  # s, monotonic; the end of this period

    def allows(self, key: object) -> bool:
        self.roll()
        count = self._counts.get(key, 0)
        if count >= self._each or self._written >= self._total:
            self._missed += 1
            self.suppressed += 1
            return False
        self._counts[key] = count + 1
        self._written += 1
        return True

    def roll(self) -> None:
        """Begin a new period if this one is over, and log how many lines it dropped."""
        if (now := time.monotonic()) >= self._ends:
            if self._missed:
                log(logging.WARNING, "suppressed", f"{self._missed} more lines like those above were not logged")
            self._counts, self._written, self._missed, self._ends = {}, 0, 0, now + self._period
