import json

import pytest
from playwright.sync_api import expect, sync_playwright

from navwatch.runtime.embedded import HOST
from tests import streams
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
