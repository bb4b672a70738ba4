"""The vehicle's own verdict that a subject is faulty or disturbed, once it has held that for two seconds."""

import math
from typing import ClassVar, Self

from navwatch.compiled import Fixed, Time
from navwatch.compiled.jit import kernel
from navwatch.monitor.intake.fields import Field, keys
from navwatch_protocol.model import Role

from .family import Family, Finding, SensorSetup, SourceSetup, Test, check

MIN_FLAG_TIME = 2.0
MAX_FLAG_GAP = 1.0
"""A flag that drops for less than this many seconds is still the same one."""


class Flagged(Family):
    TESTS: ClassVar[dict[str, Role]] = {"flagged": "alarm"}
    UNBUDGETED: ClassVar[tuple[str, ...]] = ("flagged",)

    flagged: Test
    sent: Fixed[Field]
    on: bool = False
    t: Time = 0.0
    held: float = 0.0
    """For how long it has been on, since it began."""
    began: Time = -math.inf
    last_on: Time = -math.inf

    @classmethod
    def planned(cls, setup: SensorSetup | SourceSetup) -> Self:
        sent = setup.epoch.fields[keys(setup.model).index((setup.name, "flagged"))]
        return cls(flagged=setup.test("flagged", lambda _: MIN_FLAG_TIME), sent=sent)

    def words(self, name: str, test: Test, state: object, setup: SensorSetup | SourceSetup) -> Finding:
        what = f"The vehicle itself has flagged {setup.name} as faulty or disturbed"
        return Finding(what, None, math.nan, None, self.began)


@kernel
def is_followed(family: Flagged) -> bool:
    """False in the usual case, that there is no flag and has lately been none."""
    return family.sent.present or family.on or family.held > 0


@kernel
def follow_flag(family: Flagged, t: float) -> float:
    """Returns the time since it last did. A gap in the epochs counts for no more than FLICKER."""
    elapsed, family.t = min(max(t - family.t, 0.0), MAX_FLAG_GAP), max(t, family.t) if family.flagged.checks else t
    if family.on:
        family.held, family.last_on = family.held + elapsed, t
    elif t - family.last_on > MAX_FLAG_GAP:
        family.held = 0.0
    if family.sent.present and not math.isnan(family.sent.values[0]):
        family.on = family.sent.values[0] != 0
    if family.on and family.held == 0:
        family.began = family.last_on = t
    check(family.flagged, family.held * (1 + 1e-6), MIN_FLAG_TIME, t)
    return elapsed
