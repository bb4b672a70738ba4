"""The service when things go wrong: crashes, outages, bad disks and floods."""

import contextlib
import resource
import shutil
import signal
import sqlite3
import subprocess
import sys
import time

import psutil
import pytest

from benchmarks import faults
from navwatch.runtime.housekeeping.nodes import UNREAD
from navwatch.runtime.store import journal
from tests import streams
from tests.servers import Client, Mosquitto, Service, get, wait_for
from tests.streams import Monitor, epochs

RAMP = epochs(2000, drift=streams.ramp(1200))
JAMMED = epochs(260, disturb=streams.noisy(200))
ONLINE = "navwatch/navwatch/online"


@pytest.mark.parametrize("how", ["stop", "kill"])
def test_a_restart_during_a_slow_ramp_keeps_the_old_normal(mosquitto, client, tmp_path, how):
    (expected,) = Monitor(trace=False).send(RAMP).alarms
    cut = int(expected.t) - 30
    with Service(tmp_path / "service", mosquitto.port, state={"checkpoint_period": 0.1}) as service:
        client.send("n", streams.MODEL, RAMP[:cut])
        wait_for(lambda: client.status("n").get("epochs") == cut)
        time.sleep(1.5)
        assert getattr(service, how)() in (0, None)
        wait_for(lambda: client.payloads(ONLINE)[-1] == b"offline")
        assert (client.status("n")["health"] == "blind") == (how == "stop")
        client.send("n", None, RAMP[cut:])  # The broker keeps these for the service's session.
        service.start()
        raised = client.alarm(subject="gyro1")
        assert raised | {"time": None, "seq": 1} == expected.model_dump()
        service.kill()
        service.start()
        assert (service.metric("alarm_active", subject="gyro1"), service.metric("subject_watched")) == (1, 0)
        client.publish("navwatch/n/command", {"command": "acknowledge", "subject": "gyro1"})
        assert client.alarm(event="acknowledged")["seq"] == raised["seq"] + 1


def test_the_broker_may_start_late_and_lose_everything(need, tmp_path):
    need("mosquitto")
    broker = Mosquitto(tmp_path / "broker")
    service = Service(tmp_path / "service", broker.port, detection={"link_timeout": 2})
    with contextlib.ExitStack() as stack:
        for process in (broker, service):
            stack.callback(process.kill)
        service.start(wait=False)
        wait_for(lambda: "broker_down" in service.log())
        assert (get(f"{service.url}/ready")[0], get(f"{service.url}/healthy")[0]) == (503, 200)
        broker.start()
        wait_for(service.ready)
        with Client(broker.port, "navwatch/+/alarm/+") as client:
            client.send("n", streams.MODEL | {"rate": 100}, [e | {"t": e["t"] / 10} for e in JAMMED])
            alarm = client.alarm(subject="aid")
        broker.kill()
        time.sleep(4)
        assert service.metric("broker_connected") == service.metric("test_state", state="ok") == 0
        broker.start()
        with Client(broker.port, "navwatch/+/alarm/+", ONLINE) as client:
            assert client.alarm(subject="aid") == alarm
            time.sleep(1.5)
            assert (client.payloads(ONLINE), client.alarms(kind="link")) == ([b"online"], [])


def test_a_silent_connection_is_noticed_within_two_keepalives(mosquitto, tmp_path):
    settings = {"broker": {"keepalive": 3}, "detection": {"link_timeout": 2}, "nodes": {"mute": {}}}
    with Service(tmp_path / "service", mosquitto.port, **settings) as service:
        mosquitto.process.send_signal(signal.SIGSTOP)
        wait_for(lambda: not service.ready(), 2 * 3)
        assert service.metric("alarm_active") == 0
        mosquitto.process.send_signal(signal.SIGCONT)
        wait_for(service.ready)


@pytest.mark.parametrize("name", ["journal", "checkpoints"])
def test_a_corrupt_store_is_set_aside_and_nothing_is_forgotten(mosquitto, service, client, name):
    client.send("n", streams.MODEL, RAMP[:1700])
    first = client.alarm(subject="gyro1")
    service.stop()
    path = service.folder / f"state/{name}.sqlite"
    path.write_bytes(b"rubbish" * 1000)
    service.start()
    assert [found.read_bytes() for found in path.parent.glob("*.corrupt-*")] == [b"rubbish" * 1000]
    assert '"critical"' in service.log()
    client.send("n", None, RAMP[1700:])
    service.wait_for_epochs(300)
    assert service.metric("alarm_active", subject="gyro1") == service.metric("store_corrupt_total") == 1
    client.publish("navwatch/n/command", {"command": "acknowledge", "subject": "gyro1"})
    assert client.alarm(event="acknowledged")["seq"] > first["seq"]


def test_seq_goes_on_rising_when_the_state_and_the_retained_messages_are_both_lost(service, client):
    client.send("n", streams.LIMITED, streams.heights([2] * 3))
    before = [client.alarm(), client.incident()]
    service.kill()
    shutil.rmtree(service.folder / "state")
    for topic in ("alarm/baro", "incident", "model"):
        client.publish(f"navwatch/n/{topic}", b"", retain=True)
    service.start()
    service.stop()  # The floor must outlast a run in which the node was not heard.
    service.start()
    client.send("n", streams.LIMITED, streams.heights([2] * 3, start=100))
    after = [client.alarm(t=102), client.incident(t=102)]
    assert [new["seq"] > old["seq"] for old, new in zip(before, after, strict=True)] == [True, True]


def test_a_store_from_a_later_release_is_left_alone(service):
    service.stop()
    with contextlib.closing(sqlite3.connect(service.folder / "state/journal.sqlite")) as connection:
        connection.execute("PRAGMA user_version = 99")
    service.start(wait=False)
    assert (service.process.wait(60), "later navwatch" in service.log()) == (2, True)


@pytest.mark.parametrize("trouble", ["full", "locked"])
def test_a_bad_disk_does_not_stop_alarms_and_the_journal_catches_up(service, client, trouble):
    process = psutil.Process(service.process.pid)
    with contextlib.ExitStack() as stack:
        if trouble == "full":
            if not hasattr(process, "rlimit"):
                pytest.skip("another process's limits can be set only on Linux")
            stack.callback(process.rlimit, resource.RLIMIT_FSIZE, process.rlimit(resource.RLIMIT_FSIZE))
            process.rlimit(resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))
        else:
            stack.enter_context(contextlib.closing(sqlite3.connect(service.folder / "state/journal.sqlite"))).execute(
                "BEGIN IMMEDIATE"
            )
        client.send("n", streams.MODEL, JAMMED)
        alarm = client.alarm(subject="aid")
        wait_for(lambda: service.metric("store_ok", store="journal") == 0)
    wait_for(lambda: service.metric("store_ok") == 2)
    assert alarm in [event.model_dump() for event in journal.history(service.folder / "state")]


def test_a_checkpoint_that_cannot_be_read_at_the_start_is_neither_ignored_nor_overwritten(service, client):
    if not hasattr(psutil.Process, "rlimit"):
        pytest.skip("another process's limits can be set only on Linux")

    def start_on_a_full_disk():
        full = (1, resource.RLIM_INFINITY)
        service.options["preexec_fn"] = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, full)
        service.start()

    # The ramp goes on while the service is away, and has stopped when it is back.
    stream = epochs(2400, drift=lambda t: streams.ramp(1200, 0.01)(min(t, 1700)))
    client.send("n", streams.MODEL, stream[:1000])
    client.send("m", streams.model(aid={"unit": "m"}), stream[:1000])
    service.wait_for_epochs(2000)
    service.stop()
    start_on_a_full_disk()
    client.send("m", None, stream[2000:2100])
    assert client.alarm(node="m", subject="gyro1")["axis"] == "gx"
    service.kill()

    # What a crash leaves cannot be read without writing.
    path = service.folder / "state/checkpoints.sqlite"
    crash = "import os, sqlite3, sys; sqlite3.connect(sys.argv[1]).execute('PRAGMA user_version = 1'); os._exit(0)"
    subprocess.run([sys.executable, "-c", crash, path], check=True)
    start_on_a_full_disk()
    client.send("n", None, stream[2000:2300])
    wait_for(lambda: client.status("n").get("t") == 2300)
    status = client.status("n")
    assert (status["health"], status["unwatched"], UNREAD in status["notes"]) == ("degraded", ["gyro1", "gyro2"], True)
    assert client.alarms(node="n", kind="drift") == []
    psutil.Process(service.process.pid).rlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    wait_for(lambda: UNREAD not in client.status("n")["notes"])
    client.send("n", None, stream[2300:])
    assert client.alarm(node="n", subject="gyro1")["axis"] == "gx"


def test_retention_is_bounded(port, client, tmp_path):
    with Service(tmp_path / "service", port, state={"retention_events": 5}, nodes={"n": streams.MODEL}) as service:
        for _ in range(20):
            client.publish("navwatch/n/command", {"command": "shelve", "subject": "aid"})
        wait_for(lambda: len(client.alarms()) == 20)
        service.stop()
    assert [event.seq for event in journal.history(service.folder / "state")] == [
        alarm["seq"] for alarm in client.alarms()[-5:]
    ]


def test_random_kills_lose_no_alarm(need, tmp_path):
    need("mosquitto")
    outcome = faults.kills(tmp_path, 8)
    assert outcome["journaled"] > outcome["incident messages"] >= outcome["faults"] == 6
    failures = (
        "undelivered",
        "nodes out of order",
        "missed or forgotten",
        "cleared during a fault",
        "false alarms",
        "incidents missed or forgotten",
        "incidents opened twice",
        "resets",
    )
    assert {key: outcome[key] for key in failures} == dict.fromkeys(failures, 0)
