"""Tables that are slow to work out, kept on disk. A file that is damaged, stale or unwritable costs only time."""

import contextlib
import functools
import hashlib
import io
import itertools
import os
import secrets
from collections.abc import Callable
from pathlib import Path

import numpy as np
import platformdirs

from navwatch.compiled import Array

_HERE = Path(__file__).parent
_CHECKSUM_BYTES = 32
MAX_FILES = 10_000  # in one folder; beyond it, the oldest go until half that many are left
_written = itertools.count()


@functools.cache
def folders() -> list[Path]:
    """Where tables are looked for. A new one goes into the first that can be written."""
    try:
        return [_HERE / "__pycache__", platformdirs.user_cache_path("navwatch")]
    except RuntimeError:  # The user has no home.
        return [_HERE / "__pycache__"]


@functools.cache
def _source() -> bytes:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(_HERE.glob("*.py")))).digest()


def _checksum(name: str, content: bytes) -> bytes:
    """A digest that ties a table to its name, and to the code that made it."""
    return hashlib.sha256(_source() + name.encode() + content).digest()


def stored(name: str, make: Callable[[], Array]) -> Array:
    """The table of that name from disk, or else from `make`, and then saved."""
    for folder in folders():
        with contextlib.suppress(OSError):
            data = (folder / name).read_bytes()
            if data[:_CHECKSUM_BYTES] == _checksum(name, data[_CHECKSUM_BYTES:]):
                return np.asarray(np.load(io.BytesIO(data[_CHECKSUM_BYTES:])))
    table, content = make(), io.BytesIO()
    np.save(content, table)
    for folder in folders():
        if _write(folder / name, _checksum(name, content.getvalue()) + content.getvalue()):
            if next(_written) % 100 == 0:
                _prune(folder)
            break
    return table


def stored_number(name: str, probability: float, make: Callable[[], float]) -> float:
    return float(stored(f"{name}-{float(probability).hex()}.table", lambda: np.array(make())))


def _prune(folder: Path) -> None:
    """Delete the oldest tables if there are too many. Every new model may bring new ones."""
    with contextlib.suppress(OSError):
        if len(files := list(folder.glob("*.table"))) > MAX_FILES:
            for file in sorted(files, key=lambda file: file.stat().st_mtime)[: -MAX_FILES // 2]:
                file.unlink()


def _write(path: Path, data: bytes) -> bool:
    """Write a file atomically, since other processes may be reading. False if it cannot be written."""
    draft = path.with_name(f"{path.name}.{secrets.token_hex(4)}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(data)
        os.replace(draft, path)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()
        return False
    return True
