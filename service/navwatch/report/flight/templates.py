"""The pages' templates. Whatever goes into one is text, unless it is marked otherwise."""

import base64
import functools
import hashlib
import os
from importlib.resources import files
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2


def asset(name: str) -> str:
    return files(__package__).joinpath("assets", name).read_text(encoding="utf-8")


def link(page: Path, to: Path) -> str:
    """The relative URL from a page to a file."""
    return quote(os.fsencode(Path(os.path.relpath(to, page.parent)).as_posix()))


def write(path: Path, template: str, scripts: tuple[str, ...] = (), **values: Any) -> None:
    """Renders a template to a file, whose content security policy lets it load nothing and run only these scripts."""
    allowed = " ".join(map(_digest, scripts)) or "'none'"
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src {allowed}"
    text = _environment().get_template(template).render(policy=policy, scripts=scripts, **values)
    path.write_text(text, encoding="utf-8", newline="\n")


def _digest(script: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"


def _visible(value: Any) -> Any:
    """Spells out control characters, as the terminal output does. Some would reverse the text after them."""
    if type(value) is not str or value.isprintable():
        return value
    return "".join(letter if letter.isprintable() else f"\\u{ord(letter):04x}" for letter in value)


@functools.cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.FunctionLoader(asset),
        autoescape=True,
        finalize=_visible,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
