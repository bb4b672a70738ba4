"""What a running service retains on `{prefix}/{instance}/claim`: which run it is, and which nodes it watches."""

import secrets

from pydantic import BaseModel

from navwatch.settings import Broker


class InstanceClaim(BaseModel):
    run: str  # random, and new at each start
    connection: int  # rises each time that the run connects
    nodes: list[str]  # those that it watches; empty for all


class InstanceLock:
    """Finds a second service of the same name. The two evict each other, and so each sees the other's claim."""

    def __init__(self, settings: Broker) -> None:
        self._own = InstanceClaim(run=secrets.token_hex(8), connection=0, nodes=sorted(settings.nodes))
        self._other: InstanceClaim | None = None

    def renew(self) -> InstanceClaim:
        self._own.connection += 1
        return self._own

    def has_rival(self, found: InstanceClaim | None) -> bool:
        """Whether `found` is a live run's claim. Only a renewed claim proves that, so the newcomer sees it first."""
        if found is None or found.run == self._own.run or found.nodes != self._own.nodes:
            return False
        earlier, self._other = self._other, found
        return earlier is not None and earlier.run == found.run and earlier.connection < found.connection
