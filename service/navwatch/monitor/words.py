"""How numbers are written in an alarm."""


def seconds(t: float) -> str:
    return f"t = {round(t, 2):.12g} s"


def quantity(value: float, unit: str | None, sign: str = "") -> str:
    return f"{value:{sign}.3g} {unit or ''}".rstrip()
