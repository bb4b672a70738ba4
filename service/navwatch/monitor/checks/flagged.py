"""The `flagged` test: for how long the vehicle itself has said that a subject is faulty or disturbed. A heuristic."""

import math
from typing import ClassVar, Self

from navwatch.compiled import Fixed, Time, kernel
from navwatch.monitor.intake.fields import Field, keys
from navwatch_protocol.model import Role

from .family import Family, Finding, SensorSetup, SourceSetup, Test, check

MIN_FLAG_TIME = 2.0  # s; the threshold
MAX_FLAG_GAP = 1.0  # s; a flag that drops for less than this is still the same one


class Flagged(Family):
    TESTS: ClassVar[dict[str, Role]] = {"flagged": "alarm"}
    UNBUDGETED: ClassVar[tuple[str, ...]] = ("flagged",)

    flagged: Test
    sent: Fixed[Field]  # the epoch's flag
    on: bool = False  # as it was last sent
    t: Time = 0.0  # s; when it was last followed
    held: float = 0.0  # s; for how long it has been on, since it began
    began: Time = -math.inf  # s; when it came on
    last_on: Time = -math.inf  # s; when it was last on

    @classmethod
    def planned(cls, setup: SensorSetup | SourceSetup) -> Self:
        sent = setup.epoch.fields[keys(setup.model).index((setup.name, "flagged"))]
        return cls(flagged=setup.test("flagged", lambda _: MIN_FLAG_TIME), sent=sent)

    def words(self, name: str, test: Test, state: object, setup: SensorSetup | SourceSetup) -> Finding:
        what = f"The vehicle itself has flagged {setup.name} as faulty or disturbed"
        return Finding(what, None, math.nan, None, self.began)


@kernel
def is_followed(family: Flagged) -> bool:
    """Whether there is a flag to follow. Usually there is none, and has lately been none."""
    return family.sent.present or family.on or family.held > 0


@kernel
def follow_flag(family: Flagged, t: float) -> float:
    """Take in the flag, and check. Returns the seconds since the last call, up to MAX_FLAG_GAP."""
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
