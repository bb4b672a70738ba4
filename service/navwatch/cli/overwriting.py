"""Which existing files an output flag may replace.

`navwatch replay --report *.ulg`, with the report's name forgotten, makes the first log the output. So a file is
replaced only if it is empty, or holds the same kind of thing as will be written.
"""

import os
import re
from pathlib import Path
from typing import Literal

import click

from navwatch.recordings.reading import HEAD_BYTES

Kind = Literal["report", "trace", "recording", "schedule", "picture"]

_BEGINNINGS: dict[Kind, bytes] = {  # how a file of each kind begins, whichever release wrote it
    "report": rb"<!doctype html>.*(<title>navwatch</title>|default-src &#39;none&#39;; img-src data:;)",
    "trace": rb'\{[^\n]*"statistic": ?[^\n]*"threshold": ?[^,\n]*\}\r?\n',
    "recording": rb'(\xef\xbb\xbf)?\s*\{[^\n]*"topic"\s*:',
    "schedule": rb'\{\s*"version":\s*1,\s*"sensors":',
    "picture": rb"\x89PNG|%PDF|%!PS|%% Creator: Matplotlib|\xff\xd8\xff|GIF8|II\*\0|RIFF....WEBP|<\?xml.*<svg",
}
# The process's own output, which is a device even where the shell has pointed it at a file.
_STREAM = re.compile(r"/dev/std(out|err)|/(dev|proc/self)/fd/\d+")


def protect_inputs(output: Path | None, *inputs: Path | None) -> None:
    """Refuse an output that is one of the inputs, under any name."""
    if output and output.exists() and any(path and path.exists() and output.samefile(path) for path in inputs):
        raise click.UsageError(f"{output} is an input, and would be overwritten")


def protect_other_kinds(output: Path | None, kind: Kind) -> None:
    """Refuse an output that holds something other than `kind`. Devices and pipes are never read."""
    if output is None or not output.is_file() or _STREAM.fullmatch(os.path.abspath(output)):
        return
    with output.open("rb") as file:
        head = file.read(HEAD_BYTES)
    if head and not re.match(_BEGINNINGS[kind], head, re.DOTALL):
        raise click.UsageError(
            f"{output} holds something other than a {kind}, so it is left as it is. "
            f"Was the name of the {kind} left out? Choose another, or remove that file first"
        )
