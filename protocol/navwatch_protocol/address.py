"""Broker URLs."""

from typing import NamedTuple
from urllib.parse import unquote, urlsplit

DEFAULT_URL = "mqtt://127.0.0.1:1883"


class Address(NamedTuple):
    host: str
    port: int
    tls: bool
    username: str | None
    password: str | None

    def __repr__(self) -> str:
        """The URL without its credentials, so that it is safe to log."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


def parse_url(url: str) -> Address:
    """Split a broker's URL. Raises ValueError, which never repeats the URL: it may hold a password."""
    problem = ValueError("a broker URL looks like mqtt://host:1883, or mqtts://host:8883 for TLS")
    try:
        parts = urlsplit(url)
        port = parts.port
    except ValueError:
        raise problem from None
    if parts.scheme not in ("mqtt", "mqtts") or not parts.hostname or parts.path.strip("/") or port == 0:
        raise problem
    tls = parts.scheme == "mqtts"
    username, password = (unquote(part) if part else None for part in (parts.username, parts.password))
    return Address(parts.hostname, port or (8883 if tls else 1883), tls, username, password)
