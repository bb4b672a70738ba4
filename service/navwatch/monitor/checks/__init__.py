"""The tests. Each family is one file, with its state, thresholds, kernel and words, and one line below registers it."""

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar

from navwatch.compiled import Struct
from navwatch.errors import suggest
from navwatch_protocol.model import Role

from .components import Components
from .cr2 import Cr2
from .flagged import Flagged
from .ladder import Ladder
from .limit import Limit
from .mean import Mean
from .nis import Nis
from .signature import Signature
from .variance import Variance
from .whiteness import Whiteness
from .wishart import Wishart


class SensorChecks(Struct):
    cr2: Cr2
    ladder: Ladder


class InnovationChecks(Struct):
    """Those that need only d."""

    limit: Limit


class WhitenedChecks(Struct):
    """Those that need S too."""

    nis: Nis
    wishart: Wishart
    variance: Variance
    mean: Mean
    whiteness: Whiteness
    components: Components


class OutsideChecks(Struct):
    """Those of any subject that rest on more than its own values. They do not make it watched."""

    signature: Signature
    flagged: Flagged


Group = TypeVar("Group", SensorChecks, InnovationChecks, WhitenedChecks, OutsideChecks)


def _families(group: Any) -> dict[str, Any]:
    return {field.name: field.type for field in dataclasses.fields(group)}


def _merged(table: str, *groups: type[Struct]) -> dict[str, Any]:
    families = [family for group in groups for family in _families(group).values()]
    return {test: value for family in families for test, value in getattr(family, table).items()}


OUTSIDE_TESTS: dict[str, Role] = _merged("TESTS", OutsideChecks)
SENSOR_TESTS: dict[str, Role] = _merged("TESTS", SensorChecks) | OUTSIDE_TESTS | {"flagged": "advisory"}
SOURCE_TESTS: dict[str, Role] = _merged("TESTS", InnovationChecks, WhitenedChecks) | OUTSIDE_TESTS
UNBUDGETED = {
    test for group in (InnovationChecks, OutsideChecks) for f in _families(group).values() for test in f.UNBUDGETED
}
DEFAULT_SHARES: dict[str, float] = _merged("SHARES", SensorChecks, InnovationChecks, WhitenedChecks)


def planned(group: type[Group], setup: Any) -> Group:
    return group(**{name: family.planned(setup) for name, family in _families(group).items()})


def each(*groups: Struct) -> list[Any]:
    return [getattr(group, name) for group in groups for name in _families(group)]


def family_of(test: str, *groups: Struct) -> Any:
    return next(family for family in each(*groups) if test in family.TESTS)


def check_names(names: Iterable[str], known: Iterable[str], field: str) -> None:
    known = list(known)
    for name in names:
        if name not in known:
            raise ValueError(f"{field}: no test here is called {name[:64]!r}; {suggest(name, known)}")
