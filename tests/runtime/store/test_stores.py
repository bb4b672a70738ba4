"""A start from stores that are damaged or cannot be used."""

import asyncio
import contextlib
import re
import shutil
import sqlite3
import time
from pathlib import Path

import pytest

from navwatch.runtime.service import Service
from navwatch.runtime.store import checkpoints, journal
from navwatch.runtime.store.database import DamagedError, Database
from navwatch.runtime.store.steady_clock import SteadyClock
from navwatch.settings import Settings
from navwatch_protocol import Alarm
from tests.shared_files import ROOT


@pytest.mark.parametrize("column", ["model", "state"])
def test_a_checkpoint_that_has_changed_on_disk_is_damaged(column):
    with contextlib.closing(sqlite3.connect(":memory:", isolation_level=None)) as connection:
        connection.executescript(checkpoints.SCHEMA)
        checkpoints.save({"n": (b"{}", b"\x80")}, connection)
        assert checkpoints.load(connection) == {"n": (b"{}", b"\x80")}
        connection.execute(f"UPDATE nodes SET {column} = x'90'")
        with pytest.raises(DamagedError, match="checksum of node 'n'"):
            checkpoints.load(connection)


def used(path, work, schema=journal.SCHEMA):
    """The result of that work, and how many files were set aside for it."""

    async def use():
        database = Database(path, schema)
        result = await database.submit(work)
        await database.close()
        return result, database.set_aside

    return asyncio.run(use())


def test_an_sql_error_is_not_damage_but_a_spoilt_header_is(tmp_path):
    path, entry = tmp_path / journal.FILE, journal.Entry("n", "gyro", 7, "{}")

    def seqs(connection):
        return connection.execute("SELECT node, seq FROM seqs WHERE node != ''").fetchall()

    used(path, lambda connection: journal.append([entry], SteadyClock(), connection))
    assert used(path, seqs, journal.SCHEMA + "SYNTAX OF A LATER SQLITE;") == (None, 0)
    assert used(path, lambda connection: connection.execute("SELECT later_function()")) == (None, 0)
    assert used(path, seqs) == ([("n", 7)], 0)
    with path.open("r+b") as file:
        file.seek(47)  # The number of the schema's format.
        file.write(b"\x63")
    assert used(path, seqs) == ([], 1)


def test_a_journal_whose_trigger_is_too_new_for_this_sqlite_is_read_and_kept(tmp_path):
    path = Path(shutil.copy(ROOT / "tests/fixtures/format-3/state" / journal.FILE, tmp_path))
    events = journal.history(tmp_path)
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.execute("PRAGMA writable_schema = ON")
        connection.execute("UPDATE sqlite_master SET sql = replace(sql, 'ON CONFLICT', 'ON A LATER CONFLICT')")
    assert journal.history(tmp_path) == events
    later = next(e for e in events if isinstance(e, Alarm)).model_copy(update={"seq": 1 << 60})
    assert used(path, lambda c: journal.append([journal.Entry.of(later)], SteadyClock(), c)) == (True, 0)
    assert later in used(path, journal.load)[0].alarms
    assert journal.history(tmp_path) == [*events, later]


def test_a_released_journal_is_left_with_nothing_that_sqlite_before_3_35_cannot_parse(tmp_path):
    path = Path(shutil.copy(ROOT / "tests/fixtures/format-3/state" / journal.FILE, tmp_path))
    (trigger,), _ = used(path, lambda c: c.execute("SELECT sql FROM sqlite_master WHERE type = 'trigger'").fetchone())
    assert re.findall("ON CONFLICT (.*?)DO", trigger) == ["(node, subject) ", "(node) "]


@pytest.mark.parametrize("journal_is", ["missing", "corrupt", "unreadable"])
def test_seq_starts_from_the_time_when_the_journal_is_lost(tmp_path, journal_is):
    if journal_is == "corrupt":
        (tmp_path / journal.FILE).write_bytes(b"rubbish" * 1000)
    elif journal_is == "unreadable":
        (tmp_path / journal.FILE).mkdir()

    async def first_seq():
        service = Service(Settings(state={"directory": tmp_path}))
        await service._restore()
        await service.outbox.close(broker_alive=False)
        await service.housekeeping.close()
        return service.fleet.node("n").seq

    before = 1000 * time.time()
    assert before - 1 <= asyncio.run(first_seq()) <= 1000 * time.time() + 1
