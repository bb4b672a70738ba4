"""Parts, figures and alarms as a report words them."""

from collections.abc import Iterable

from navwatch.monitor.view import Display, Json

from .flight import Flight

MAX_NAMES = 6  # in one list; the rest are counted
_PARTS = {  # the hardware behind the autopilots' subjects. Any other subject goes by its own name
    **dict.fromkeys(["mag", "mag_heading", "heading", "compass"], "compass"),
    **dict.fromkeys(["gnss", "gnss_vel", "gnss_pos", "gnss_hgt", "gnss_yaw"], "GNSS receiver"),
    **{"gyro": "gyro", "accel": "accelerometer", "baro": "barometer"},
}


def part(subject: str) -> str:
    return f"the {_PARTS[subject]}" if subject in _PARTS else subject


def parts(subjects: Iterable[str], word: str = "and", *, exact: bool = True) -> str:
    """Lists the hardware behind these subjects: each part once, and if `exact`, with the subjects that are meant."""
    found: dict[str, list[str]] = {}
    for subject in dict.fromkeys(subjects):
        found.setdefault(part(subject), []).append(subject)
    plain = {name for name, own in found.items() if not exact or own == [name.removeprefix("the ")]}
    return listed([name if name in plain else f"{name} ({', '.join(own)})" for name, own in found.items()], word)


def opening(text: str) -> str:
    """Capitalises the start of a sentence, unless that may be a name."""
    first = text.partition(" ")[0]
    plain = ("the", "a", "an", "another", "filters", "it", "its", "more", "no", "nothing", "only", "parts")
    return text[0].upper() + text[1:] if first in plain else text


def sentence(text: str) -> str:
    return opening(text).rstrip(".") + "."


def listed(names: Iterable[str], word: str = "and") -> str:
    shown = list(dict.fromkeys(names))
    if len(shown) > MAX_NAMES + 1:
        shown[MAX_NAMES:] = [f"{len(shown) - MAX_NAMES} more"]
    return f" {word} ".join([", ".join(shown[:-1]), shown[-1]] if len(shown) > 1 else shown)


def number(value: float, digits: int = 2) -> str:
    return f"{float(f'{value:.{digits}g}'):g}"


def amount(flight: Flight, node: str, subject: str, value: float, sign: str = "") -> str:
    """A subject's value with its unit, to two digits."""
    return Display(*flight.history.nodes[node].units.get(subject, (None, 1.0))).say(value, sign, digits=2)


def symptom(flight: Flight, alarm: Json) -> str:
    """What a raised alarm saw."""
    if alarm["kind"] not in ("drift", "innovation"):
        return str(alarm["message"])
    node, subject, test = alarm["node"], alarm["subject"], alarm["tests"][0]
    if test == "flagged":
        return "The vehicle itself flagged it as faulty or disturbed."
    how = f"{test} at {number(alarm['ratio'], 3)} times its threshold"
    if alarm["size"] is None or not alarm["axis"]:
        return f"{how}."
    axis, size = alarm["axis"], amount(flight, node, subject, alarm["size"], "+")
    normal = ", where {} is normal"
    if alarm["kind"] == "drift":
        what = f"The estimate of {axis} moved by {size}"
    elif test == "mean":
        what, normal = f"The innovations on {axis} averaged {size}", ", against a scatter of {}"
    else:
        what = f"The innovations on {axis} were about {size.lstrip('+-')} in size"
    normal = normal.format(amount(flight, node, subject, alarm["expected"])) if alarm["expected"] else ""
    return f"{what}{normal} ({how})."
