"""Commands that come too late."""

import json
import time

from navwatch.monitor.view import timestamp
from tests import streams
from tests.servers import Client, Mosquitto, Service, wait_for
from tests.streams import cli_json


def test_a_stale_rearm_is_refused_and_a_fresh_one_obeyed(need, tmp_path):
    need("mosquitto")
    rearm = {"command": "rearm", "subject": "baro"}
    with (
        Mosquitto(tmp_path / "broker", Mosquitto.OPEN + "queue_qos0_messages true\n") as broker,
        Service(tmp_path / "service", broker.port) as service,
        Client(broker.port, "navwatch/n/#") as client,
    ):
        client.send("n", streams.LIMITED, streams.heights([2] * 3))
        seq = client.alarm(subject="baro")["seq"]
        service.stop()
        client.publish("navwatch/n/command", rearm)
        service.start()
        for stale in ({"seq": seq - 1}, {"time": timestamp(time.time() - 40)}):
            client.publish("navwatch/n/command", rearm | stale)
        wait_for(lambda: service.metric("rejects_total", reason="command") == 3, what=service.log)
        assert service.metric("alarm_active", subject="baro") == 1
        assert [words in service.log() for words in ("was away", "has changed since", "40 s ago")] == [True] * 3
        assert not cli_json("alarms", "rearm", "n/baro", "--config", service.config)["active"]
        sent = json.loads(client.payloads("navwatch/n/command")[-1])
        assert (sent["seq"], timestamp(time.time() - 10) < sent["time"] < timestamp(time.time())) == (seq, True)
