"""Remakes docs/page.png: the live page, with the demo's ship and aircraft during their faults.

python -m benchmarks.picture [FILE]
"""

import contextlib
import os
import secrets
import shutil
import sys
import tempfile
import time
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

from navwatch.sim.playing import ACTS
from navwatch.sim.sins import HOUR
from navwatch_protocol import Publisher
from tests.servers import Mosquitto, Service

# s; how far each vehicle is played, on its own clock. The aircraft keeps to real time, so that its ages agree.
ENDS = {"sins": 6 * HOUR, "aircraft": 60.0}
STEPS = 60  # in each voyage; the charts gain a point each second
SIZE = {"width": 1360, "height": 860}


def voyage(act):
    """Its epochs, in one list for each step."""
    (run,) = act.scenario.runs(ENDS[act.scenario.node], act.fault, [0])
    epochs = list(run.epochs())
    return [epochs[len(epochs) * k // STEPS : len(epochs) * (k + 1) // STEPS] for k in range(STEPS)]


def play(publishers):
    for step in zip(*map(voyage, ACTS), strict=True):
        for publisher, epochs in zip(publishers, step, strict=True):
            for epoch in epochs:
                publisher.send(**epoch)
        time.sleep(1.0)


def main(target):
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker = stack.enter_context(Mosquitto(folder / "broker"))
        operable = {"env": os.environ | {"NAVWATCH_HTTP_PASSWORD": secrets.token_hex()}}
        service = stack.enter_context(
            Service(folder / "service", broker.port, popen=operable, detection={"link_timeout": 30})
        )
        chromium = stack.enter_context(sync_playwright()).chromium
        page = stack.enter_context(chromium.launch(executable_path=shutil.which("chromium"))).new_page(viewport=SIZE)
        url = f"mqtt://127.0.0.1:{broker.port}"
        play([stack.enter_context(Publisher(act.scenario.node, act.scenario.model, url, batch=50)) for act in ACTS])
        page.goto(f"{service.url}/#sins")
        expect(page.locator(".incident")).to_have_count(len(ACTS), timeout=20_000)
        expect(page.locator(".region.apart")).to_be_visible(timeout=20_000)
        expect(page.locator(".events li").first).to_be_visible(timeout=20_000)
        page.screenshot(path=target)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[1] / "docs/page.png")
