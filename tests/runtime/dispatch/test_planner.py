import asyncio
import threading

from navwatch.monitor.fleet import Fleet
from navwatch.runtime.dispatch.planner import Planner
from tests import streams


def test_a_model_is_planned_once_and_a_slow_one_holds_up_only_its_own_nodes():
    fleet, may_finish, prepared = Fleet(), threading.Event(), []
    prepare = fleet.prepare

    def slowly(name, published):
        prepared.append(published["rate"])
        assert published["rate"] == 1 or may_finish.wait(60)
        return prepare(name, published)

    async def main():
        fleet.prepare, planner = slowly, Planner(fleet)
        first = await planner.plan("first", streams.LIMITED)
        slow = asyncio.gather(*(planner.plan(f"n{k}", streams.LIMITED | {"rate": 2 + k % 3}) for k in range(30)))
        await asyncio.sleep(0)
        assert await planner.plan("last", streams.LIMITED) is first
        may_finish.set()
        assert [plan.model.rate for plan in await slow] == [2, 3, 4] * 10

    asyncio.run(main())
    assert sorted(prepared) == [1, 2, 3, 4]
