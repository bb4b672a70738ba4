"""Names and messages come from files and from the network, and must not drive the user's terminal.

Whatever a command prints passes through `printable` here, so no command has to remember to.
"""

import contextlib
import re
import sys
from collections.abc import Iterator
from typing import Any, TextIO

from rich.console import Console, ConsoleOptions, ConsoleRenderable, RenderHook, RenderResult

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """The text as one line. Control characters are spelt as in JSON, so that JSON keeps its meaning."""
    return _CONTROL.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


def _printable_lines(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))


class _Guard:
    def __init__(self, stream: TextIO) -> None:
        self.unguarded = stream

    def write(self, text: str) -> int:
        self.unguarded.write(_printable_lines(text))
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.unguarded, name)


@contextlib.contextmanager
def guarded() -> Iterator[None]:
    """Within the block, standard output and error pass no control character but the newline."""
    guards = {name: _Guard(stream) for name in ("stdout", "stderr") if (stream := getattr(sys, name))}
    vars(sys).update(guards)
    try:
        yield
    finally:
        # After a broken pipe click puts in streams of its own, which must stay.
        vars(sys).update({name: guard.unguarded for name, guard in guards.items() if getattr(sys, name) is guard})


class _Printable:
    def __init__(self, inner: ConsoleRenderable) -> None:
        self._inner = inner

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        for segment in console.render(self._inner, options):
            yield segment if segment.control else segment._replace(text=_printable_lines(segment.text))


class _Hook(RenderHook):
    def process_renderables(self, renderables: list[ConsoleRenderable]) -> list[ConsoleRenderable]:
        return list(map(_Printable, renderables))


def console(*, stderr: bool = False) -> Console:
    """A console that makes its text printable before colouring it, and so may write past the stream's guard."""
    stream = sys.stderr if stderr else sys.stdout
    file = getattr(stream, "unguarded", stream)
    made = Console(file=file, markup=False, highlight=False, emoji=False, width=None if file.isatty() else 160)
    made.push_render_hook(_Hook())
    return made
