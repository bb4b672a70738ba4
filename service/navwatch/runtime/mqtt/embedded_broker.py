"""A broker on loopback for `demo`, `watch` and the tests. It runs in a process of its own, and ends with its parent."""

import asyncio
import contextlib
import logging
import os
import socket
import subprocess
import sys
from collections.abc import Iterator

from navwatch.errors import InputError, require

HOST = "127.0.0.1"


def free_port(preferred: int = 0) -> int:
    """The preferred port, or else any."""
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, preferred))
        except OSError:
            probe.bind((HOST, 0))
        return int(probe.getsockname()[1])


@contextlib.contextmanager
def broker(preferred: int = 0) -> Iterator[int]:
    """Run the broker, and yield its port."""
    require("amqtt", "demo")
    port = free_port(preferred)
    arguments = [sys.executable, "-m", __name__, str(port)]
    pipe = subprocess.PIPE
    with subprocess.Popen(arguments, stdin=pipe, stdout=pipe, text=True, start_new_session=True) as process:
        try:
            assert process.stdout
            if process.stdout.readline() != "listening\n":
                raise InputError(f"the embedded broker could not start on port {port}")
            yield port
        finally:
            process.kill()


async def _serve(port: int) -> None:
    config = {
        "listeners": {"default": {"type": "tcp", "bind": f"{HOST}:{port}"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    await require("amqtt.broker", "demo").Broker(config).start()
    print("listening", flush=True)
    await asyncio.to_thread(sys.stdin.read)
    os._exit(0)  # amqtt's own shutdown waits on its clients, who have gone with the parent.


if __name__ == "__main__":
    logging.disable(logging.CRITICAL)
    asyncio.run(_serve(int(sys.argv[1])))
