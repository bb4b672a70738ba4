"""Each node's model and state on disk. They have their own file, so that writing them never delays an alarm."""

import sqlite3
import zlib
from collections.abc import Mapping
from typing import Any

import msgspec

from navwatch.monitor.view import NodeView
from navwatch_protocol.codec import decode_json, encode_json

from .database import DamagedError

FILE = "checkpoints.sqlite"
SCHEMA = """
CREATE TABLE IF NOT EXISTS nodes (
    node TEXT PRIMARY KEY, model BLOB NOT NULL, state BLOB NOT NULL, crc INTEGER NOT NULL);
"""

Row = tuple[bytes, bytes]  # the published model in JSON, and the state in MessagePack


def pack(node: NodeView) -> Row | None:
    state = node.checkpoint()
    return (encode_json(node.published), msgspec.msgpack.encode(state)) if state else None


def model(row: Row) -> Any:
    """The model as it was published."""
    return decode_json(row[0])


def state(row: Row) -> dict[str, Any]:
    """The checkpoint, for `Fleet.install`."""
    saved: dict[str, Any] = msgspec.msgpack.decode(row[1])
    return saved


def save(rows: Mapping[str, Row | None], connection: sqlite3.Connection) -> bool:
    """Write the rows in one transaction. None removes a node."""
    connection.execute("BEGIN")
    for name, row in rows.items():
        if row is None:
            connection.execute("DELETE FROM nodes WHERE node = ?", (name,))
        else:
            connection.execute("REPLACE INTO nodes VALUES (?, ?, ?, ?)", (name, *row, _crc(row)))
    return True


def load(connection: sqlite3.Connection) -> dict[str, Row]:
    rows = {}
    for name, model, state, crc in connection.execute("SELECT node, model, state, crc FROM nodes").fetchall():
        if not (isinstance(model, bytes) and isinstance(state, bytes) and crc == _crc((model, state))):
            raise DamagedError(f"the checksum of node {name!r} is wrong")
        rows[name] = model, state
    return rows


def _crc(row: Row) -> int:
    return zlib.crc32(row[1], zlib.crc32(row[0]))
