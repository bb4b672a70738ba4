"""The commands as processes, on loopback."""

import contextlib
import json
import os
import re
import signal
import sys
import time

import psutil
import pytest

from navwatch.runtime.mqtt.embedded_broker import HOST
from tests.px4_standin import StandIn, chunked, streamed_log
from tests.servers import NAVWATCH, Client, Mosquitto, Process, Service, get, wait_for
from tests.shared_files import shared
from tests.streams import cli, cli_json, raised
from tests.telemetry import Copter, Heard, capture, decoded, free_udp_port, udp_socket


class Command(Process):
    def ready(self):
        return re.search("Listening on|Following", self.log())


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    if not (broker := Mosquitto(folder / "broker")).arguments[0]:
        pytest.skip("mosquitto is not installed")
    with (
        broker,
        Service(folder / "service", broker.port, detection={"link_timeout": 600}) as service,
        Client(broker.port, "navwatch/+/alarm/+", "navwatch/+/incident", "navwatch/+/status") as client,
    ):
        yield service, client


@pytest.fixture
def radio():
    with udp_socket() as port:
        port.connect((HOST, free_udp_port()))
        port.setblocking(False)
        yield port


def source(radio):
    return f"udpin:{HOST}:{radio.getpeername()[1]}"


def received(radio):
    data = b""
    try:
        while True:
            with contextlib.suppress(ConnectionError):  # Something was sent after the bridge had gone.
                data += radio.recv(4096)
    except BlockingIOError:
        return data


def send(radio, records):
    """In datagrams of many frames, so that a stalled bridge's buffer holds them all."""
    for start in range(0, len(records), 400):
        radio.send(b"".join(frame for _, frame in records[start : start + 400]))
        time.sleep(0.005)


def bridge(tmp_path, site, *arguments):
    return Command(tmp_path, [*NAVWATCH, "bridge", *arguments, "--config", site[0].config])


def test_a_capture_over_udp_raises_the_alarms_of_its_replay_and_nothing_is_sent(tmp_path, site, radio):
    records, client = capture("copter-gyro-step.tlog.xz"), site[1]
    with bridge(tmp_path, site, source(radio)) as running, Client(site[1].paho.port, "navwatch/uav1/epoch") as epochs:
        for start in range(0, len(records), 3000):  # The kernel's buffer may be small, so each part is waited for.
            send(radio, records[start : start + 3000])
            due = records[start : start + 3000][-1][0] - records[0][0]
            wait_for(lambda due=due: epochs.messages and last_time(epochs.messages[-1].payload) > due, 60, running.log)
        assert running.stop() == 0
    wait_for(lambda: client.status("uav1").get("off") and client.status("uav1")["t"] > 360, 60, running.log)
    expected = [(alarm.subject, alarm.event, alarm.t) for alarm in Heard(records).alarms]
    assert [(alarm["subject"], alarm["event"], alarm["t"]) for alarm in client.alarms(node="uav1")] == expected
    assert (client.incident(vehicle="uav1")["culprit"], received(radio)) == ("gyro", b"")
    assert "assumed" in " ".join(client.status("uav1")["notes"])


def last_time(payload):
    epochs = json.loads(payload)
    return (epochs[-1] if isinstance(epochs, list) else epochs)["t"]


def test_px4s_stream_is_started_published_and_stopped_on_exit(tmp_path, site, radio):
    vehicle, client, began = StandIn(chunked(streamed_log(), 249), rate=300), site[1], time.monotonic()

    def serve(condition):
        while not condition():
            assert time.monotonic() - began < 200, running.log()
            for frame in vehicle.step(time.monotonic() - began, received(radio)):
                with contextlib.suppress(ConnectionError):
                    radio.send(frame)
            time.sleep(0.002)

    with bridge(tmp_path, site, source(radio), "--px4-log-stream", "--name", "px") as running:
        serve(lambda: client.status("px-1-ekf0").get("epochs") and not client.status("px-1"))
        running.process.send_signal(signal.SIGINT)
        serve(lambda: running.process.poll() is not None)
    vehicle.step(time.monotonic() - began, received(radio))
    assert (running.process.returncode, vehicle.owner) == (0, None), running.log()


def test_a_growing_log_is_followed(tmp_path, site):
    data, client = shared("flights/copter-4.5-bad-compass.bin").read_bytes(), site[1]
    expected = raised(cli_json("replay", shared("flights/copter-4.5-bad-compass.bin")))
    (tmp_path / "logs").mkdir()
    with bridge(tmp_path, site, "logs", "--name", "log") as running:
        with (tmp_path / "logs/00000001.BIN").open("wb", buffering=0) as log:
            for start in range(0, len(data), 100_003):
                log.write(data[start : start + 100_003])
                time.sleep(0.01)
        for alarm in expected:
            client.alarm(60, node=f"log-{alarm['node']}", subject=alarm["subject"], t=alarm["t"])
        assert (len(expected) > 0, running.stop()) == (True, 0)


def test_a_log_takes_no_flag_that_sends(tmp_path):
    assert "no vehicle to send" in cli("bridge", tmp_path, "--tell-pilot").stderr


def test_watch_shows_the_page_tells_the_pilot_and_cleans_up(tmp_path, radio):
    (tmp_path / "tmp").mkdir()
    arguments = [*NAVWATCH, "watch", source(radio), "--tell-pilot", "--listen", f"{HOST}:0"]
    with Command(tmp_path, arguments, env=os.environ | {"TMPDIR": str(tmp_path / "tmp")}) as running:
        page, copter = re.search(r"Live page: (\S+)", running.log())[1], Copter()
        children = psutil.Process(running.process.pid).children()
        send(radio, copter.fly(40))
        copter.biases[0, 1] += 0.02
        send(radio, copter.fly(20))
        texts = []
        wait_for(lambda: texts.extend(m.text for m in decoded(received(radio))) or texts, 60, running.log)
        wait_for(lambda: "INCIDENT  uav1: gyro" in running.log(), 60, running.log)
        assert (texts, get(page)[0]) == (["navwatch: gyro fault (IMU1)"], 200)
        running.process.send_signal(signal.SIGINT)
        assert (running.process.wait(60), "Traceback" in running.log()) == (0, False), running.log()
    assert (len(children) > 0, [child for child in children if child.is_running()]) == (True, [])
    assert (sorted(os.listdir(tmp_path)), os.listdir(tmp_path / "tmp")) == (["log", "tmp"], [])


@pytest.mark.parametrize("arguments", [["watch", "."], ["demo"]])
def test_windows_gets_a_plain_refusal(monkeypatch, arguments):
    cli(arguments[0], "--help")
    monkeypatch.setattr(sys, "platform", "win32")
    result = cli(*arguments)
    assert (result.exit_code, "WSL" in result.stderr) == (2, True)
