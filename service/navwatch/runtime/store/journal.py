"""The journal of alarms and incidents: every event, the latest on each topic, and each seq.

An event is filed under the owner of its seq, in the column `node`. That is a node's name for an alarm, and for an
incident its vehicle after `incident/`, which no name can begin with. An incident has no subject.
A new journal cannot know what seqs went before it, so it keeps its time of birth in ms, with no owner, as their floor.
"""

import contextlib
import sqlite3
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from pydantic import ValidationError

from navwatch.errors import InputError
from navwatch_protocol.messages import Alarm, Incident
from navwatch_protocol.topics import incident_topic, topic

from .database import DamagedError, check_version
from .steady_clock import SteadyClock

FILE = "journal.sqlite"
_INCIDENT = "incident/"
SCHEMA = """
PRAGMA wal_autocheckpoint = 4000;
CREATE TABLE IF NOT EXISTS events (
    id INTEGER PRIMARY KEY, node TEXT NOT NULL, seq INTEGER NOT NULL, written REAL NOT NULL, message TEXT NOT NULL,
    subject TEXT NOT NULL, delivered INTEGER NOT NULL DEFAULT 0, UNIQUE (node, seq));
CREATE INDEX IF NOT EXISTS undelivered ON events (id) WHERE NOT delivered;
CREATE TABLE IF NOT EXISTS alarms (
    node TEXT NOT NULL, subject TEXT NOT NULL, message TEXT NOT NULL, PRIMARY KEY (node, subject)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS seqs (node TEXT PRIMARY KEY, seq INTEGER NOT NULL) WITHOUT ROWID;
INSERT INTO seqs SELECT '', CAST((julianday('now') - 2440587.5) * 86400000 AS INTEGER)
    WHERE NOT EXISTS (SELECT 1 FROM seqs);
-- An earlier navwatch's trigger names no conflict targets, and SQLite before 3.35 cannot open a file that holds it.
DROP TRIGGER IF EXISTS latest;
CREATE TRIGGER latest AFTER INSERT ON events BEGIN
    INSERT INTO alarms VALUES (new.node, new.subject, new.message)
        ON CONFLICT (node, subject) DO UPDATE SET message = new.message;
    INSERT INTO seqs VALUES (new.node, new.seq) ON CONFLICT (node) DO UPDATE SET seq = max(seq, new.seq);
END;
"""


Event = Alarm | Incident


class Entry(NamedTuple):
    owner: str  # of its seq: a node's name, or `incident/` and a vehicle
    subject: str  # empty for an incident
    seq: int
    message: str  # the event as JSON; empty to end what is retained on its topic

    @classmethod
    def of(cls, event: Event) -> "Entry":
        key = (event.node, event.subject) if isinstance(event, Alarm) else (_INCIDENT + event.vehicle, "")
        return cls(*key, event.seq, event.model_dump_json())

    def ended(self) -> "Entry":
        return self._replace(seq=0, message="")

    def topic(self, prefix: str) -> str:
        if self.subject:
            return topic(self.owner, "alarm", self.subject, prefix=prefix)
        return incident_topic(self.owner.removeprefix(_INCIDENT), prefix=prefix)


class Contents(NamedTuple):
    alarms: list[Alarm]  # the latest of each subject
    incidents: list[Incident]  # the latest of each vehicle
    undelivered: list[Entry]  # oldest first
    node_seqs: dict[str, int]  # each node's highest
    vehicle_seqs: dict[str, int]  # each vehicle's highest
    least_seq: int  # the floor of every seq: the journal's time of birth in ms


def _events(rows: sqlite3.Cursor) -> list[Event]:
    try:
        return [(Alarm if subject else Incident).model_validate_json(message) for subject, message in rows.fetchall()]
    except ValidationError:
        raise DamagedError("an event in it cannot be read") from None


def load(connection: sqlite3.Connection) -> Contents:
    waiting = _events(connection.execute("SELECT subject, message FROM events WHERE NOT delivered ORDER BY id"))
    latest = _events(connection.execute("SELECT subject, message FROM alarms"))
    seqs = dict(connection.execute("SELECT node, seq FROM seqs"))
    return Contents(
        least_seq=seqs.pop("", 0),
        alarms=[event for event in latest if isinstance(event, Alarm)],
        incidents=[event for event in latest if isinstance(event, Incident)],
        undelivered=list(map(Entry.of, waiting)),
        node_seqs={owner: seq for owner, seq in seqs.items() if not owner.startswith(_INCIDENT)},
        vehicle_seqs={owner.removeprefix(_INCIDENT): seq for owner, seq in seqs.items() if owner.startswith(_INCIDENT)},
    )


def append(entries: Sequence[Entry], clock: SteadyClock, connection: sqlite3.Connection) -> bool:
    """Add the entries. A lone one is a lone statement, since each statement waits for the interpreter lock."""
    if len(entries) > 1:
        connection.execute("BEGIN")
    for entry in entries:
        if entry.message:
            insert = "INSERT OR IGNORE INTO events (node, subject, seq, message, written) VALUES (?, ?, ?, ?, ?)"
            connection.execute(insert, (*entry, clock.now()))
        else:
            connection.execute("DELETE FROM alarms WHERE node = ? AND subject = ?", entry[:2])
    return True


def mark_delivered(entries: Sequence[Entry], connection: sqlite3.Connection) -> None:
    keys = [(entry.owner, entry.seq) for entry in entries]
    connection.execute("BEGIN")
    connection.executemany("UPDATE events SET delivered = 1 WHERE node = ? AND seq = ?", keys)


def follow_clock(clock: SteadyClock, connection: sqlite3.Connection) -> None:
    """Keep the events' ages across a step of the wall clock. Call it outside a transaction."""
    if step := clock.step():
        connection.execute("UPDATE events SET written = written + ?", (step,))
        clock.follow(step)


def prune(days: float, events: int, clock: SteadyClock, connection: sqlite3.Connection) -> None:
    """Apply retention. Only the count removes an undelivered event, and the latest on each topic is kept apart."""
    connection.execute("DELETE FROM events WHERE delivered AND written < ?", (clock.now() - days * 86400,))
    connection.execute("DELETE FROM events WHERE id <= (SELECT max(id) FROM events) - ?", (events,))


def history(directory: Path, node: str | None = None) -> list[Event]:
    """Oldest first: one node's alarms or all, and every incident. Safe beside a running service."""
    path = directory / FILE
    if not path.exists():
        raise InputError(f"there is no journal at {path}; give the service's settings with --config, or --state")
    # A stopped service leaves no WAL file, and a reader without write access could not make one.
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    try:
        with contextlib.closing(sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True)) as connection:
            check_version(path, connection)
            connection.execute("PRAGMA writable_schema = ON")  # Skips a trigger that this SQLite cannot parse.
            query = (
                "SELECT subject, message FROM events WHERE :node IS NULL OR node = :node OR subject = '' ORDER BY id"
            )
            return _events(connection.execute(query, {"node": node}))
    except (sqlite3.Error, DamagedError) as error:
        raise InputError(f"cannot read the journal {path}: {error}") from None
