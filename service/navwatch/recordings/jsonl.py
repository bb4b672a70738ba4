"""Recordings: JSON Lines of {"topic": ..., "payload": ...}."""

import base64
import functools
import json
import re
from collections.abc import Iterator
from typing import Any

from navwatch_protocol.codec import decode_json, encode_json
from navwatch_protocol.topics import DEFAULT_PREFIX, topic

from .reading import Message, Reading, head_text

_KINDS = ("model", "epoch", "command")  # of the topics that the monitor takes in


def has_topics(head: bytes) -> bool:
    """Whether a line of the head is an object with a topic, which tells a recording from other JSON."""
    return bool(re.search(r'^[ \t]*\{.*"topic"\s*:', head_text(head).read(), re.MULTILINE | re.IGNORECASE))


def recognises(head: bytes) -> bool:
    return has_topics(head) or head_text(head).read().lstrip().startswith(("{", "["))


def line(message: Message, prefix: str = DEFAULT_PREFIX) -> bytes:
    """One line of a recording. Payload bytes are kept exactly, as a string or, if they are not text, in base64."""
    entry: dict[str, Any] = {"topic": topic(message.node, message.kind, prefix=prefix), "payload": message.payload}
    if isinstance(message.payload, bytes):
        try:
            entry["payload"] = message.payload.decode()
        except UnicodeDecodeError:
            entry["payload_base64"] = base64.b64encode(entry.pop("payload")).decode()
    return encode_json(entry) + b"\n"


@functools.lru_cache(maxsize=16384)
def _split(name: str) -> tuple[str, str, str] | None:
    """A topic's prefix, node and kind. None unless it is an input of the monitor."""
    prefix, node, kind = ["", "", *name.rsplit("/", 2)][-3:]
    return (prefix, node, kind) if kind in _KINDS and prefix and node != "alarm" else None


def _entry(text: str) -> tuple[str, Any, bool]:
    """A line's topic, payload and retain flag, allowing for odd keys, stray characters and base64."""
    entry = decode_json(text.strip("\ufeff\x1a\x00\xa0"))
    entry = {key.strip().lower(): value for key, value in entry.items()} if isinstance(entry, dict) else {}
    if "payload_base64" in entry:
        entry["payload"] = base64.b64decode(str(entry["payload_base64"]), validate=True)
    if not isinstance(entry.get("topic"), str) or "payload" not in entry:
        raise ValueError("expected an object with a topic and a payload")
    return entry["topic"].strip(), entry["payload"], bool(entry.get("retain"))


def read(reading: Reading) -> Iterator[Message]:
    """The messages below one prefix. A bad line after the first message becomes an `unreadable` one."""
    prefix, node, first_cause = reading.prefix, "", ""
    others: set[str] = set()
    skipped: list[str] = []
    for number, text in reading.lines():
        try:
            try:
                entry = decode_json(text)
                name, payload, retained = entry["topic"], entry["payload"], entry.get("retain")
                parts = _split(name)
            except (ValueError, KeyError, TypeError, AttributeError):
                parts = None
            if parts is None:
                if not (bare := text.strip("\ufeff\x1a\x00\xa0 \t\n")) or bare.startswith(("#", "//")):
                    continue
                name, payload, retained = _entry(text)
                parts = _split(name)
        except ValueError as error:
            cause = f"not valid JSON: {error.msg}" if isinstance(error, json.JSONDecodeError) else error
            if not node:
                first_cause = first_cause or f"line {number}: {cause}"
                if '"' in text:  # Otherwise it is a title, and nothing is lost.
                    skipped = skipped or [f"line {number}: {cause}"]
            elif text.endswith("\n"):
                yield Message(node, "unreadable", f"line {number}: {cause}")
            elif not reading.damage:
                reading.warn(f"the file is cut short in line {number}; everything before it was read")
            continue
        if parts is None or (parts[2] == "command" and retained) or (parts[2] == "model" and payload in (None, "")):
            continue
        prefix = prefix or parts[0]
        if parts[0] != prefix:
            if len(others) < 10 and parts[0] not in others:
                others.add(parts[0])
                reading.warn(f"only topics below {prefix!r} are read, not {parts[0][:80]!r}; choose with --prefix")
            continue
        if skipped:
            reading.warn(f"skipped what comes before the first message ({skipped.pop()})")
        node = parts[1]
        yield Message(node, parts[2], payload.encode(errors="replace") if type(payload) is str else payload)
    if not node:
        cause = first_cause or "no topic ends in /model or /epoch"
        raise reading.refuse(
            f'no messages; a recording has one {{"topic": ..., "payload": ...}} on each line ({cause})'
        )
