"""Incidents on their way to the user. What they say is the monitor's business, and is tested there."""

import asyncio
import json
import shutil

import pytest

from navwatch.monitor.fleet import Fleet
from navwatch.runtime.housekeeping.incidents import Incidents
from navwatch.runtime.mqtt.outbox import Outbox
from navwatch.runtime.store import journal
from navwatch.runtime.store.journal import Entry
from navwatch.runtime.web.metrics import incident_samples
from navwatch.settings import Settings, Storage
from navwatch_protocol import Alarm, Incident
from navwatch_protocol.topics import incident_topic
from tests import streams
from tests.servers import Client, wait_for
from tests.streams import cli, cli_json

VEHICLE = 'Sea "Wolf"/\x1b[2J#'
TOPIC = incident_topic(VEHICLE)
MODEL = streams.LIMITED | {"vehicle": VEHICLE}
FAULTY = streams.heights([0, 2, 2, 2])


def incident(**fields):
    plain = {"id": "v-1", "vehicle": "v", "seq": 1, "t": 9.0, "active": True, "culprit": None, "message": "Words."}
    return Incident.model_validate(plain | {"suspects": [], "alarms": [{"node": "n", "subject": "baro"}]} | fields)


def retained(port, topic):
    with Client(port, topic, "marker") as newcomer:
        newcomer.publish("marker", b"after all that is retained")
        wait_for(lambda: newcomer.payloads("marker"))
        # An empty one is never retained: it is a deletion that came while the newcomer was listening.
        return [json.loads(payload) for payload in newcomer.payloads(topic) if payload]


def test_an_incident_from_its_opening_through_restarts_to_its_vehicles_retirement(mosquitto, service, client):
    def alarms(*arguments):
        return cli("alarms", *arguments, "--config", service.config, "--state", service.folder / "state").stdout

    client.send("b", MODEL)
    client.send("a", MODEL, FAULTY)
    opened = client.incident(vehicle=VEHICLE, active=True)
    heard = [
        (message.topic, message.qos) for message in client.messages if not message.topic.endswith(("status", "online"))
    ]
    assert heard == [("navwatch/a/alarm/baro", 1), (TOPIC, 1)]
    assert retained(mosquitto.port, TOPIC) == [opened]
    assert service.metric("incident_active", vehicle=VEHICLE) == service.metric("incidents_total") == 1
    assert (service.metric("nodes"), service.metric("stray_messages_total")) == (2, 0)
    wait_for(lambda: f'"event": "incident", "id": "{opened["id"]}"' in service.log())

    listing = alarms()
    assert listing.startswith(f'INCIDENT  Sea "Wolf"/\\u001b[2J#: {opened["message"]}\n')
    assert listing.splitlines()[-1].startswith("ACTIVE, unacknowledged  a/baro")
    assert json.loads(alarms("--json")) == [json.loads(alarms("--history", "--json"))] == client.alarms()
    assert json.loads(alarms("--json", "--incidents", "--node", "a")) == [opened]
    assert json.loads(alarms("--history", "--json", "--incidents", "--node", "a")) == opened
    assert alarms("--history", "--node", "other") == ""
    assert [line.split()[1] for line in alarms("--history").splitlines()] == ["RAISED", "INCIDENT"]

    service.stop()
    client.publish(TOPIC, b"", retain=True)  # The journal alone has it.
    service.start()
    assert wait_for(lambda: retained(mosquitto.port, TOPIC)) == [opened]
    service.kill()
    shutil.rmtree(service.folder / "state")  # The broker alone has it.
    service.start()
    assert (service.metric("incident_active", vehicle=VEHICLE), service.metric("incidents_total")) == (1, 0)
    cli_json("alarms", "rearm", "a", "baro", "--config", service.config)
    closed = client.incident(active=False)
    assert (closed["id"], closed["seq"] > opened["seq"]) == (opened["id"], True)

    client.publish("navwatch/a/model", b"", retain=True)
    wait_for(lambda: b"" in client.payloads("navwatch/a/alarm/baro"))
    assert retained(mosquitto.port, TOPIC) == [closed]
    client.publish("navwatch/b/model", b"", retain=True)
    wait_for(lambda: not retained(mosquitto.port, TOPIC))
    assert not [sample for sample in service.samples() if "vehicle" in sample.labels]
    service.stop()
    service.start()
    assert retained(mosquitto.port, TOPIC) == []
    client.send("a", MODEL, FAULTY)
    wait_for(lambda: client.incidents()[-1]["seq"] > closed["seq"])
    assert client.incidents()[-1]["id"] != opened["id"]


def test_an_alarm_is_never_journaled_without_the_incident_that_it_opened(tmp_path, monkeypatch):
    alarm = Alarm(node="v", subject="s", kind="drift", event="raised", active=True, seq=1, t=0, message="")
    transactions, append = [], journal.append
    monkeypatch.setattr(journal, "append", lambda new, *rest: transactions.append(len(new)) or append(new, *rest))

    async def main():
        outbox = Outbox(Storage(directory=tmp_path))
        outbox.add(Entry.of(alarm))
        outbox.add(Entry.of(incident()))
        await asyncio.sleep(0.01)
        await outbox.close(broker_alive=False)

    asyncio.run(main())
    assert transactions[0] == 2
    assert journal.history(tmp_path) == [alarm, incident()]


def kept(**settings):
    fleet, sent = Fleet(), []
    return Incidents(Settings(**settings), fleet, sent.append), fleet, sent


@pytest.mark.parametrize(("nodes", "taken"), [([], True), (["n"], True), (["other"], False)])
def test_only_a_later_incident_of_our_own_nodes_is_taken_from_the_broker(nodes, taken):
    incidents, _, sent = kept(broker={"nodes": nodes})
    for seq in (5, 4, 5):
        incidents.adopt(incident(seq=seq))
    assert [entry.seq for entry in sent] == [each.seq for each in incidents.standing.values()] == [5] * taken


def test_a_vehicle_that_its_last_node_leaves_is_ended():
    incidents, fleet, sent = kept()
    fleet.node("n")
    incidents.publish(incident())
    for vehicle, ended in ((None, False), ("v", False), ("w", True)):
        if vehicle:
            fleet.receive("n", "model", streams.LIMITED | {"vehicle": vehicle})
        incidents.end_deserted("n", vehicle or "n")
        assert (sent[-1].topic("p"), sent[-1].message == "") == ("p/v/incident", ended)


def test_the_metrics_of_an_incident():
    incidents, fleet, _ = kept()
    fleet.receive("quiet", "model", streams.LIMITED)
    fleet.receive("n", "model", streams.LIMITED | {"vehicle": "v"})
    fleet.receive("n", "epoch", FAULTY)
    suspects = [{"subject": "gyro", "probability": 0.9}, {"subject": "gyro", "probability": 0.01}, {"subject": "log"}]
    suspects += [{"subject": f"s{k}", "probability": 0.02} for k in range(20)]
    incidents.publish(incident())
    incidents.publish(incident(culprit="gyro", suspects=suspects))
    assert incident_samples(incidents, list(fleet.nodes.values())) == {
        "incident_active": {'{vehicle="quiet",culprit=""}': 0, '{vehicle="v",culprit="gyro"}': 1},
        "incident_shelved": {'{vehicle="quiet"}': 0, '{vehicle="v"}': 0},
        "incidents_total": {'{vehicle="quiet"}': 0, '{vehicle="v"}': 1},
        "incident_suspect_probability": {
            f'{{vehicle="v",subject="{subject}"}}': p for subject, p in (("gyro", 0.9), ("s0", 0.02), ("s1", 0.02))
        },
    }
    fleet.receive("n", "command", {"command": "shelve", "subject": "baro"})
    assert incident_samples(incidents, [])["incident_shelved"] == {'{vehicle="v"}': 1}
    incidents.publish(incident(culprit="gyro", suspects=suspects, active=False))
    closed = incident_samples(incidents, [])
    assert (closed["incident_active"], "incident_suspect_probability" in closed) == (
        {'{vehicle="v",culprit=""}': 0},
        False,
    )
