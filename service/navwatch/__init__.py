"""An integrity monitor for navigation Kalman filters.

`Monitor` and `replay` are public, and give `navwatch_protocol`'s types. Every submodule is internal.
"""

from typing import TYPE_CHECKING

__all__ = ["Monitor", "replay"]

if TYPE_CHECKING:
    from .api import Monitor, replay
else:

    def __getattr__(name: str) -> object:
        """Import the monitor, and with it Numba, only when it is first asked for."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from . import api

        return getattr(api, name)

    def __dir__() -> list[str]:
        return [*globals(), *__all__]
