"""The form of the answers that the live page gets."""

from typing import Any

import msgspec
from aiohttp import web

from navwatch.report.console import POLICY

HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": POLICY,
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}


def json(data: Any) -> web.Response:
    return web.Response(body=msgspec.json.encode(data), content_type="application/json", headers=HEADERS)


def refusal(kind: type[web.HTTPError], reason: str, headers: dict[str, str] | None = None) -> web.HTTPError:
    """An HTTP error to raise. The page shows its reason to the operator."""
    return kind(text=f"{reason}\n", headers=HEADERS | (headers or {}))
