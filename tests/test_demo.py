"""The demo, and Prometheus and a browser looking at it."""

import json
import os
import re
import socket
import time
from urllib.parse import urlencode

import pytest
import yaml
from playwright.sync_api import expect, sync_playwright

from navwatch.runtime.embedded import HOST, free_port
from tests import streams
from tests.servers import NAVWATCH, Process, get, listening, wait_for
from tests.shared_files import ROOT
from tests.streams import cli, epochs, write_recording

HOSTILE = '</script><img src=x onerror="document.title=1">'


@pytest.fixture
def page(need):
    """Any error on the page, and any request that leaves it, fails the test."""
    problems, flags = [], ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=need("chromium"), args=flags) as browser,
    ):
        opened = browser.new_page()
        opened.on("pageerror", problems.append)
        opened.on("console", lambda message: "ERR_CONNECTION" in message.text or problems.append(message.text))
        opened.on(
            "request", lambda request: request.url.startswith((f"http://{HOST}:", "file:")) or problems.append(request)
        )
        yield opened
    assert problems == []


def test_the_demo_is_healthy_then_catches_both_faults_on_taken_ports(tmp_path):
    with socket.create_server((HOST, 0)) as taken:
        port = str(taken.getsockname()[1])
        with Process(tmp_path, [*NAVWATCH, "demo", "--port", port, "--http-port", port]) as demo:
            assert demo.process.wait(120) == 0, demo.log()
    before, _, after = demo.log().partition("FAULT")
    assert ("healthy  sins" in before, "healthy  aircraft" in before, "RAISED" in before) == (True, True, False)
    assert set(re.findall(r"RAISED  (\S+):", after)) == {"sins/gyro1", "aircraft/instruments"}
    assert not listening(int(re.search(r"Broker: .*:(\d+)", before)[1]))
    assert os.listdir(tmp_path) == ["log"]


def test_every_panel_has_data_and_the_rules_fire_in_prometheus(need, tmp_path):
    http, port = free_port(), free_port()
    config = yaml.safe_load((ROOT / "deploy/prometheus/prometheus.yml").read_text())
    config |= {"global": {"scrape_interval": "1s", "evaluation_interval": "1s"}, "alerting": {}}
    config["rule_files"] = [str(ROOT / "deploy/prometheus/rules.yml")]
    config["scrape_configs"][0]["static_configs"][0]["targets"] = [f"{HOST}:{http}"]
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))
    arguments = ["--config.file=../prometheus.yml", "--storage.tsdb.path=data", f"--web.listen-address={HOST}:{port}"]

    def query(expression):
        values = {"$node": "sins", "$axis": "gyro_x", "$__rate_interval": "20s", "$__range": "5m"}
        expression = re.sub(r"\$\w+", lambda match: values[match[0]], expression)
        status, body = get(f"http://{HOST}:{port}/api/v1/query?{urlencode({'query': expression})}")
        return (
            [series for series in json.loads(body)["data"]["result"] if series["value"][1] != "NaN"]
            if status == 200
            else []
        )

    with (
        Process(tmp_path / "prometheus", [need("prometheus"), *arguments]),
        Process(
            tmp_path / "demo", [*NAVWATCH, "demo", "--port", "0", "--http-port", str(http), "--duration", "100"]
        ) as demo,
    ):
        wait_for(
            lambda: len(query('ALERTS{alertname=~"NavwatchDrift|NavwatchInnovations", alertstate="firing"}')) == 2, 90
        )
        time.sleep(3)
        dashboards = [json.loads(path.read_text()) for path in (ROOT / "deploy/grafana/dashboards").glob("*.json")]
        expressions = [
            target["expr"] for board in dashboards for panel in board["panels"] for target in panel["targets"]
        ]
        expressions += [
            re.match(r"label_values\((.*), \w+\)", v["query"])[1] for b in dashboards for v in b["templating"]["list"]
        ]
        assert len(expressions) > 35
        assert [expression for expression in expressions if not query(expression)] == []
        named = set(re.findall(r"navwatch_\w+", (ROOT / "deploy/prometheus/rules.yml").read_text()))
        assert [name for name in named if not query(name)] == []
        assert demo.stop() == 0


def hostile_model():
    return json.loads(json.dumps(streams.model(gyro1={"unit": HOSTILE})).replace('"gx"', json.dumps(HOSTILE)))


def test_the_live_page_from_empty_through_healthy_and_alarm_to_dead(page, service, client):
    stream, banner = epochs(2000, drift=streams.ramp(1200)), page.locator("#banner")
    page.goto(service.url)
    expect(banner).to_contain_text("Nothing is being monitored")
    client.send("n", hostile_model(), stream[:1000])
    expect(banner).to_have_text("No alarm. One node is being watched.")
    expect(page.locator(".region.estimate")).to_have_count(1)
    page.get_by_text("Each test").first.click()
    client.send("n", None, stream[1000:])
    expect(banner).to_contain_text("Alarm on n/gyro1")
    expect(page.locator(".notice.alarm").first).to_contain_text(HOSTILE)
    expect(page.get_by_text("cr2_rolling", exact=True).first).to_be_visible()
    normal, estimate = page.eval_on_selector_all(".region", "all => all.map(e => [e.getBBox().x, e.getBBox().width])")
    assert estimate[0] > sum(normal)
    assert page.locator("img").count() == 0
    service.kill()
    expect(banner).to_contain_text("not answering")


@pytest.mark.parametrize(("count", "words", "apart"), [(1000, "no alarm", 0), (4000, "alarm on n/gyro1", 1)])
def test_the_report(page, tmp_path, count, words, apart):
    recording = write_recording(tmp_path / "run", epochs(count, drift=streams.ramp(1200)), hostile_model())
    assert cli("replay", recording, "--report", tmp_path / "report.html").exit_code == apart
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator("#banner")).to_contain_text(words)
    expect(page.locator("figcaption").nth(1)).to_contain_text(HOSTILE)
    assert [page.locator(part).count() for part in ("svg", ".region.apart", "img")] == [7, apart, 0]
