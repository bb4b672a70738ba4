"""Work on many items in processes, with the results in order.

The standard library's pools lose all their work, or hang, when one process dies. Here that costs one item.
"""

import contextlib
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
Progress = Callable[[float], None]


class DiedError(Exception):
    """The process that had an item ended without its result."""


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass
class _Worker:
    process: Any
    pipe: Any
    item: int = -1  # the place of the item that it has


class Workers(Generic[Item, Result]):
    """`work(item, progress)` for each item. It and the items must be picklable. No process outlives the block.

    The workers' temporary files go into `scratch`, which the caller removes, since a worker that is killed cannot.
    """

    def __init__(
        self, work: Callable[[Item, Progress], Result], items: Sequence[Item], count: int, scratch: Path
    ) -> None:
        self._work, self._items, self._count, self._scratch = work, items, count, scratch
        self._waiting = deque(range(len(items)))
        self._workers: list[_Worker] = []
        self._done: dict[int, Result | DiedError] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for worker in list(self._workers):
            self._end(worker)

    def result(self, item: int, progress: Progress) -> Result:
        """Waits for the item at that place, while the later ones go on. Raises DiedError."""
        while item not in self._done:
            while self._waiting and len(self._workers) < self._count:
                self._start()
            ready = wait([worker.pipe for worker in self._workers])
            for worker in [worker for worker in self._workers if worker.pipe in ready]:
                self._hear(worker, progress if worker.item == item else None)
        result = self._done.pop(item)
        if isinstance(result, DiedError):
            raise result
        return result

    def _start(self) -> None:
        # A fork has the imports and the kernels already, which take longer to load than most logs do to replay.
        method = multiprocessing.get_start_method(allow_none=True) or ("fork" if sys.platform == "linux" else "spawn")
        context: Any = multiprocessing.get_context(method)
        ours, theirs = context.Pipe()
        worker = _Worker(context.Process(target=_serve, args=(self._work, theirs, self._scratch), daemon=True), ours)
        with theirs, _deaf_to_interrupts():
            worker.process.start()
            self._workers.append(worker)
        self._give(worker)

    def _give(self, worker: _Worker) -> None:
        if not self._waiting:
            return self._end(worker)
        worker.item = self._waiting.popleft()
        with contextlib.suppress(OSError):  # If it has died, the next read will say so.
            worker.pipe.send(self._items[worker.item])

    def _hear(self, worker: _Worker, progress: Progress | None) -> None:
        try:
            finished, value = worker.pipe.recv()
        except (EOFError, OSError):
            worker.process.join(5)
            self._done[worker.item] = DiedError(_fate(worker.process.exitcode))
            return self._end(worker)
        if finished:
            self._done[worker.item] = value
            self._give(worker)
        elif progress:
            progress(value)

    def _end(self, worker: _Worker) -> None:
        worker.process.kill()
        worker.process.join()
        worker.pipe.close()
        self._workers.remove(worker)


def _fate(code: int | None) -> str:
    if code is None or code >= 0:
        return f"failed with status {code}"
    return f"was ended by signal {-code}" + (", as happens when memory runs out" if code == -9 else "")


@contextlib.contextmanager
def _deaf_to_interrupts() -> Iterator[None]:
    """Ignore Ctrl-C, as will any process started meanwhile. It reaches the whole group, but is for the parent."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


def _serve(work: Callable[[Any, Progress], Any], pipe: Any, scratch: Path) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tempfile.tempdir = str(scratch)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            pipe.send((True, work(pipe.recv(), lambda fraction: pipe.send((False, fraction)))))


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
