import asyncio

import pytest

from tests.runtime.stand_ins import restored_service
from tests.servers import Client


@pytest.fixture
def client(port):
    """Hears all that the service publishes."""
    with Client(port, *(f"navwatch/+/{kind}" for kind in ("alarm/+", "incident", "status", "online"))) as connected:
        yield connected


@pytest.fixture
def offline(tmp_path):
    """Runs `scenario(service)` on a service with no broker. Every run in a test has the same state directory."""

    async def main(scenario, settings):
        async with restored_service(tmp_path, **settings) as service:
            return await scenario(service)

    return lambda scenario, **settings: asyncio.run(main(scenario, settings))
