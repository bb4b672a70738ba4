"""The tests by name, with their default roles. Each list is in the order of the slots in `kernels.records`."""

from collections.abc import Iterable

from navwatch.errors import suggest
from navwatch_protocol.messages import State
from navwatch_protocol.model import Role

SENSOR_TESTS: dict[str, Role] = {"cr2": "alarm", "cr2_rolling": "alarm"}

BANKS = ("component", "measurement", "process", "state")
BANK_TESTS = ("normal", "t", "regional_chi2", "regional_f", "global_chi2")

SOURCE_TESTS: dict[str, Role] = {
    "nis": "alarm",
    "limit": "alarm",
    "wishart_sum": "alarm",
    "wishart_max": "alarm",
    "regional_chi2": "alarm",
    "mean": "alarm",
    "whiteness": "advisory",
    "regional_f": "advisory",
    "global_chi2": "advisory",
    "local_f": "off",
    "low_variance": "off",
    **{
        f"{bank}_{test}": "advisory" if test == "normal" and bank != "component" else "off"
        for bank in BANKS
        for test in BANK_TESTS
    },
}

ROLES: tuple[Role, ...] = ("off", "advisory", "alarm")
STATES: tuple[State, ...] = ("no_data", "warming_up", "unobservable", "ok", "exceeded")


def needs_matrices(test: str) -> bool:
    return test.startswith(BANKS[1:])


def check_names(names: Iterable[str], known: Iterable[str], field: str) -> None:
    known = list(known)
    for name in names:
        if name not in known:
            raise ValueError(f"{field}: no test here is called {name[:64]!r}; {suggest(name, known)}")
