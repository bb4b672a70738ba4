"""Plans, worked out in other threads: once for each model, however many nodes are waiting for it."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from typing import Any
from weakref import WeakValueDictionary

from navwatch.monitor.fleet import Fleet
from navwatch.monitor.planning.plan import Plan
from navwatch_protocol.codec import encode_json

PlanKey = tuple[bytes, str | None]  # the published model, and the node's name if the settings change it


class Planner:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet, self._threads = fleet, ThreadPoolExecutor(2, "planner")
        self._done: WeakValueDictionary[PlanKey, Plan] = WeakValueDictionary()
        self._pending: dict[PlanKey, asyncio.Future[Plan | ValueError]] = {}
        self._turn = asyncio.Lock()

    async def plan(self, name: str, published: Any) -> Plan | ValueError:
        """The model's plan, or its error. One caller returns in each turn of the loop, so that no alarm is held up."""
        key = encode_json(published), name if name in self._fleet.rules.nodes else None
        plan = self._done.get(key) or await self._work_out(key, name, published)
        async with self._turn:
            await asyncio.sleep(0)
        return plan

    async def _work_out(self, key: PlanKey, name: str, published: Any) -> Plan | ValueError:
        if key not in self._pending:
            loop = asyncio.get_running_loop()
            self._pending[key] = loop.run_in_executor(self._threads, self._fleet.prepare, name, published)
        try:
            plan = await asyncio.shield(self._pending[key])
        finally:
            self._pending.pop(key, None)
        if isinstance(plan, Plan):
            self._done[key] = plan
        return plan

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
