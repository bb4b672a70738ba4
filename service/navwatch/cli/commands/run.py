from typing import Any

import click

from navwatch.cli import common, loops


@click.command()
@common.broker
@click.option("--listen", help="Where to serve HTTP, such as 127.0.0.1:9464.")
@common.state
def command(**flags: Any) -> None:
    """Run the monitor as a service, until SIGTERM or Ctrl-C."""
    loops.insist_on_unix()
    from navwatch.runtime import logs
    from navwatch.runtime.service import Service

    loaded = common.load_settings(**flags)
    logs.configure(loaded.log)

    async def serve() -> None:
        service = Service(loaded)
        service.stop_on_signals()
        await service.run()

    loops.run_service(serve())
