"""The alarm journal: every event, each subject's latest, and each node's seq."""

import contextlib
import sqlite3
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from pydantic import ValidationError

from navwatch.errors import InputError
from navwatch_protocol.messages import Alarm

from .database import DamagedError, check_version

FILE = "journal.sqlite"
SCHEMA = """
PRAGMA wal_autocheckpoint = 4000;
CREATE TABLE IF NOT EXISTS events (
    id INTEGER PRIMARY KEY, node TEXT NOT NULL, seq INTEGER NOT NULL, written REAL NOT NULL, message TEXT NOT NULL,
    subject TEXT NOT NULL, delivered INTEGER NOT NULL DEFAULT 0, UNIQUE (node, seq));
CREATE INDEX IF NOT EXISTS undelivered ON events (id) WHERE NOT delivered;
CREATE TABLE IF NOT EXISTS alarms (
    node TEXT NOT NULL, subject TEXT NOT NULL, message TEXT NOT NULL, PRIMARY KEY (node, subject)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS seqs (node TEXT PRIMARY KEY, seq INTEGER NOT NULL) WITHOUT ROWID;
CREATE TRIGGER IF NOT EXISTS latest AFTER INSERT ON events BEGIN
    INSERT INTO alarms VALUES (new.node, new.subject, new.message) ON CONFLICT DO UPDATE SET message = new.message;
    INSERT INTO seqs VALUES (new.node, new.seq) ON CONFLICT DO UPDATE SET seq = max(seq, new.seq);
END;
"""


class Entry(NamedTuple):
    node: str
    subject: str
    seq: int
    message: str
    """The alarm as JSON. Empty for the end of a removed node's subject."""

    @classmethod
    def of(cls, alarm: Alarm) -> "Entry":
        return cls(alarm.node, alarm.subject, alarm.seq, alarm.model_dump_json())


class Contents(NamedTuple):
    latest: list[Alarm]
    undelivered: list[Entry]
    seqs: dict[str, int]


def load(connection: sqlite3.Connection) -> Contents:
    def alarms(query: str) -> list[Alarm]:
        try:
            return [Alarm.model_validate_json(message) for (message,) in connection.execute(query).fetchall()]
        except ValidationError:
            raise DamagedError("an alarm in it cannot be read") from None

    waiting = alarms("SELECT message FROM events WHERE NOT delivered ORDER BY id")
    seqs = dict(connection.execute("SELECT node, seq FROM seqs"))
    return Contents(alarms("SELECT message FROM alarms"), list(map(Entry.of, waiting)), seqs)


def append(entries: Sequence[Entry], connection: sqlite3.Connection) -> bool:
    """A lone event is a lone statement, since each one waits its turn for the interpreter with the busy loop."""
    if len(entries) > 1:
        connection.execute("BEGIN")
    for entry in entries:
        if entry.message:
            insert = "INSERT OR IGNORE INTO events (node, subject, seq, message, written) VALUES (?, ?, ?, ?, ?)"
            connection.execute(insert, (*entry, time.time()))
        else:
            connection.execute("DELETE FROM alarms WHERE node = ? AND subject = ?", entry[:2])
    return True


def mark_delivered(entries: Sequence[Entry], connection: sqlite3.Connection) -> None:
    connection.execute("BEGIN")
    connection.executemany(
        "UPDATE events SET delivered = 1 WHERE node = ? AND seq = ?", [(e.node, e.seq) for e in entries]
    )


def prune(days: float, events: int, connection: sqlite3.Connection) -> None:
    """Only the count removes an undelivered event. The latest of each subject is kept apart, and so is never lost."""
    connection.execute("DELETE FROM events WHERE delivered AND written < ?", (time.time() - days * 86400,))
    connection.execute("DELETE FROM events WHERE id <= (SELECT max(id) FROM events) - ?", (events,))


def history(directory: Path, node: str | None = None) -> Iterator[str]:
    """Each event as JSON, oldest first. Safe beside a running service."""
    path = directory / FILE
    if not path.exists():
        raise InputError(f"there is no journal at {path}; give the service's settings with --config, or --state")
    # A stopped service leaves no WAL file, and a reader without write access could not make one.
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    try:
        with contextlib.closing(sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True)) as connection:
            check_version(path, connection)
            query = "SELECT message FROM events WHERE :node IS NULL OR node = :node ORDER BY id"
            rows = connection.execute(query, {"node": node}).fetchall()
    except sqlite3.Error as error:
        raise InputError(f"cannot read the journal {path}: {error}") from None
    return (message for (message,) in rows)
