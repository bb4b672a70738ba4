"""Errors that are the user's to mend, and so are shown as one line with no traceback."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType

from pydantic import ValidationError


class InputError(Exception):
    """Unusable input or settings. The command line prints the message and exits with status 2."""


def require(module: str, extra: str) -> ModuleType:
    """Import a module that an optional extra provides."""
    try:
        return importlib.import_module(module)
    except ImportError:
        advice = f"in navwatch's source folder run: pip install '.[{extra}]'"
        raise InputError(f"this needs the '{extra}' extra; {advice}") from None


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a sentence about an unknown name: the nearest known one, or else all of them."""
    names = {name.lower(): name for name in known}
    if close := difflib.get_close_matches(word[:100].lower(), names, n=1):
        return f"did you mean {names[close[0]]!r}?"
    return f"expected one of: {', '.join(names.values())}" if names else "none is declared"


def explain(error: ValidationError, where: str = "") -> str:
    """A validation error as `field: cause`. The input is left out, since it may be a secret or very long."""
    deepest = max(error.errors(include_input=False), key=lambda item: len(item["loc"]))
    # pydantic names each union member that it tried, as in "list[float]"; the user wrote no such key.
    path = [str(part)[:64] for part in deepest["loc"] if "[" not in str(part) and "constrained-" not in str(part)]
    field = ".".join([where, *path] if where else path)
    cause = deepest["msg"].removeprefix("Value error, ")[:300]
    if deepest["type"] == "string_pattern_mismatch":
        cause = "a name must be 1 to 64 letters, digits, '_', '.' or '-'"
    return f"{field}: {cause}" if field else cause
