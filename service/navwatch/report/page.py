"""The live page and the replay report: one self-contained HTML file, with the same drawing code in both."""

import base64
import functools
import hashlib
import json
from importlib.resources import files
from typing import Any


def _asset(name: str) -> str:
    return files(__package__).joinpath("assets", name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return "'sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode() + "'"


def _page(data: Any) -> str:
    script, style = "\n".join(map(_asset, ("draw.js", "page.js"))), _asset("page.css")
    policy = "default-src 'none'; connect-src 'self'; img-src data:; "
    policy += f"script-src {_digest(script)}; style-src {_digest(style)}"
    embedded = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
    return _asset("page.html").format(policy=policy, style=style, script=script, data=embedded)


@functools.cache
def live() -> str:
    return _page(None)


def report(title: str, nodes: list[dict[str, Any]], result: dict[str, Any]) -> str:
    notes = conclusions(result) + result["warnings"] + result["problems"]
    return _page({"title": title, "nodes": nodes, "events": result["alarms"], "tests": result["tests"], "notes": notes})


def conclusions(result: dict[str, Any]) -> list[str]:
    """What a whole replay says of the cause: each node's first firm verdict, and the devices at the last alarm."""
    events = result["alarms"] + [alarm for node in result["nodes"].values() for alarm in node["active"]]
    lines = []
    for name in result["nodes"]:
        verdicts = [alarm["blame"] for alarm in events if alarm["node"] == name and alarm["blame"]]
        decided = [verdict for verdict in verdicts if verdict["favours"]]
        if decided:
            lines.append(f"{name}: the evidence favours {decided[0]['favours']} as the cause: {decided[0]['reason']}.")
        elif verdicts:
            lines.append(f"{name}: the evidence cannot tell which is the cause: {verdicts[-1]['reason']}.")
    raised = [alarm for alarm in result["alarms"] if alarm["event"] == "raised" and alarm["kind"] != "data"]
    if raised and raised[-1]["devices"]:
        devices = " and ".join(f"{role} {device}" for role, device in raised[-1]["devices"].items())
        lines.append(f"Suspect device: {devices}, which the alarmed filters use and the quiet ones do not.")
    return lines
