"""The whole service on real Mosquitto, while things go wrong: kills at random moments, and a flood."""

import random
import threading
import time

from navwatch.runtime.store import journal
from navwatch_protocol import Publisher
from tests import streams
from tests.servers import Client, Mosquitto, Service, wait_for

from . import load

PERSISTENT = Mosquitto.OPEN + "persistence true\nautosave_interval 1\n"
KILL_PERIOD = 2.5  # s; the mean time between kills
STREAM_EPOCHS = 4000
EVENTS = ("navwatch/+/alarm/+", "navwatch/+/incident")


def kills(folder, count, seed=0):
    """SIGKILL the service or the broker `count` times during eight streams, six of which develop a fault."""
    rng = random.Random(seed)
    onsets = [rng.randrange(800, 3000) for _ in range(6)]
    made = {f"ramp{i}": streams.epochs(STREAM_EPOCHS, i, drift=streams.ramp(onsets[i])) for i in range(3)}
    made |= {f"noise{i}": streams.epochs(STREAM_EPOCHS, i, disturb=streams.noisy(onsets[i])) for i in range(3, 6)}
    made |= {f"healthy{i}": streams.epochs(STREAM_EPOCHS, i) for i in range(6, 8)}
    faults = {(node, "gyro1" if "ramp" in node else "aid") for node in made if "healthy" not in node}
    with (
        Mosquitto(folder / "broker", PERSISTENT) as broker,
        Service(folder / "service", broker.port, state={"checkpoint_period": 1}) as service,
        Client(broker.port, *EVENTS, session="listener") as listener,
    ):
        publishers = {
            node: Publisher(node, streams.MODEL, f"mqtt://127.0.0.1:{broker.port}", batch=20) for node in made
        }
        time.sleep(2.5)  # Until the broker has saved both sessions.

        def stream():
            start = time.monotonic()
            for k in range(STREAM_EPOCHS):
                time.sleep(max(start + k / STREAM_EPOCHS * count * KILL_PERIOD - time.monotonic(), 0))
                for node, publisher in publishers.items():
                    publisher.send(**made[node][k])

        sender, start = threading.Thread(target=stream, daemon=True), time.monotonic()
        sender.start()
        for k in range(count):
            time.sleep(max(start + (k + rng.random()) * KILL_PERIOD - time.monotonic(), 0))
            victim = rng.choice([service, broker])
            victim.kill()
            victim.start(wait=victim is broker)
        sender.join()
        for publisher in publishers.values():
            publisher.close(60)
        wait_for(service.ready)
        wait_for(lambda: service.metric("queue_bytes") + service.metric("outbox_events") == 0)
        time.sleep(3)
        active = {
            (s.labels["node"], s.labels["subject"])
            for s in service.samples()
            if s.name == "navwatch_alarm_active" and s.value
        }
        still_open = {
            s.labels["vehicle"] for s in service.samples() if s.name == "navwatch_incident_active" and s.value
        }
        resets, epochs = service.metric("resets_total"), service.metric("epochs_total")
        service.stop()
        journaled = [event.model_dump() for event in journal.history(service.folder / "state")]
        time.sleep(2)
        heard = listener.events()
        with Client(broker.port, *EVENTS) as newcomer:
            time.sleep(1)
            retained = {(alarm["node"], alarm["subject"]) for alarm in newcomer.alarms(active=True)}
            still_open &= {incident["vehicle"] for incident in newcomer.incidents(active=True)}
    alarms, incidents = ([event for event in journaled if key in event] for key in ("node", "vehicle"))

    def of(node, events):
        """Its alarms and its incidents, as they are interleaved."""
        return [event for event in events if event.get("node", event.get("vehicle")) == node]

    return {
        "journaled": len(journaled),
        "undelivered": sum(event not in heard for event in journaled),
        "nodes out of order": sum(of(node, heard) != of(node, journaled) for node in made),
        "faults": len(faults),
        "missed or forgotten": len(faults - (active & retained)),
        "cleared during a fault": sum(e["event"] == "cleared" and (e["node"], e["subject"]) in faults for e in alarms),
        "false alarms": sum("healthy" in e["node"] and e["kind"] != "link" for e in alarms),
        "incident messages": len(incidents),
        "incidents missed or forgotten": len({node for node, _ in faults} - still_open),
        "incidents opened twice": len({e["id"] for e in incidents}) - len({e["vehicle"] for e in incidents}),
        "resets": resets,
        "share of epochs evaluated": round(epochs / STREAM_EPOCHS / len(made), 3),
    }


def flood(folder, rate, seconds, **settings):
    """One node sends JSON at `rate` a second. Half-way through, a node that sends ten epochs a second fails."""
    quiet = streams.epochs(int(10 * seconds), disturb=streams.noisy(5 * seconds))
    with (
        Mosquitto(folder / "broker", Mosquitto.DEFAULT) as broker,
        Service(folder / "service", broker.port, **settings) as service,
        Client(broker.port, "navwatch/+/alarm/+") as client,
    ):
        client.send("flood", load.MODEL)
        client.send("quiet", streams.MODEL)
        wait_for(lambda: service.metric("test_state", test="nis") == 2)
        memory, failed, alarmed = [], None, None
        with load.Load(broker.port, ["flood"], rate, seconds) as flooding:
            phase = random.random() / 10
            for k, epoch in enumerate(quiet):
                time.sleep(max(flooding.started + phase + k / 10 - time.monotonic(), 0))
                client.publish("navwatch/quiet/epoch", epoch | {"seq": k})
                memory.append(service.memory())
                failed = failed or (epoch["t"] >= 5 * seconds and time.monotonic())
                alarmed = alarmed or (client.alarms(node="quiet", subject="aid") and time.monotonic())
            offered = flooding.sent / (time.monotonic() - flooding.started)
        wait_for(lambda: service.metric("queue_bytes") == 0)
        half = len(memory) // 2
        return {
            "offered a second": round(offered),
            "evaluated": service.metric("epochs_total", node="flood"),
            "lost": service.metric("lost_epochs_total", node="flood"),
            "shed": service.metric("shed_messages_total", node="flood"),
            "share of the quiet node's epochs evaluated": service.metric("epochs_total", node="quiet") / len(quiet),
            "quiet node's alarm after, s": round(alarmed - failed, 1) if alarmed else None,
            "peak MB, first half": round(max(memory[:half]) / 1e6),
            "peak MB, second half": round(max(memory[half:]) / 1e6),
            "log bytes": len(service.log()),
        }
