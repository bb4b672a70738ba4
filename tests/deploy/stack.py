"""navwatch under real Prometheus and Alertmanager, with the shipped rules and routes on a quicker clock."""

import contextlib
import http.server
import json
import shutil
import threading
import time

import pytest
import yaml

from navwatch.runtime.mqtt.embedded_broker import HOST, free_port
from tests.deploy.panels import Dashboard, ask
from tests.servers import SEARCH_PATH, Client, Mosquitto, Process, Service, get, wait_for
from tests.shared_files import ROOT

DEPLOY = ROOT / "deploy"


def need(program):
    return shutil.which(program, path=SEARCH_PATH) or pytest.skip(f"{program} is not installed")


class Pager(http.server.ThreadingHTTPServer):
    """A webhook that keeps each notification."""

    def __init__(self):
        self.notices = notices = []

        class Handler(http.server.BaseHTTPRequestHandler):
            def do_POST(self):
                notices.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
                self.send_response(200)
                self.end_headers()

            def log_message(self, *_):
                pass

        super().__init__((HOST, 0), Handler)
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def pages(self, vehicle):
        """What has woken someone about a vehicle."""
        notices = [notice for notice in list(self.notices) if notice["receiver"] == "operators"]
        return [notice for notice in notices if notice["groupLabels"].get("vehicle") == vehicle]


class Server(Process):
    def __init__(self, folder, program, settings, *arguments):
        self.address = f"{HOST}:{free_port()}"
        self.url = f"http://{self.address}"
        super().__init__(folder, [program, "--config.file=own.yml", f"--web.listen-address={self.address}", *arguments])
        (folder / "own.yml").write_text(yaml.safe_dump(settings))

    def ready(self):
        return get(f"{self.url}/-/ready")[0] == 200


def alertmanager(folder, pager):
    settings = yaml.safe_load((DEPLOY / "alertmanager/alertmanager.yml").read_text())
    settings["route"]["group_interval"] = "200ms"
    for receiver in settings["receivers"]:
        receiver["webhook_configs"] = [{"url": f"http://{HOST}:{pager.server_port}/"}]
    return Server(folder, need("prometheus-alertmanager"), settings, "--storage.path=data", "--cluster.listen-address=")


def prometheus(folder, service, manager):
    settings = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())
    settings["global"] = {"scrape_interval": "500ms", "evaluation_interval": "500ms"}
    settings["rule_files"] = [str(DEPLOY / "prometheus/rules.yml")]
    settings["scrape_configs"][0]["static_configs"][0]["targets"] = [service.url.removeprefix("http://")]
    settings["alerting"]["alertmanagers"][0]["static_configs"][0]["targets"] = [manager.address]
    return Server(folder, need("prometheus"), settings, "--storage.tsdb.path=data", "--rules.alert.resend-delay=30s")


class Stack(contextlib.ExitStack):
    def open(self, folder):
        need("mosquitto")
        self.broker = self.enter_context(Mosquitto(folder / "broker"))
        self.client = self.enter_context(Client(self.broker.port, "navwatch/+/alarm/+", "navwatch/+/incident"))
        self.service = self.enter_context(
            Service(folder / "service", self.broker.port, detection={"link_timeout": 900})
        )
        self.pager = self.enter_context(Pager())
        self.manager = self.enter_context(alertmanager(folder / "manager", self.pager))
        self.prometheus = self.enter_context(prometheus(folder / "prometheus", self.service, self.manager))
        self.start = time.time() - 1

    def alerts(self, vehicle):
        """What Prometheus has firing, by name."""
        alerts = json.loads(get(f"{self.prometheus.url}/api/v1/alerts")[1])["data"]["alerts"]
        own = [alert for alert in alerts if alert["state"] == "firing" and alert["labels"].get("vehicle") == vehicle]
        return {alert["labels"]["alertname"]: alert for alert in own}

    def groups(self, vehicle):
        """Alertmanager's groups, each as its receiver and the names of its alerts that are not inhibited."""
        groups = json.loads(get(f"{self.manager.url}/api/v2/alerts/groups?inhibited=false")[1])
        own = [group for group in groups if group["labels"].get("vehicle") == vehicle]
        return sorted((g["receiver"]["name"], *sorted(a["labels"]["alertname"] for a in g["alerts"])) for g in own)

    def scrape_after(self, *conditions, up=1):
        """The time of a scrape that began after those had all held. Nothing that comes later changes what it shows."""
        url, held = self.prometheus.url, " and on () ".join(f"({each})" for each in conditions)
        wait_for(lambda: ask(url, held), 60, lambda: held)
        later = f"timestamp(up) > {time.time()} and up == {up}"
        return round(float(wait_for(lambda: ask(url, later), 60)[0]["value"][1]), 3)

    def dashboard(self, name, at, node=None):
        return Dashboard(self.prometheus.url, name, self.start, at, node)
