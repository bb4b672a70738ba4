"""The journal a page at a time, newest first, at a cost that does not grow with its length."""

import contextlib
import sqlite3
from pathlib import Path

from pydantic import ValidationError

from navwatch.errors import InputError
from navwatch.monitor.view import Json
from navwatch_protocol.messages import Alarm, Incident

from . import journal

PAGE_EVENTS = 20
_FIELDS = {"time", "message", "active", "node", "subject", "event", "by", "shelved_until", "vehicle", "culprit"}


def page(directory: Path, before: int | None = None, node: str | None = None, vehicle: str | None = None) -> Json:
    """`events`, and the `before` that gives the `older` ones. With a node, only its alarms and its vehicle's incidents.

    It blocks, and needs the service to have the journal open. Raises InputError.
    """
    path = directory / journal.FILE
    chosen = "AND node IN (:node, 'incident/' || :vehicle)" if node else ""
    ids = f"SELECT id FROM events WHERE id < :before {chosen} ORDER BY id DESC LIMIT {PAGE_EVENTS + 1}"
    query = f"SELECT id, subject, message FROM events WHERE id IN ({ids}) ORDER BY id DESC"
    values = {"before": 2**63 - 1 if before is None else before, "node": node, "vehicle": vehicle}
    try:
        with contextlib.closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", 1.0, uri=True)) as connection:
            rows = connection.execute(query, values).fetchall()
        events = [
            (Alarm if subject else Incident).model_validate_json(message).model_dump(include=_FIELDS) | {"row": row}
            for row, subject, message in rows[:PAGE_EVENTS]
        ]
    except sqlite3.Error as error:
        raise InputError(f"the journal cannot be read: {error}") from None
    except ValidationError:
        raise InputError("the journal cannot be read: an event in it is damaged") from None
    return {"events": events, "older": events[-1]["row"] if len(rows) > PAGE_EVENTS else None}
