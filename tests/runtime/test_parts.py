"""The service's parts put together, with no broker, and a test in the broker's place."""

import asyncio
import contextlib
import json
import logging
import sqlite3
import time

import aiomqtt
import pytest

from navwatch.runtime import logs
from navwatch.runtime.service import Service
from navwatch.runtime.store import checkpoints
from navwatch.runtime.web import server
from navwatch.settings import Log, Settings
from navwatch_protocol import Alarm, Incident
from navwatch_protocol.codec import encode_json
from tests import streams
from tests.servers import get


@pytest.fixture
def run(tmp_path):
    def running(scenario, **settings):
        async def main():
            service = Service(Settings(state={"directory": tmp_path}, **settings))
            await service._restore()
            service.started = True
            await service._restore_nodes()
            service.dispatcher.inbox.resume()
            try:
                return await scenario(service)
            finally:
                service.dispatcher.close()
                await service.outbox.close(broker_alive=False)
                await service.housekeeping.close()

        return asyncio.run(main())

    return running


async def until(condition):
    async with asyncio.timeout(10):
        while not condition():  # noqa: ASYNC110 - nothing to wait on
            await asyncio.sleep(0.005)


def deliver(service, topic, payload, retain=False):
    data = payload if isinstance(payload, bytes) else encode_json(payload)
    service.dispatcher.receive(aiomqtt.Message(f"navwatch/{topic}", data, 1, retain, 0, None))


async def nodes(service):
    return list(service.fleet.nodes)


def test_a_retained_event_counts_only_on_its_own_topic(run):
    alarm = Alarm(node="n", subject="s", kind="drift", event="raised", active=True, seq=2**50, t=0, message="")
    incident = Incident(id="n-1", vehicle="n", t=0, active=True, culprit=None, suspects=[], alarms=[], message="")

    async def scenario(service):
        for alarm_topic, incident_topic, taken in (("m/alarm/s", "m/incident", []), ("n/alarm/s", "n/incident", ["n"])):
            deliver(service, alarm_topic, alarm.model_dump(), retain=True)
            deliver(service, incident_topic, incident.model_dump(), retain=True)
            assert list(service.fleet.nodes) == list(service.incidents.standing) == taken

    run(scenario)


def test_a_retired_node_stays_retired_and_one_in_the_settings_cannot_be(run):
    async def announce(service):
        deliver(service, "n/model", streams.LIMITED)
        await until(lambda: not service.dispatcher.inbox.busy)

    async def retire(service):
        deliver(service, "n/model", b"")
        return await nodes(service)

    run(announce)
    assert run(retire, nodes={"n": {}}) == run(retire, broker={"nodes": ["n"]}) == run(nodes) == ["n"]
    assert run(retire) == run(nodes) == []


def test_a_model_whose_one_epoch_would_hold_up_the_others_is_refused_by_name(run):
    async def scenario(service):
        for count in (4, 5):
            sensors = {f"g{i}": {"states": ["a"], "dynamics": {"type": "reported"}} for i in range(count)}
            deliver(service, f"n{count}/model", {"states": ["a", "b"], "sensors": sensors})
        await until(lambda: not service.dispatcher.inbox.busy)
        return service.fleet.nodes

    light, heavy = run(scenario, limits={"states": 2}).values()
    assert (light.model is not None, heavy.model, heavy.rejects) == (True, None, {"limit": 1})
    assert "as much as 5 sensors of 2 states each, over the limit of 4 (limits.states)" in heavy.last_problem


def test_a_checkpoint_that_could_not_be_written_is_tried_again(run):
    async def scenario(service):
        housekeeping = service.housekeeping
        with contextlib.closing(sqlite3.connect(housekeeping.database.path)) as other:
            other.execute("BEGIN IMMEDIATE")
            deliver(service, "n/model", streams.LIMITED)
            await until(lambda: not housekeeping.database.ok)
        await asyncio.sleep(0.05)
        housekeeping.flush()
        return await housekeeping.database.submit(checkpoints.load)

    assert list(run(scenario)) == ["n"]


def test_a_node_whose_messages_are_waiting_is_not_called_silent(run):
    async def scenario(service):
        service.connection.up.set()
        service.connection.heard = time.monotonic() + 1000
        node, alarmed = service.fleet.nodes["n"], []
        for change in (service.dispatcher.inbox.hold, service.dispatcher.inbox.release):
            change("n")
            service.housekeeping.visit(node)
            alarmed.append(node.is_active("link"))
        return alarmed

    assert run(scenario, nodes={"n": {}}) == [False, True]


def test_the_service_is_unhealthy_when_its_rounds_have_stopped(run):
    async def scenario(service):
        web, answers = server.WebServer(service), []
        port = await web.start("127.0.0.1:0")
        for age in (0, server.STUCK + 1):
            service.housekeeping.last = time.monotonic() - age
            answers.append(await asyncio.to_thread(get, f"http://127.0.0.1:{port}/healthy"))
        await web.close()
        return answers

    assert run(scenario) == [(200, "healthy\n"), (503, "stuck\n")]


def test_a_users_text_reaches_the_log_with_no_control_characters(capsys, monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    for form in ("text", "json"):
        logs.configure(Log(format=form))
        logs.log(logging.WARNING, "incident", "a\x1b[2J\nb", vehicle="c\x9bd")
    text, as_json = capsys.readouterr().err.splitlines()
    assert text.endswith("WARNING a?[2J?b [event=incident vehicle=c?d]")
    assert (as_json.isprintable(), json.loads(as_json)["vehicle"]) == (True, "c\x9bd")
