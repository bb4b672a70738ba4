"""Real processes on loopback, for the tests and the benchmarks."""

import contextlib
import getpass
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request

import psutil
import tomli_w
from paho.mqtt import client as paho
from prometheus_client.parser import text_string_to_metric_families

from navwatch.runtime.mqtt.embedded_broker import HOST, free_port
from navwatch_protocol.codec import encode_json

SEARCH_PATH = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"])
NAVWATCH = [sys.executable, "-m", "navwatch"]


def wait_for(condition, seconds=30.0, what=None):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what() if what else condition}"
        time.sleep(0.02)
    return result


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def get(url):
    """The status and the text; status 0 if nothing answers."""
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=20) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return 0, ""


class Process(contextlib.AbstractContextManager):
    def __init__(self, folder, arguments, **options):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.arguments, self.options, self.process = folder, arguments, options, None

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *_):
        self.kill()

    def ready(self):
        return True

    def start(self, wait=True):
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(self.arguments, stdout=log, stderr=log, cwd=self.folder, **self.options)
        if wait:
            wait_for(lambda: self.process.poll() is not None or self.ready(), 120, self.log)
            assert self.process.poll() is None, self.log()

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(30)

    def log(self):
        return (self.folder / "log").read_text()

    def cpu(self):
        return sum(psutil.Process(self.process.pid).cpu_times()[:2])

    def memory(self):
        return psutil.Process(self.process.pid).memory_info().rss


class Mosquitto(Process):
    DEFAULT = "allow_anonymous true\nset_tcp_nodelay true\n"
    """Its own limits: 1,000 messages queued for a client, and 20 in flight."""
    OPEN = DEFAULT + "max_queued_messages 50000\nmax_inflight_messages 200\n"

    def __init__(self, folder, settings=OPEN):
        super().__init__(folder, [shutil.which("mosquitto", path=SEARCH_PATH), "-c", "mosquitto.conf"])
        self.port = free_port()
        (folder / "mosquitto.conf").write_text(f"user {getpass.getuser()}\nlistener {self.port} {HOST}\n{settings}")

    def ready(self):
        return listening(self.port)


class Service(Process):
    def __init__(self, folder, broker_port, command=NAVWATCH, popen=None, **sections):
        super().__init__(folder, [*command, "run", "--config", "navwatch.toml"], **(popen or {}))
        self.url, self.config = f"http://{HOST}:{free_port()}", folder / "navwatch.toml"
        sections["broker"] = {"url": f"mqtt://{HOST}:{broker_port}"} | sections.get("broker", {})
        self.config.write_text(tomli_w.dumps(sections | {"http": {"listen": self.url.removeprefix("http://")}}))

    def ready(self):
        return get(f"{self.url}/ready")[0] == 200

    def samples(self):
        return [s for family in text_string_to_metric_families(get(f"{self.url}/metrics")[1]) for s in family.samples]

    def metric(self, name, **labels):
        """The sum of the matching series."""
        return sum(
            s.value for s in self.samples() if s.name == f"navwatch_{name}" and labels.items() <= s.labels.items()
        )

    def total(self, name):
        """The same with no labels, quick enough for a large fleet."""
        lines = get(f"{self.url}/metrics")[1].splitlines()
        return sum(float(line.rpartition(" ")[2]) for line in lines if line.startswith(f"navwatch_{name}{{"))

    def wait_for_epochs(self, count, **labels):
        wait_for(lambda: self.metric("epochs_total", **labels) >= count, what=self.log)


class Client(contextlib.AbstractContextManager):
    """An ordinary subscriber and publisher."""

    def __init__(self, port, *filters, session="", login=None, tls=None):
        self.messages, self.on_message, self._subscribed = [], None, threading.Event()
        self.paho = paho.Client(paho.CallbackAPIVersion.VERSION2, session, clean_session=not session)
        if login:
            self.paho.username_pw_set(*login)
        if tls:
            self.paho.tls_set_context(tls)
        self.paho.reconnect_delay_set(1, 1)
        self.paho.on_socket_open = lambda _c, _d, sock: sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.paho.on_connect = lambda *_: self.paho.subscribe([(name, 1) for name in filters or ["unused"]])
        self.paho.on_subscribe = lambda *_: self._subscribed.set()
        self.paho.on_message = lambda _c, _d, message: (self.on_message or self.messages.append)(message)
        self.paho.connect(HOST, port)
        self.paho.loop_start()
        if not self._subscribed.wait(10):
            self.__exit__()
            raise ConnectionError("the broker did not take the subscription")

    def __exit__(self, *_):
        self.paho.disconnect()
        self.paho.loop_stop()

    def publish(self, topic, payload, retain=False):
        data = payload if isinstance(payload, bytes) else encode_json(payload)
        self.paho.publish(topic, data, qos=1, retain=retain).wait_for_publish(10)

    def send(self, node, model=None, epochs=(), prefix="navwatch"):
        if model:
            self.publish(f"{prefix}/{node}/model", model, retain=True)
        for start in range(0, len(epochs), 50):
            self.publish(f"{prefix}/{node}/epoch", epochs[start : start + 50])

    def payloads(self, topic):
        return [message.payload for message in list(self.messages) if message.topic == topic]

    def events(self, **fields):
        """The alarms and incidents heard, in order, without the repeats."""
        events = {}
        for message in list(self.messages):
            if ("/alarm/" in message.topic or message.topic.endswith("/incident")) and message.payload:
                event = json.loads(message.payload)
                events.setdefault((event.get("node"), event.get("vehicle"), event["seq"]), event)
        return [event for event in events.values() if fields.items() <= event.items()]

    def alarms(self, **fields):
        return [event for event in self.events(**fields) if "node" in event]

    def incidents(self, **fields):
        return [event for event in self.events(**fields) if "vehicle" in event]

    def incident(self, **fields):
        return wait_for(lambda: self.incidents(**fields), what=lambda: f"{fields} among {self.incidents()}")[-1]

    def alarm(self, seconds=30.0, **fields):
        return wait_for(lambda: self.alarms(**fields), seconds, lambda: f"{fields} among {self.alarms()}")[-1]

    def status(self, node):
        payloads = self.payloads(f"navwatch/{node}/status")
        return json.loads(payloads[-1]) if payloads and payloads[-1] else {}
