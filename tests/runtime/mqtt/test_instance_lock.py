"""Two services that meet on one broker."""

import pytest

from navwatch.runtime.mqtt.instance_lock import InstanceClaim, InstanceLock
from navwatch.settings import Broker
from tests import streams
from tests.servers import Service, wait_for
from tests.streams import cli, cli_json


def test_a_second_service_of_one_name_stops_and_the_first_stays(mosquitto, service, client, tmp_path):
    second = Service(tmp_path / "second", mosquitto.port)
    try:
        second.start(wait=False)
        assert second.process.wait(30) == 2
    finally:
        second.kill()
    assert "another navwatch named 'navwatch' is running" in second.log()
    wait_for(service.ready)
    client.send("n", streams.LIMITED, streams.heights([2] * 3))
    assert client.alarm(subject="baro")["active"]
    assert client.payloads("navwatch/navwatch/online")[-1] == b"online"


@pytest.mark.parametrize(
    ("run", "connection", "nodes", "rival"),
    [("a", 3, [], True), ("a", 2, [], False), ("a", 1, [], False), ("b", 3, [], False), ("a", 3, ["n"], False)],
)
def test_a_dead_runs_claim_that_a_restarted_broker_brings_back_is_no_rival(run, connection, nodes, rival):
    lock = InstanceLock(Broker())
    assert not lock.has_rival(InstanceClaim(run="a", connection=2, nodes=[]))
    assert not any(lock.has_rival(lock.renew().model_copy()) for _ in range(2))
    assert lock.has_rival(InstanceClaim(run=run, connection=connection, nodes=nodes)) == rival


def test_the_alarm_of_a_node_that_was_left_out_is_listed_with_a_warning(mosquitto, service, client, tmp_path):
    client.send("n", streams.LIMITED, streams.heights([2] * 3))
    client.incident(vehicle="n")
    assert cli("alarms", "--config", service.config).stderr == ""
    service.stop()
    with Service(service.folder, mosquitto.port, broker={"nodes": ["other"]}) as narrowed:
        listing = cli("alarms", "--config", narrowed.config)
        assert ("n/baro" in listing.stdout, "nothing watches n:" in listing.stderr) == (True, True)
        assert (
            "nothing was sent: nothing watches n"
            in cli("alarms", "rearm", "n/baro", "--config", narrowed.config).stderr
        )
        assert narrowed.metric("alarm_active", node="n") == narrowed.metric("incident_active") == 0
        with Service(tmp_path / "heir", mosquitto.port, broker={"instance": "heir", "nodes": ["n"]}) as heir:
            assert cli("alarms", "--config", narrowed.config).stderr == ""
            assert not cli_json("alarms", "rearm", "n/baro", "--config", heir.config)["active"]
            assert client.incident(active=False)["id"] == client.incident(active=True)["id"]
