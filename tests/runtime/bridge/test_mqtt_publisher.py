import asyncio
import json

from navwatch.recordings.reading import Message
from navwatch.runtime.bridge import mqtt_publisher
from navwatch.runtime.mqtt.embedded_broker import HOST
from navwatch.settings import Broker
from tests.servers import Client, wait_for


def epochs(start, end):
    return [Message("n", "epoch", {"t": t, "seq": t}) for t in range(start, end)]


def times(payloads):
    lists = [json.loads(payload) for payload in payloads]
    return [epoch["t"] for one in lists for epoch in (one if isinstance(one, list) else [one])]


def test_an_outage_keeps_the_model_and_the_latest_epochs_in_bounded_memory(mosquitto, monkeypatch):
    monkeypatch.setattr(mqtt_publisher, "MOST_QUEUE_BYTES", 50_000)
    said = []

    async def scene():
        out = mqtt_publisher.MqttPublisher(Broker(url=f"mqtt://{HOST}:{mosquitto.port}"), said.append)
        sending = asyncio.create_task(out.run())
        out.put([Message("n", "model", {"rate": 1}), Message("m", "model", {"rate": 3}), *epochs(0, 10)])
        assert await out.flush(60)
        mosquitto.kill()
        while not said:  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        out.put([Message("n", "model", {"rate": 2}), *epochs(10, 5000), Message("n", "leaving", {})])
        assert (45_000 < out.size <= 50_000, await out.flush(0.05)) == (True, False)
        mosquitto.start()
        with Client(mosquitto.port, "navwatch/#") as client:  # The publisher cannot run until this has subscribed.
            assert await out.flush(60)
            wait_for(lambda: client.payloads("navwatch/n/leaving"))
        sending.cancel()
        return client

    client = asyncio.run(scene())
    heard = times(client.payloads("navwatch/n/epoch"))
    assert (heard, len(heard) > 250) == (list(range(heard[0], 5000)), True)
    assert [message.payload for message in client.messages[:2]] == [b'{"rate":2}', b'{"rate":3}']
    assert (client.messages[-1].topic, client.messages[-1].payload) == ("navwatch/n/leaving", b"{}")
    assert [text.split()[0] for text in said] == ["no", "too", "connected"]
    with Client(mosquitto.port, "navwatch/#") as late:
        late.publish("navwatch/end", b"1")
        wait_for(lambda: late.payloads("navwatch/end"))
    assert {message.topic for message in late.messages if message.retain} == {"navwatch/n/model", "navwatch/m/model"}


def test_a_new_flights_model_keeps_the_last_flights_sources(mosquitto):
    async def scene():
        out = mqtt_publisher.MqttPublisher(Broker(url=f"mqtt://{HOST}:{mosquitto.port}"), print)
        sending = asyncio.create_task(out.run())
        out.put(Message("n", "model", {"sources": {name: {"channels": ["x"]}}}) for name in ("mag", "baro"))
        assert await out.flush(60)
        sending.cancel()

    asyncio.run(scene())
    with Client(mosquitto.port, "navwatch/n/model") as client:
        (model,) = wait_for(lambda: client.payloads("navwatch/n/model"))
    assert list(json.loads(model)["sources"]) == ["mag", "baro"]
