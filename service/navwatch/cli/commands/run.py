from pathlib import Path

import click

from navwatch import settings
from navwatch.cli import common, loops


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
    loops.insist_on_unix()
    from navwatch.runtime import logs
    from navwatch.runtime.service import Service

    flags = {"broker.url": url, "broker.prefix": prefix, "http.listen": listen, "state.directory": state}
    loaded = settings.load(config, flags)
    logs.configure(loaded.log)

    async def serve() -> None:
        service = Service(loaded)
        service.stop_on_signals()
        await service.run()

    loops.run_service(serve())
