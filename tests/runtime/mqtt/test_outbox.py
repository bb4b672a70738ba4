"""The delivery guarantee, with a list for a broker."""

import asyncio
import time

from navwatch.runtime.mqtt.outbox import SETTLING_TIME, Outbox
from navwatch.runtime.store import journal
from navwatch.runtime.store.journal import Entry
from navwatch.settings import Storage
from navwatch_protocol import Alarm, Incident


def alarm(seq, subject="s"):
    return Entry.of(
        Alarm(node="n", subject=subject, kind="drift", event="raised", active=True, seq=seq, t=0, message="")
    )


INCIDENT = Entry.of(
    Incident(id="n-1", vehicle="n", seq=1, t=0, active=True, culprit=None, suspects=[], alarms=[], message="")
)
EVENTS = [alarm(1), INCIDENT, alarm(2)]


async def connection(outbox, standing=()):
    """What goes out over one connection, which ends when nothing is left to send."""
    sent = []

    async def publish(entry):
        sent.append(entry)

    sending = asyncio.create_task(outbox.send_forever(publish, standing))
    for _ in range(500):
        await asyncio.sleep(0.01)
        if not outbox:
            break
    sending.cancel()
    await asyncio.wait([sending])
    return sent


def run(folder, events=(), standing=(), connections=1, broker_alive=False):
    async def main():
        outbox = Outbox(Storage(directory=folder))
        await outbox.load()
        for entry in events:
            outbox.add(entry)
        sent = [await connection(outbox, standing) for _ in range(connections)]
        await outbox.close(broker_alive=broker_alive)
        return sent

    return asyncio.run(main())


def test_events_that_the_broker_may_not_have_saved_are_sent_again_after_a_reconnect(tmp_path):
    assert run(tmp_path, EVENTS, connections=2) == [EVENTS, EVENTS]


def test_undelivered_events_are_sent_at_the_next_start_and_delivered_ones_are_not(tmp_path):
    run(tmp_path, EVENTS, connections=0)
    assert run(tmp_path, broker_alive=True) == [EVENTS]
    assert run(tmp_path) == [[]]


def test_what_is_retained_in_the_end_is_each_subjects_latest(tmp_path):
    """A run that could not read the journal leaves its old events undelivered, behind later ones that were."""
    run(tmp_path, [alarm(1), alarm(2, "other")], connections=0)
    standing = [alarm(2, "other"), alarm(3, "quiet"), alarm(9)]
    assert run(tmp_path, standing=standing) == [[alarm(3, "quiet"), alarm(1), alarm(2, "other"), alarm(9)]]


def test_an_event_is_delivered_only_once_the_broker_has_outlived_it_and_is_kept_until_then(tmp_path):
    async def main():
        outbox, found = Outbox(Storage(directory=tmp_path, retention_days=1e-9)), []
        outbox.add(alarm(1))
        await connection(outbox)
        for outlived in (SETTLING_TIME - 5, SETTLING_TIME + 1):
            outbox.upkeep(time.monotonic() + outlived)
            found.append((await outbox.database.submit(journal.load)).undelivered)
        await outbox.close(broker_alive=False)
        return found

    assert asyncio.run(main()) == [[alarm(1)], []]
    assert journal.history(tmp_path) == []
