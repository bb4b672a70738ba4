"""Topic names, and the rule for the names that go into them."""

import re
import zlib
from typing import NamedTuple

DEFAULT_PREFIX = "navwatch"
NAME_PATTERN = r"^[A-Za-z0-9_.-]{1,64}$"
_NAME = re.compile(NAME_PATTERN)


class Topic(NamedTuple):
    """A topic below the prefix."""

    node: str
    kind: str
    subject: str = ""  # only on alarm topics


def is_name(text: str) -> bool:
    return _NAME.fullmatch(text) is not None


def check_name(text: str, what: str) -> str:
    if not is_name(text):
        raise ValueError(f"{what} {text[:80]!r} must be 1 to 64 letters, digits, '_', '.' or '-'")
    return text


def check_prefix(prefix: str) -> str:
    for level in prefix.split("/"):
        check_name(level, "each level of the topic prefix: level")
    return prefix


def topic(node: str, kind: str, subject: str = "", *, prefix: str = DEFAULT_PREFIX) -> str:
    """The topic of a node's `model`, `epoch`, `leaving`, `status`, `command` or `alarm` (which has a subject)."""
    return f"{prefix}/{node}/{kind}/{subject}" if subject else f"{prefix}/{node}/{kind}"


def vehicle_name(vehicle: str) -> str:
    """The vehicle's name in topics. Text that is no valid name gets one, with a checksum to keep it distinct."""
    if is_name(vehicle):
        return vehicle
    return f"{re.sub(r'[^A-Za-z0-9_.-]', '_', vehicle)[:55]}-{zlib.crc32(vehicle.encode(errors='replace')):08x}"


def incident_topic(vehicle: str, *, prefix: str = DEFAULT_PREFIX) -> str:
    return topic(vehicle_name(vehicle), "incident", prefix=prefix)


def service_topic(instance: str, *, prefix: str = DEFAULT_PREFIX) -> str:
    """Where an instance of the service keeps its retained `online` or `offline`."""
    return f"{prefix}/{instance}/online"


def parse_topic(name: str, *, prefix: str = DEFAULT_PREFIX) -> Topic | None:
    """Split a topic, or return None if it is not shaped like one of ours. The names in it are not checked."""
    if not name.startswith(prefix + "/"):
        return None
    levels = name[len(prefix) + 1 :].split("/")
    if len(levels) == 2 or (len(levels) == 3 and levels[1] == "alarm"):
        return Topic(*levels)
    return None
