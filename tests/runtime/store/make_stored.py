"""Writes the sample of the present format, until that is released: `python -m tests.runtime.store.make_stored`."""

import shutil
import tempfile
from pathlib import Path

from navwatch.runtime.store import database
from tests import streams
from tests.servers import Client, Mosquitto, Service
from tests.shared_files import ROOT

from .test_stored_formats import RAMP


def main(folder):
    with (
        Mosquitto(folder / "broker") as broker,
        Service(folder / "service", broker.port) as service,
        Client(broker.port, "navwatch/#") as client,
    ):
        client.send("ramp", streams.MODEL, RAMP[:1450])
        client.send("noisy", streams.MODEL, streams.epochs(220, disturb=streams.noisy(200)))
        service.wait_for_epochs(1450 + 220)
        client.incident(vehicle="noisy", active=True)
        client.publish("navwatch/noisy/command", {"command": "acknowledge", "subject": "aid", "by": "watch officer"})
        client.alarm(event="acknowledged")
        assert service.stop() == 0
    target = ROOT / f"tests/fixtures/format-{database.VERSION}/state"
    target.mkdir(parents=True, exist_ok=True)
    for store in (service.folder / "state").glob("*.sqlite"):
        shutil.copy(store, target)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
