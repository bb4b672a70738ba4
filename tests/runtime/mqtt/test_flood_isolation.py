"""A flood, on real Mosquitto."""

import json
import signal

import pytest

from benchmarks import load
from tests import streams
from tests.servers import Client, Mosquitto, Service, wait_for


def is_isolated(client, node):
    return any("connection of its own" in note for note in client.status(node).get("notes", []))


def test_a_flooder_is_moved_apart_and_the_others_lose_nothing(need, tmp_path):
    need("mosquitto")
    quiet = streams.epochs(80, disturb=streams.noisy(40))
    with (
        Mosquitto(tmp_path / "broker", Mosquitto.DEFAULT) as broker,
        Service(tmp_path / "service", broker.port, limits={"queue_bytes": 1 << 20}) as service,
        Client(broker.port, "navwatch/+/alarm/+", "navwatch/+/status") as client,
    ):
        client.send("flood", load.MODEL)
        client.send("quiet", streams.MODEL)
        wait_for(lambda: service.metric("test_state", test="nis") == 2)
        with load.Load(broker.port, ["flood"], 40_000, 60) as flooding:
            wait_for(lambda: is_isolated(client, "flood") and service.metric("lost_epochs_total", node="flood"))
            memory, sent = service.memory(), flooding.sent
            client.send("late", streams.MODEL)
            wait_for(lambda: client.status("late").get("tests"))
            heard = len(client.payloads("navwatch/late/status"))
            wait_for(lambda: len(client.payloads("navwatch/late/status")) > heard)
            for node in ("quiet", "late"):
                for epoch in quiet:
                    client.publish(f"navwatch/{node}/epoch", epoch)
                client.alarm(node=node, subject="aid")
                service.wait_for_epochs(len(quiet), node=node)
            wait_for(lambda: flooding.sent > sent + 20_000)
            assert service.memory() < memory + 20e6, "what was sent meanwhile is 80 MB"
        assert not is_isolated(client, "quiet")
        wait_for(lambda: not is_isolated(client, "flood"), 60)
        client.send("after", None, streams.epochs(1))
        wait_for(lambda: client.status("after"))


@pytest.mark.parametrize("named", [[], ["burst", "other"]], ids=["any node", "nodes in the settings"])
def test_a_burst_loses_and_repeats_nothing_on_its_way_out_and_back(port, tmp_path, named):
    count, stream = 0, (json.dumps(epoch | {"seq": k}) for k, epoch in enumerate(streams.heights([0] * 4100)))
    with (
        Service(tmp_path / "service", port, broker={"nodes": named, "keepalive": 60}) as service,
        Client(port, "navwatch/burst/status") as client,
    ):

        def send(many):
            for _ in range(many):
                last = client.paho.publish("navwatch/burst/epoch", next(stream), qos=1)
            last.wait_for_publish(60)
            return many

        for node in ("burst", "other"):
            client.send(node, streams.LIMITED)
        wait_for(lambda: service.metric("test_state", test="nis") == 2)
        service.process.send_signal(signal.SIGSTOP)  # However slowly they are sent, they then arrive as a flood.
        count += send(2000)
        service.process.send_signal(signal.SIGCONT)
        count += send(2000)
        wait_for(lambda: "connection of its own" in service.log())
        assert service.stop() == 0
        count += send(100)
        service.start()
        service.wait_for_epochs(count)
        assert [service.metric(f"{name}_total") for name in ("epochs", "lost_epochs", "rejects")] == [count, 0, 0]
