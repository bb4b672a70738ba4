"""How numbers and advice are written in alarms and incidents."""

import math
from typing import NamedTuple

GRAVITY = 9.80665  # m/s²
FINE_GYRO_ERROR = 0.002  # °/s; a gyro whose error is under this, about 7 °/h, is spoken of in °/h

# What to do, by the kind of alarm that the culprit would have, or None if there is no culprit.
ADVICE = {
    "drift": "Check the sensor, and compare the position with an independent fix.",
    "innovation": "Check that sensor for interference, blockage or damage, and the noise the filter assumes for it.",
    None: "Compare the position with an independent fix before trusting it, or replacing anything.",
}


def seconds(t: float) -> str:
    return f"t = {round(t, 2):.12g} s"


def duration(span: float) -> str:
    if span < 90:
        return f"{span:.2g} s" if span < 10 else f"{span:.0f} s"
    if span < 90 * 60:
        return f"{span / 60:.0f} minutes"
    return f"{span / 3600:.2g} hours" if span < 48 * 3600 else f"{span / 86400:.0f} days"


def ago(then: float, now: float) -> str:
    return f"{duration(now - then)} ago" if now - then >= 0.1 else "a moment ago"


class Display(NamedTuple):
    unit: str | None  # that in which values are shown
    scale: float  # shown units to one of the subject's

    def say(self, value: float, sign: str = "", digits: int = 3) -> str:
        """A value with its unit, and with no exponent unless it is absurd in that unit."""
        shown = float(f"{value * self.scale:.{digits}g}")
        return f"{shown:{sign}.6g}{'' if self.unit in (None, '°') else ' '}{self.unit or ''}"


def display(unit: str | None, sigma: float = math.inf) -> Display:
    """A navigator's unit for values in `unit`. A gyro's follows from `sigma`, the usual size of its error."""
    match (unit or "").lower().replace(" ", ""):
        case "rad/s" | "rad/sec":
            fine = math.degrees(sigma) < FINE_GYRO_ERROR
            return Display("°/h", math.degrees(3600)) if fine else Display("°/s", math.degrees(1))
        case "m/s²" | "m/s^2" | "m/s2" | "m/s/s" | "m/s**2":
            return Display("mg", 1000 / GRAVITY)
        case "rad":
            return Display("°", math.degrees(1))
    return Display(unit, 1.0)
