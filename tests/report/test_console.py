"""The live page in Chromium, on a real service and broker. Set CONSOLE_SHOTS to a folder to keep each screen."""

import contextlib
import http.client
import json
import os
import re
import shutil
import signal
import sqlite3
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from navwatch.runtime.mqtt.embedded_broker import HOST
from tests import streams
from tests.servers import SEARCH_PATH, Client, Mosquitto, Service, get, wait_for

HOSTILE = '</script><img src=x onerror="document.title=1">'
PASSWORD = "correct horse"
DESKTOP, PHONE = {"width": 1360, "height": 860}, {"width": 375, "height": 740}
QUIET, LOUD = streams.heights([0.1, 0.2, 0.3]), streams.heights([5.1, 5.2, 5.3, 5.4], start=4)
NO_LINK_ALARMS = {"link_timeout": 3600}
"""Nodes send only when a test wants them to, and must not go silent between."""
PATIENCE = 60_000
COUNT_TONES = """{
  const start = OscillatorNode.prototype.start;
  window.tones = 0;
  OscillatorNode.prototype.start = function (when) { window.tones++; start.call(this, when); };
}"""


def program(name):
    return shutil.which(name, path=SEARCH_PATH) or pytest.skip(f"{name} is not installed")


@pytest.fixture(scope="module")
def tab():
    """One for all the tests, since each new one costs a second. With it, a list of what has gone wrong in it."""
    flags = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-gpu"]
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=program("chromium"), args=flags) as browser,
    ):
        opened, problems = browser.new_page(), []
        opened.set_default_timeout(PATIENCE)
        opened.add_init_script(COUNT_TONES)
        opened.on("pageerror", problems.append)
        opened.on("console", lambda said: said.text.startswith("Failed to load") or problems.append(said.text))
        opened.on("request", lambda request: request.url.startswith(f"http://{HOST}:") or problems.append(request))
        expect.set_options(timeout=PATIENCE)
        yield opened, problems
        expect.set_options(timeout=None)


@pytest.fixture
def page(tab):
    """Any error on the page, any breach of its policy, and any request that leaves it, fails the test."""
    opened, problems = tab
    problems.clear()
    opened.set_viewport_size(DESKTOP)
    yield opened
    opened.evaluate("origin === 'null' || [localStorage, sessionStorage].forEach((store) => store.clear())")
    opened.goto("about:blank")
    assert problems == []


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    program("mosquitto")
    folder, environment = tmp_path_factory.mktemp("console"), os.environ | {"NAVWATCH_HTTP_PASSWORD": PASSWORD}
    with (
        Mosquitto(folder / "broker") as broker,
        Service(folder / "service", broker.port, popen={"env": environment}, detection=NO_LINK_ALARMS) as running,
        Client(broker.port, "navwatch/+/alarm/+") as connected,
    ):
        yield running, connected


@pytest.fixture
def client(shared):
    shared[1].messages.clear()
    return shared[1]


@pytest.fixture
def service(shared, client):
    """With no nodes."""
    for row in board(shared[0])["nodes"]:
        client.publish(f"navwatch/{row['node']}/model", b"", retain=True)
    wait_for(lambda: not board(shared[0])["nodes"])
    return shared[0]


def board(service):
    return json.loads(get(f"{service.url}/api/board")[1])


def status_of(service, name):
    return json.loads(get(f"{service.url}/api/node?name={name}")[1])["status"]


@contextlib.contextmanager
def proxy(service, prefix):
    """Yields the page's address behind a reverse proxy, which serves nothing outside its prefix."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            if not self.path.startswith(f"{prefix}/"):
                return self.send_error(404)
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            headers = {name: value for name, value in self.headers.items() if name != "Host"}
            with (
                contextlib.closing(http.client.HTTPConnection(service.url.removeprefix("http://"))) as upstream,
                contextlib.suppress(ConnectionError),
            ):
                upstream.request(self.command, self.path.removeprefix(prefix), body, headers)
                answer = upstream.getresponse()
                self.send_response_only(answer.status)
                for name, value in answer.getheaders():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(answer.read())

        do_POST = do_GET

    with ThreadingHTTPServer((HOST, 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"http://{HOST}:{server.server_port}{prefix}/"
        finally:
            server.shutdown()


def look(page, name, section=None):
    """At both widths, the summary is in view and nothing spills sideways."""
    own = page.viewport_size
    for device, size in sorted([("desktop", DESKTOP), ("phone", PHONE)], key=lambda each: each[1] == own):
        page.set_viewport_size(size)
        if section:
            button(page.locator("nav"), section).press("Enter")
            expect(page.locator(f"#{section.lower()} h2")).to_be_in_viewport()
        expect(page.locator("#banner .strip")).to_be_in_viewport(ratio=0.99)
        assert page.evaluate("document.documentElement.scrollWidth") <= size["width"]
        if folder := os.environ.get("CONSOLE_SHOTS"):
            page.screenshot(path=Path(folder, f"{name}-{device}.png"))


def sign_in(page, name, password=PASSWORD):
    page.get_by_label("Your name").fill(name)
    page.get_by_label("Operator's password").fill(password)
    page.keyboard.press("Enter")


def button(within, name):
    return within.get_by_role("button", name=name)


def test_a_fault_from_an_empty_page_to_its_acknowledgement_with_hostile_names(page, service, client):
    model = streams.model(gyro1={"unit": HOSTILE}) | {"vehicle": HOSTILE}
    model = json.loads(json.dumps(model).replace('"gx"', json.dumps(HOSTILE)))
    stream, banner = streams.epochs(2000, drift=streams.ramp(1200)), page.locator("#banner")
    page.goto(service.url)
    expect(banner).to_have_text("Nothing is being monitored. No node has been heard from.")
    button(page, "Sound is off").click()
    client.send("constructor", model, stream[:1000])
    expect(banner).to_have_text("No alarm. One node is being watched.")
    expect(page.locator(".region.estimate")).to_have_count(1)
    expect(page).to_have_title("navwatch")
    tones = page.evaluate("tones")
    page.locator("#node .subject summary").first.click()

    client.send("constructor", None, stream[1000:])
    incident = page.locator(".incident")
    expect(incident.locator("h3")).to_contain_text(f"{HOSTILE}: ")
    expect(banner).to_contain_text("1 incident, unacknowledged.")
    expect(page).to_have_title(re.compile(f"⚠ Incident on {re.escape(HOSTILE)}: "))
    expect(page.locator("#announcer")).to_contain_text(f"Incident on {HOSTILE}")
    wait_for(lambda: page.evaluate("tones") >= tones + 4)
    expect(page.locator("#node")).to_contain_text("2,000 epochs")
    expect(page.get_by_text("cr2_rolling", exact=True).first).to_be_visible()
    normal, estimate = page.eval_on_selector_all(".region", "all => all.map(e => [e.getBBox().x, e.getBBox().width])")
    assert estimate[0] > sum(normal)
    expect(page.locator("#node figcaption").nth(1)).to_have_text(f"{HOSTILE}, {HOSTILE}")
    expect(incident.locator(".item", has_text="gyro1 drift")).to_contain_text(HOSTILE)
    look(page, "hostile-node", "Node")
    look(page, "hostile", "Incidents")

    button(incident, "Acknowledge: the incident").click()
    sign_in(page, HOSTILE)
    expect(incident.locator(".badge").first).to_have_text(f"Acknowledged by {HOSTILE}")
    expect(page).to_have_title("1 incident, acknowledged · navwatch")
    expect(button(banner, "Silence")).to_have_count(0)
    expect(page.locator("#history")).to_contain_text(f"gyro1 acknowledged by {HOSTILE}")
    assert page.locator("main img, main script").count() == 0
    look(page, "hostile-acknowledged")


@pytest.mark.parametrize("size", [DESKTOP, PHONE], ids=["desktop", "phone"])
def test_an_incident_is_acknowledged_shelved_and_unshelved_behind_a_proxy(page, service, client, size):
    name, stream = (
        "ferry" if size == DESKTOP else "launch",
        streams.boat(2500, gyro=streams.step(600, 0.002), noise=lambda t: 8 if t > 1500 else 1),
    )
    screen = look if size == DESKTOP else lambda *_: None
    page.set_viewport_size(size)
    client.send(name, streams.BOAT, stream[:900])
    with proxy(service, "/bridge/watch") as url:
        page.goto(url)
        incident = page.locator(".incident")
        expect(incident.locator("h3")).to_have_text(re.compile(f"{name}: "))
        expect(incident).to_contain_text(re.compile(r"opened \d minutes ago"))
        client.send(name, None, stream[900:])
        expect(incident).to_contain_text(re.compile(r"opened 3\d minutes ago"))
        expect(page.locator("#node")).to_contain_text("2,500 epochs")
        wait_for(lambda: incident.locator(".message").inner_text() == status_of(service, name)["incident"]["message"])
        status = status_of(service, name)
        gyro, cells = status["sensors"]["gyro"], page.locator("#node .sensor > table td")
        (estimate, unit), (drift, _) = (text.replace("−", "-").split() for text in cells.all_inner_texts())  # noqa: RUF001
        scale = {"°/s": 57.29578, "°/h": 206264.8}[unit]
        assert float(estimate) == pytest.approx(gyro["estimate"][0] * scale, rel=0.01)
        assert float(drift) == pytest.approx(gyro["detectable_drift"] * scale, rel=0.05)
        subjects = {alarm["subject"] for alarm in status["alarms"] if alarm["active"]}
        assert subjects == {"gyro", "compass"}
        assert page.evaluate("tones") == 0
        screen(page, "fault")

        button(incident, "Acknowledge: the incident").press("Enter")
        sign_in(page, "Ann", "wrong" if size == DESKTOP else PASSWORD)
        if size == DESKTOP:
            expect(page.locator("#sign-in")).to_contain_text("That is not the operator's password.")
            look(page, "sign-in")
            sign_in(page, "Ann")
        expect(incident.locator(".badge").first).to_have_text("Acknowledged by Ann")
        expect(incident).to_be_focused()
        for subject in subjects:
            client.alarm(node=name, subject=subject, event="acknowledged", by="Ann")
        screen(page, "acknowledged")

        button(incident, "Shelve: the incident").click()
        page.get_by_label("For how long").select_option("4 hours")
        screen(page, "shelve-dialog")
        button(page.locator("#shelve"), "Shelve").click()
        shelf = client.alarm(node=name, subject="gyro", event="shelved", by="Ann")
        seconds = page.evaluate(
            "([a, b]) => (new Date(a) - new Date(b)) / 1000", [shelf["shelved_until"], shelf["time"]]
        )
        assert seconds == pytest.approx(4 * 3600, abs=60)
        expect(incident.locator(".badge").first).to_have_text(re.compile(r"Shelved by Ann until .*\d\d:\d\d"))
        expect(page.locator("#banner")).to_have_text("1 incident, shelved.")
        incident.locator("summary").click()
        screen(page, "shelved")

        button(incident, f"Unshelve: the gyro alarm on {name}").click()
        expect(page.locator("#banner")).to_have_text("1 incident, acknowledged.")
        expect(page.locator("#history summary").first).to_contain_text(f"{name} gyro unshelved by Ann")
        expect(incident.locator(".item", has_text="compass innovations")).to_contain_text("Shelved by Ann")


def test_an_action_on_an_alarm_that_has_changed_is_refused_and_an_ended_session_asks_again(page, service, client):
    client.send("n", streams.LIMITED, QUIET + LOUD)
    page.goto(service.url)
    button(page, "Shelve: the incident").click()
    sign_in(page, "Ann")
    expect(page.locator("#shelve")).to_be_visible()
    client.publish("navwatch/n/command", {"command": "acknowledge", "subject": "baro", "by": "Bob"})
    expect(page.locator(".incident .badge").first).to_have_text("Acknowledged by Bob")
    button(page.locator("#shelve"), "Shelve").click()
    expect(page.locator("#outcome")).to_contain_text("Not done for n baro: it changed before your action arrived.")
    look(page, "stale-click")

    token = json.loads(page.evaluate("Object.values(sessionStorage)[0]"))["token"]
    assert page.request.post(f"{service.url}/api/sign-out", data={}, headers={"X-Navwatch-Token": token}).ok
    button(page, "Shelve: the incident").click()
    button(page.locator("#shelve"), "Shelve").click()
    expect(page.locator("#sign-in")).to_contain_text("Your session has ended")
    sign_in(page, "Cy")
    expect(page.locator(".incident .badge").first).to_contain_text("Shelved by Cy")
    client.alarm(node="n", event="shelved", by="Cy")
    assert client.alarms(node="n", by="Ann") == []


def test_a_node_that_is_switched_off_is_calm_and_keeps_its_alarm(page, service, client):
    client.send("tender", streams.BOAT, streams.boat(300))
    client.send("tug", streams.BOAT, streams.boat(300))
    client.publish("navwatch/tender/leaving", {})
    page.goto(f"{service.url}/#tender")
    expect(page.locator("#banner")).to_have_text("No alarm. One node is being watched. Off: tender.")
    expect(page.locator("#node :is(h2, h3) ~ .badge")).to_have_text(["Off"] * 3)
    expect(page.locator("#node .blind")).to_have_count(0)
    look(page, "off")
    client.send("drone", streams.LIMITED, QUIET + LOUD)
    client.publish("navwatch/drone/leaving", {})
    expect(page.locator(".incident > .line .badge.off")).to_have_text("Switched off")
    expect(page.locator("#fleet tr", has_text="drone").locator("td").first).to_have_text("OffStanding alarm on baro")
    expect(page.locator("#fleet .badge.alarm, #banner .alarm, .incident.alarm")).to_have_count(0)
    look(page, "off-with-alarm")


def test_a_fleet_of_200_is_searched_sorted_and_polled_without_disturbing_the_reader(page, service, client):
    wider = streams.LIMITED | {"sources": streams.LIMITED["sources"] | {"gps": {"channels": ["n"]}}}
    for k in range(200):
        model = wider if k == 120 else streams.LIMITED | {"vehicle": "Northern Star"} if k == 42 else streams.LIMITED
        client.send(f"boat{k}", model, [] if k == 150 else QUIET + LOUD if k in (170, 180) else QUIET)
    client.publish("navwatch/boat7/leaving", {})
    for name in ["boat190", "boat191"] * 3:
        client.publish(f"navwatch/{name}/epoch", b"garbled")
    client.alarm(node="boat180", event="raised")
    client.publish("navwatch/boat180/command", {"command": "acknowledge", "subject": "baro", "by": "Bob"})
    page.emulate_media(color_scheme="dark")
    page.goto(service.url)
    names, fleet = page.locator("#fleet tbody a"), page.locator("#fleet")
    counts = ["Alarm 4", "Blind 1", "Partly watched 3", "Off 1", "Watched 193"]
    expect(fleet.locator(".chip")).to_have_text(counts)
    expect(page.locator("#banner")).to_have_text(
        "2 incidents and 2 other alarms, 3 unacknowledged. Blind: boat150. Partly watched: 3 nodes. Off: boat7."
    )
    expect(page.locator(".incident h3")).to_contain_text(["boat170", "boat180"])
    expect(page.locator("#alarms strong")).to_have_text(["boat190: bad data", "boat191: bad data"])
    expect(names).to_have_text([f"boat{k}" for k in (170, 180, 190, 191, 150, 120, *range(7), 8, 9)])
    expect(fleet.locator("tr", has_text="boat120")).to_contain_text("Not watched: gps")
    look(page, "fleet-dark")
    page.emulate_media(color_scheme="light")
    look(page, "fleet", "Fleet")

    button(fleet, "Next").click()
    expect(fleet).to_contain_text(re.compile(r"16.30 of 200"))
    for first in ("boat0", "boat199"):
        button(fleet, "Node").press("Enter")
        expect(names.first).to_have_text(first)
    button(fleet, "Blind").click()
    expect(names).to_have_text(["boat150"])
    button(fleet, "Blind").click()
    page.keyboard.type("/star north")
    expect(names).to_have_text(["boat42"])
    names.press("Enter")
    expect(page.locator("#node h2")).to_have_text("boat42")
    expect(page.locator("#node")).to_be_focused()
    expect(page.locator("#node")).to_contain_text("On Northern Star")
    look(page, "fleet-search", "Fleet")

    # A new alarm moves the row that has the focus, and puts a card above all that is in view.
    page.get_by_label("Search the fleet").fill("boat10")
    button(fleet, "State").press("Enter")
    row = fleet.get_by_role("link", name="boat101", exact=True)
    row.evaluate("e => { e.focus(); scrollBy(0, e.closest('section').getBoundingClientRect().top - 20) }")
    page.evaluate("getSelection().selectAllChildren(document.querySelector('#node > p'))")
    top = fleet.bounding_box()["y"]
    client.send("boat101", None, LOUD)
    client.send("boat42", None, streams.heights([0.4, 0.5], start=4))
    expect(names.first).to_have_text("boat101")
    expect(page.locator(".incident")).to_have_count(3)
    expect(page.locator("#node")).to_contain_text("5 epochs")
    expect(row).to_be_focused()
    assert re.fullmatch("On Northern Star .* 5 epochs", page.evaluate("String(getSelection())").strip())
    wait_for(lambda: fleet.bounding_box()["y"] == pytest.approx(top, abs=2))

    button(page, "Acknowledge all 2").click()
    sign_in(page, "Ann")
    expect(page.locator("#alarms .badge")).to_have_text(["Acknowledged by Ann"] * 2)
    button(page, "Only boat42").click()
    expect(page.locator("#history")).to_contain_text("Nothing has been journaled.")


def test_a_list_keeps_its_order_under_the_pointer_and_a_chart_shows_gaps_and_restarts(page, shared):
    page.goto(shared[0].url)
    orders, positions, gaps = page.evaluate("""async () => {
      const [{ steadier }, charts, { patch }] = await Promise.all(
        ["steady", "charts", "dom"].map((name) => import(`./console/${name}.js`)));
      const box = document.createElement("div"), steady = steadier(box);
      const order = (keys) => steady([...keys].map((key) => ({ key }))).map(({ key }) => key).join("");
      performance.now = () => 0;
      const orders = [order("ab"), order("ba")];
      box.dispatchEvent(new Event("pointermove"));
      orders.push(order("cab"));
      performance.now = () => 2001;
      orders.push(order("cab"));
      delete performance.now;
      const time = charts.timeAxis([100, 160, 220, 5, 65], true);
      patch(box, charts.ratioChart("x", time, [0.5, null, 0.5, 0.6, 0.7]));
      return [orders, time.at, [".gap", ".trace"].map((kind) => box.querySelectorAll(kind).length)];
    }""")
    assert (orders, positions, gaps) == (["ab", "ba", "bac", "cab"], [-180, -120, -60, -60, 0], [1, 2])


def test_a_hung_service_is_announced_until_it_answers_again(page, service, client):
    client.send("tug", streams.BOAT, streams.boat(300))
    page.goto(service.url)
    expect(page.locator("#fleet .badge")).to_have_text("Watched")
    expect(page.locator("#node")).to_contain_text("300 epochs")
    button(page, "Sound is off").click()
    service.process.send_signal(signal.SIGSTOP)
    try:
        expect(page.locator("#banner .outage")).to_contain_text("No contact with navwatch. This page stopped at")
        expect(page.locator("#incidents h2")).to_have_text("Incidents unknown")
        expect(page.locator("#fleet .when")).to_have_text(re.compile(r"\d\d:\d\d:\d\d$"))
        expect(page).to_have_title("⚠ No contact with navwatch · navwatch")
        wait_for(lambda: page.evaluate("tones") >= 5)
        look(page, "lost")
        button(page, "Silence").click()
        expect(button(page, "Silence")).to_have_count(0)
    finally:
        service.process.send_signal(signal.SIGCONT)
    expect(page.locator("#banner")).to_have_text("No alarm. One node is being watched.")


def test_a_read_only_page_through_a_refused_node_a_silent_one_and_the_loss_of_store_broker_and_service(page, tmp_path):
    program("mosquitto")
    banner, notices = page.locator("#banner"), page.locator("#notices")
    settings = {"limits": {"nodes": 1}, "detection": {"link_timeout": 1}}
    with Mosquitto(tmp_path / "broker") as broker, Service(tmp_path / "service", broker.port, **settings) as service:
        page.goto(service.url)
        with Client(broker.port) as client:
            client.send("first", streams.LIMITED | {"rate": 10}, [e | {"t": e["t"] / 10} for e in QUIET])
            client.send(HOSTILE.replace("/", ""), streams.LIMITED)
            client.send("second", streams.LIMITED, QUIET)
            expect(notices).to_contain_text(f"limits.nodes: {HOSTILE.replace('/', '')}, second.")
            assert service.metric("nodes_refused") == 2
            expect(page.locator("#alarms strong")).to_have_text("first: no data arriving")
            expect(page.locator("#fleet .badge")).to_have_text(["Alarm", "Blind"])
            expect(page.locator("#tools")).to_contain_text("Read-only")
            expect(button(page, re.compile("Acknowledge|Shelve|Sign in"))).to_have_count(0)
            with contextlib.closing(sqlite3.connect(service.folder / "state/journal.sqlite", 30)) as lock:
                lock.execute("BEGIN IMMEDIATE")
                client.publish("navwatch/first/command", {"command": "acknowledge", "subject": "link"})
                expect(notices).to_contain_text("State cannot be saved.")
                look(page, "refused-and-store")
            client.publish("navwatch/first/model", b"", retain=True)
            wait_for(lambda: service.metric("nodes") == 0)
            client.send("second", streams.LIMITED, QUIET)
            expect(notices).to_have_text(re.compile(r"^Nodes are being refused.*>\.$"))
            assert service.metric("nodes_refused") == 1
        broker.kill()
        expect(banner.locator(".outage")).to_contain_text("No connection to the broker. Nothing is being monitored.")
        expect(page.locator("#fleet .badge").last).to_have_text("Blind")
        look(page, "no-broker")
        service.kill()
        expect(banner.locator(".outage")).to_contain_text("No contact with navwatch.")
