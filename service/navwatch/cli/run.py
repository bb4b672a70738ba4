from pathlib import Path

import click
import uvloop

from navwatch import settings
from navwatch.runtime import logs
from navwatch.runtime.service import Service

from . import common


@click.command()
@common.config
@common.url
@common.prefix
@click.option("--listen", help="Where to serve HTTP, such as 127.0.0.1:9464.")
@common.state
def command(
    config: tuple[Path, ...], url: str | None, prefix: str | None, listen: str | None, state: Path | None
) -> None:
    """Run the monitor as a service, until SIGTERM or Ctrl-C."""
    flags = {"broker.url": url, "broker.prefix": prefix, "http.listen": listen, "state.directory": state}
    loaded = settings.load(config, flags)
    logs.configure(loaded.log)

    async def serve() -> None:
        service = Service(loaded)
        service.stop_on_signals()
        await service.run()

    uvloop.run(serve())
