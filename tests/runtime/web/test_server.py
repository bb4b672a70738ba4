"""The health probe."""

import asyncio
import time

from navwatch.runtime.web import server
from tests.servers import get


def test_the_service_is_unhealthy_when_its_housekeeping_has_stopped(offline):
    async def scenario(service):
        web, answers = server.WebServer(service), []
        port = await web.start("127.0.0.1:0")
        for age in (0, server.UNHEALTHY_AGE + 1):
            service.housekeeping.last = time.monotonic() - age
            answers.append(await asyncio.to_thread(get, f"http://127.0.0.1:{port}/healthy"))
        await web.close()
        return answers

    assert offline(scenario) == [(200, "healthy\n"), (503, "stuck\n")]
