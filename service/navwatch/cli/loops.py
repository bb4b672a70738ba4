"""The event loop that a command runs on."""

import asyncio
import sys
from collections.abc import Coroutine
from typing import Any, TypeVar

from navwatch.errors import InputError

Result = TypeVar("Result")


def run_client(main: Coroutine[Any, Any, Result]) -> Result:
    """Run a command that only talks to a broker. aiomqtt cannot use the loop that Windows gives by default."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(main)


def insist_on_unix() -> None:
    """Refuse to go on under Windows. Call it before importing the service."""
    if sys.platform == "win32":
        raise InputError("the service does not run on Windows; run it under WSL or Docker, or on another machine")


def run_service(main: Coroutine[Any, Any, Result]) -> Result:
    import uvloop  # Windows has none.

    return uvloop.run(main)
