"""The live page: static files, which the browser runs as they are. `main.js` is where to start reading."""

import functools
import hashlib
from importlib.resources import files
from pathlib import PurePath
from typing import NamedTuple

PAGE = "index.html"
POLICY = (  # nothing from outside, nothing inline, no framing, and no way for a script to turn a string into markup
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types pulse"
)
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


class Asset(NamedTuple):
    content_type: str
    body: bytes


@functools.cache
def assets() -> dict[str, Asset]:
    """The page's files, by name. They are read once, so that an upgrade on disk cannot mix with the running service."""
    found = ((file, PurePath(file.name).suffix) for file in files(__package__).iterdir())
    return {file.name: Asset(_TYPES[suffix], file.read_bytes()) for file, suffix in found if suffix in _TYPES}


@functools.cache
def version() -> str:
    """A hash of the files, by which an open page can tell that it is no longer the service's own."""
    return hashlib.sha256(b"".join(asset.body for _, asset in sorted(assets().items()))).hexdigest()[:12]
