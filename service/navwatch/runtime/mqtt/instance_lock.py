"""What a running service retains on `{prefix}/{instance}/claim`: which run it is, and which nodes it watches."""

import secrets

from pydantic import BaseModel

from navwatch.settings import Broker


class InstanceClaim(BaseModel):
    run: str
    connection: int
    """Rises each time that the run connects."""
    nodes: list[str]
    """Empty for all."""


class InstanceLock:
    """Two services with one session evict each other, and so each finds the other's claim when it reconnects."""

    def __init__(self, settings: Broker) -> None:
        self._own = InstanceClaim(run=secrets.token_hex(8), connection=0, nodes=sorted(settings.nodes))
        self._other: InstanceClaim | None = None

    def renew(self) -> InstanceClaim:
        self._own.connection += 1
        return self._own

    def has_rival(self, found: InstanceClaim | None) -> bool:
        """Only a claim that has been renewed proves that its run is alive. The newcomer is the first to see that."""
        if found is None or found.run == self._own.run or found.nodes != self._own.nodes:
            return False
        earlier, self._other = self._other, found
        return earlier is not None and earlier.run == found.run and earlier.connection < found.connection
