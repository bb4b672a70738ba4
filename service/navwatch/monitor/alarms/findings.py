"""The fields of an alarm that a subject's tests have just raised."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from navwatch.monitor.checks.family import ALARM, Finding, Test

Fields = dict[str, Any]  # of an `Alarm`, by name
FINDING_ENDS = "times its threshold)."  # in a message, the alarm's age and the incident's opinion follow this


def alarm_fields(tests: Mapping[str, Test], confirm: int, words: Callable[[str, Test], Finding]) -> Fields:
    """An alarm's message and numbers. The strongest test that has confirmed its exceedance speaks for the others."""
    names = [name for name, test in tests.items() if test.role == ALARM and test.run > 0]
    names.sort(key=lambda name: (tests[name].run < confirm, -tests[name].ratio))
    test = tests[names[0]]
    with np.errstate(all="ignore"):
        found = words(names[0], test)
    numbers = {"size": found.size, "expected": found.expected, "onset": found.onset}
    numbers |= {"ratio": test.ratio, "statistic": test.statistic, "threshold": test.threshold}
    finite = {key: value if value is not None and math.isfinite(value) else None for key, value in numbers.items()}
    message = f"{found.what} ({names[0]} at {test.ratio:#.3g} {FINDING_ENDS}"
    return {"message": message, "axis": found.axis, "tests": names} | finite


def abated(subject: str, tests: Mapping[str, Test]) -> str:
    """The message of an alarm that stands while none of its tests exceeds."""
    name = max(tests, key=lambda name: tests[name].ratio)
    return (
        f"{subject} is within its thresholds now, but its alarm has not cleared yet "
        f"({name} at {tests[name].ratio:#.3g} {FINDING_ENDS}"
    )
