"""Checkpoints on a disk that is busy."""

import asyncio
import contextlib
import sqlite3

from navwatch.runtime.store import checkpoints
from tests import streams
from tests.runtime.stand_ins import deliver, until


def test_a_checkpoint_that_could_not_be_written_is_tried_again(offline):
    async def scenario(service):
        housekeeping = service.housekeeping
        with contextlib.closing(sqlite3.connect(housekeeping.database.path)) as other:
            other.execute("BEGIN IMMEDIATE")
            deliver(service, "n/model", streams.LIMITED)
            await until(lambda: not housekeeping.database.ok)
        await asyncio.sleep(0.05)
        housekeeping.flush()
        return await housekeeping.database.submit(checkpoints.load)

    assert list(offline(scenario)) == ["n"]
