"""The service while its wall clock is stepped."""

import sys
from datetime import datetime

import pytest

from navwatch.runtime.housekeeping import shelves
from navwatch.runtime.store import journal
from tests import streams
from tests.servers import Service

STEPPED = """
import os, sys, time
real = time.time
time.time = lambda: real() + 100 * 86400 * os.path.exists("stepped")
from navwatch.cli import main
main(sys.argv[1:])
"""


def test_shelves_and_retention_follow_elapsed_time(port, client, tmp_path):
    def left(alarm):
        return (datetime.fromisoformat(alarm["shelved_until"]) - datetime.fromisoformat(alarm["time"])).total_seconds()

    with Service(tmp_path / "service", port, [sys.executable, "-c", STEPPED], nodes={"n": streams.MODEL}) as service:
        for subject, duration in (("gyro1", 86400), ("aid", 2)):
            client.publish("navwatch/n/command", {"command": "shelve", "subject": subject, "duration": duration})
        client.alarm(subject="aid")
        (service.folder / "stepped").touch()
        client.publish("navwatch/n/command", {"command": "shelve", "subject": "gyro2", "duration": 60})
        assert left(client.alarm(subject="gyro1", by=shelves.CLOCK_STEP_OPERATOR)) == pytest.approx(86400, abs=2)
        assert left(client.alarm(subject="gyro2")) == pytest.approx(60, abs=0.1)
        client.alarm(event="unshelved")
        service.stop()
        service.start()
        service.stop()
    assert [alarm["subject"] for alarm in client.alarms(event="unshelved")] == ["aid"]
    assert [event.model_dump() for event in journal.history(service.folder / "state")] == client.alarms()
