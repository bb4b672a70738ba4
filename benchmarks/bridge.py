"""The captures over loopback UDP, through `navwatch bridge`, Mosquitto and the service, against their replay.

python -m benchmarks.bridge [--speed 20] [--seeds 3]
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

from navwatch.runtime.mqtt.embedded_broker import HOST
from tests.servers import NAVWATCH, Client, Mosquitto, Process, Service, wait_for
from tests.shared_files import shared
from tests.telemetry import Heard, capture, free_udp_port, lossy, play, udp_socket

PACKET_LOSS = 0.1  # the share lost in the lossy runs
LOSSY = ("copter-healthy.tlog.xz", "copter-gyro-step.tlog.xz")


class Bridge(Process):
    def ready(self):
        return "Listening on" in self.log()


def live(folder, service, client, name, records, speed):
    """The alarms and incidents that the broker carried, the bridge's share of a core, and the bytes that it sent."""
    port = free_udp_port()
    arguments = [*NAVWATCH, "bridge", f"udpin:{HOST}:{port}", "--config", service.config, "--name", name]
    with Bridge(folder / name, arguments) as bridge, udp_socket() as radio:
        start, cpu = time.monotonic(), bridge.cpu()
        play(records, lambda frame: radio.sendto(frame, (HOST, port)), speed)
        time.sleep(0.5)
        share, memory = (bridge.cpu() - cpu) / (time.monotonic() - start), bridge.memory()
        bridge.stop()
        radio.setblocking(False)
        try:
            sent = len(radio.recv(4096))
        except BlockingIOError:
            sent = 0
    nodes = {message.topic.split("/")[1] for message in list(client.messages) if f"/{name}-1" in message.topic}
    wait_for(lambda: all(client.status(node).get("off", True) for node in nodes), 60, bridge.log)
    alarms = [alarm for alarm in client.alarms() if alarm["node"] in nodes]
    return alarms, client.incidents(vehicle=f"{name}-1"), share, memory, sent


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--speed", type=float, default=20.0)
    parser.add_argument("--seeds", type=int, default=3, help="For each flight that is sent with a tenth dropped.")
    options = parser.parse_args()
    onsets = {
        e["file"]: e["onset"] for e in json.loads(shared("vehicles/index.json").read_text()) if ".tlog" in e["file"]
    }
    runs = [(file, None) for file in onsets] + [(file, seed) for file in LOSSY for seed in range(options.seeds)]
    print("| Capture | Dropped | Raised, s after onset | Culprit | As its replay | Core | MB | Bytes sent |")
    print("|---|---|---|---|---|---|---|---|")
    with (
        tempfile.TemporaryDirectory() as scratch,
        Mosquitto(Path(scratch, "broker")) as broker,
        Service(Path(scratch, "service"), broker.port) as service,
        Client(broker.port, "navwatch/+/alarm/+", "navwatch/+/incident", "navwatch/+/status") as client,
    ):
        for number, (file, seed) in enumerate(runs):
            records = capture(file) if seed is None else lossy(capture(file), PACKET_LOSS, seed)
            alarms, incidents, share, memory, sent = live(
                Path(scratch), service, client, f"run{number}", records, options.speed
            )
            events = [(alarm["subject"], alarm["event"], alarm["t"]) for alarm in alarms]
            same = events == [(alarm.subject, alarm.event, alarm.t) for alarm in Heard(records).alarms]
            raised = [f"{subject} {t - (onsets[file] or 0):.1f}" for subject, event, t in events if event == "raised"]
            culprits = sorted({incident["culprit"] for incident in incidents} - {None})
            cells = [
                file,
                "" if seed is None else f"{PACKET_LOSS:.0%}, seed {seed}",
                ", ".join(raised),
                ", ".join(culprits),
            ]
            cells += ["yes" if same else "NO", f"{share:.0%}", f"{memory / 1e6:.0f}", str(sent)]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
