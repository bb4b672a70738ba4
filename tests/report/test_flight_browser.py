import contextlib
import json
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from navwatch.recordings.reading import Mark
from tests import servers, streams
from tests.report.test_flight_report import with_marks
from tests.shared_files import shared
from tests.streams import boat, cli, step, write_recording

HOSTILE = '</script><img src=x onerror="document.title=1">$$\\x{$$ @x $y'
PATIENCE = 120_000
PLOTS = "Bokeh.documents.map((document) => document.roots()[0])"
"""Every plot that has been drawn."""
VIEW = "(element) => [...Bokeh.index].find((view) => view.el.parentElement === element)"


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium", path=servers.SEARCH_PATH) or pytest.skip("chromium is not installed")
    flags = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=path, args=flags) as launched:
        yield launched


@contextlib.contextmanager
def opened(browser, path, width=1280, height=720, **options):
    """Any error or warning on the page, and any request but that for the file, fails the test."""
    problems = []
    with browser.new_context(viewport={"width": width, "height": height}, **options) as context:
        context.set_default_timeout(PATIENCE)
        page = context.new_page()
        page.on("pageerror", problems.append)
        page.on("console", lambda said: said.type in ("error", "warning") and problems.append(said.text))
        page.on("request", lambda request: request.url == path.as_uri() or problems.append(request.url))
        page.goto(path.as_uri())
        yield page
    assert problems == []


def drawn(page):
    expect(page.locator("section :is(#timeline, .plot):not([data-state=drawn])")).to_have_count(0, timeout=PATIENCE)


def place(element, t, y):
    """Of a point of a plot, on the screen."""
    element.evaluate("(element) => element.scrollIntoView({block: 'center'})")
    scaled = f"const {{frame}} = ({VIEW})(element); return [frame.x_scale.compute({t}), frame.y_scale.compute({y})];"
    across, down = element.evaluate(f"(element) => {{ {scaled} }}")
    return element.bounding_box()["x"] + across, element.bounding_box()["y"] + down


def ranges(page):
    return page.evaluate(f"{PLOTS}.map((plot) => [plot.x_range.start, plot.x_range.end])")


def point_at(page, element, t, y, words):
    def shown():
        across, down = place(element, t, y)
        page.mouse.move(across + 1, down)
        page.mouse.move(across, down)
        return page.get_by_text(words).filter(visible=True).count()

    servers.wait_for(shown, 100)


def zoomed(page, element, start, end, y):
    """Drag across a plot. On a busy machine the page may take that for a long press, and then nothing has moved."""
    before, first, last = ranges(page), place(element, start, y), place(element, end, y)
    page.mouse.move(*first)
    page.mouse.down()
    page.mouse.move(*last, steps=4)
    page.mouse.up()
    return ranges(page) != before


def test_plots_show_the_values_and_zoom_together_and_names_stay_text(browser, tmp_path, monkeypatch):
    with_marks(monkeypatch, [Mark(1, "mode", HOSTILE), Mark(50, "takeoff"), Mark(60, "warning", HOSTILE)])
    model = streams.BOAT | {"vehicle": HOSTILE, "devices": {"compass": HOSTILE + "\u202e"}}
    model = json.loads(
        json.dumps(model).replace('"heading"', json.dumps(HOSTILE)).replace('"rad"', json.dumps(HOSTILE))
    )
    stream = [epoch for epoch in boat(400, compass=step(300, 0.3)) if not 100 < epoch["t"] < 150]
    cli("replay", write_recording(tmp_path / "<img src=x>", stream, model), "--report", tmp_path / "report.html")
    with opened(browser, tmp_path / "report.html") as page:
        drawn(page)
        assert f"Device {HOSTILE}\\u202e" in page.locator(".detail").text_content()
        assert HOSTILE in page.locator("figcaption").nth(1).text_content()

        innovations = page.locator(".plot").first
        sent = {epoch["t"]: epoch["innovations"]["compass"]["d"][0] for epoch in stream}
        line = f"({VIEW})(element).model.renderers.find((one) => one.name === 'line').data_source.data"
        data = innovations.evaluate(f"(element) => {line}")
        values = list(sent.values())
        nan = float("nan")
        assert data["y"] == pytest.approx([*values[:100], nan, *values[100:], nan], rel=1e-4, nan_ok=True)
        point_at(page, innovations, 301, sent[301], f"{HOSTILE}: {sent[301]:.3g} {HOSTILE} at 301 s")
        point_at(page, page.locator("#timeline"), 200, 0.7, f"{HOSTILE} (1 s to 400 s)")
        assert (page.locator("img").count(), page.title()) == (0, "The compass is at fault · <img src=x>")

        servers.wait_for(lambda: zoomed(page, innovations, 200, 280, 0.1), 100)
        servers.wait_for(lambda: all(start > 190 for start, _ in ranges(page)), 100)
        assert len(ranges(page)) >= 4
        assert ranges(page) == [pytest.approx([200, 280], abs=2)] * len(ranges(page))
        assert innovations.evaluate(f"(element) => ({VIEW})(element).model.y_range.end") < 0.1
        page.get_by_role("button", name="Whole log").press("Enter")
        assert all(start < 1 and end > 400 for start, end in ranges(page))


@pytest.fixture(scope="module")
def bad_compass(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    assert cli("replay", shared("flights/px4-1.12-bad-compass.ulg"), "--report", path).exit_code == 1
    return path


@pytest.mark.parametrize(
    ("width", "height", "media"), [(1280, 720, "screen"), (360, 640, "screen"), (720, 1000, "print")]
)
def test_the_first_screen_says_to_replace_the_compass_without_javascript(browser, bad_compass, width, height, media):
    with opened(browser, bad_compass, width, height, java_script_enabled=False) as page:
        page.emulate_media(media=media)
        for words in ("The compass is at fault", "Replace the compass (device 396825)", "Do not replace the gyro"):
            box = page.get_by_text(words).bounding_box()
            assert (box["y"] + box["height"] < height / 2, box["x"] + box["width"] <= width) == (True, True)
        assert page.locator("figure:visible").count() == 0
