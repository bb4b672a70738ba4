"""The tests. Each family is one file, with its state, thresholds, kernel and words, and one line below registers it.

cr2                                    cr2.py          Kerr's two confidence regions, from turn-on
cr2_rolling                            ladder.py       the same, against references of doubling ages
limit, nis, mean, whiteness, flagged   a file each, of the same name
wishart_sum, wishart_max               wishart.py      Hajiyev's tests of the innovations' covariance
regional_*, global_chi2, local_f,      variance.py     Wang's tests of the variance factor
  low_variance
component_*, measurement_*,            components.py   Wang's tests of single components and residuals
  process_*, state_*
signature                              signature.py    Willsky and Jones's GLR
"""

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
    """The families that need only a source's d."""

    limit: Limit


class WhitenedChecks(Struct):
    """The families that need its S too."""

    nis: Nis
    wishart: Wishart
    variance: Variance
    mean: Mean
    whiteness: Whiteness
    components: Components


class OutsideChecks(Struct):
    """The families, for any subject, that rest on more than its own values. They do not make it watched."""

    signature: Signature
    flagged: Flagged


Group = TypeVar("Group", SensorChecks, InnovationChecks, WhitenedChecks, OutsideChecks)


def _families(group: Any) -> dict[str, Any]:
    return {field.name: field.type for field in dataclasses.fields(group)}


def _merged(table: str, *groups: type[Struct]) -> dict[str, Any]:
    """One of the tables that `Family` declares, joined over all the families of these groups."""
    families = [family for group in groups for family in _families(group).values()]
    return {test: value for family in families for test, value in getattr(family, table).items()}


OUTSIDE_TESTS: dict[str, Role] = _merged("TESTS", OutsideChecks)  # each test's default role
SENSOR_TESTS: dict[str, Role] = _merged("TESTS", SensorChecks) | OUTSIDE_TESTS | {"flagged": "advisory"}
SOURCE_TESTS: dict[str, Role] = _merged("TESTS", InnovationChecks, WhitenedChecks) | OUTSIDE_TESTS
# The tests that take nothing from the false-alarm budget.
UNBUDGETED = {
    test for group in (InnovationChecks, OutsideChecks) for f in _families(group).values() for test in f.UNBUDGETED
}
DEFAULT_SHARES: dict[str, float] = _merged("SHARES", SensorChecks, InnovationChecks, WhitenedChecks)


def planned(group: type[Group], setup: Any) -> Group:
    """A group of families, each planned for one subject."""
    return group(**{name: family.planned(setup) for name, family in _families(group).items()})


def each(*groups: Struct) -> list[Any]:
    """All the families of these groups."""
    return [getattr(group, name) for group in groups for name in _families(group)]


def family_of(test: str, *groups: Struct) -> Any:
    return next(family for family in each(*groups) if test in family.TESTS)


def check_names(names: Iterable[str], known: Iterable[str], field: str) -> None:
    known = list(known)
    for name in names:
        if name not in known:
            raise ValueError(f"{field}: no test here is called {name[:64]!r}; {suggest(name, known)}")
