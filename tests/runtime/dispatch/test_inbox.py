import asyncio
import time

from navwatch.runtime.dispatch.inbox import MESSAGE_OVERHEAD, Inbox, QueuedMessage
from navwatch.runtime.housekeeping.nodes import Housekeeping
from navwatch.settings import Settings
from tests.runtime.stand_ins import idle_connection
from tests.streams import Monitor


def run(scenario, room=100):
    handled, shed = [], []

    async def main():
        inbox = Inbox(
            room * (MESSAGE_OVERHEAD + 4), lambda node, message: handled.append((node, message.payload)), shed.append
        )

        def put(node, number, kind="epoch"):
            inbox.put(node, QueuedMessage(kind, b"%4d" % number, time.monotonic()))
            assert inbox.size <= room * (MESSAGE_OVERHEAD + 4)

        scenario(inbox, put)
        inbox.resume()
        for _ in range(10_000):
            await asyncio.sleep(0)

    asyncio.run(main())
    return [(node, int(payload)) for node, payload in handled], shed


def test_the_flooder_alone_loses_its_oldest_epochs_and_the_others_go_first():
    def scenario(_, put):
        put("flood", -1, "model")
        for k in range(1000):
            put("flood", k)
            if k % 100 == 0:
                put("quiet", k)

    handled, shed = run(scenario)
    assert [k for node, k in handled[:20] if node == "quiet"] == list(range(0, 1000, 100))
    kept = [k for node, k in handled if node == "flood"]
    assert (set(shed), kept) == ({"flood"}, [-1, *range(len(shed), 1000)])


def test_a_node_that_waits_for_thresholds_holds_up_no_other():
    def scenario(inbox, put):
        inbox.hold("new")
        put("new", 1)
        put("old", 2)

    assert run(scenario) == ([("old", 2)], [])


def test_statuses_give_way_to_a_backlog_unless_an_alarm_has_changed():
    monitor, posted = Monitor(), []
    connection = idle_connection(post_status=lambda _, text: posted.append(text))

    def scenario(inbox, put):
        housekeeping = Housekeeping(Settings(), monitor.fleet, inbox, connection)
        for backlog, commanded, total in [(0, False, 1), (0, False, 2), (50, False, 2), (0, True, 3)]:
            for k in range(backlog):
                put("other", k)
            if commanded:
                monitor.command("shelve", "aid")
            housekeeping.visit(monitor.node)
            assert len(posted) == total

    run(scenario)


def test_other_work_gets_many_turns_of_the_loop_between_two_long_pieces(monkeypatch):
    monkeypatch.setattr("navwatch.runtime.dispatch.inbox.LONG_DRAIN_TIME", 0.001)
    turns, seen = [0], []

    def handle(_node, message):
        time.sleep(0.002)
        seen.append(turns[0])
        return message if len(seen) < 5 else None

    async def main():
        inbox = Inbox(10_000, handle, print)
        inbox.put("n", QueuedMessage("epoch", b"long", time.monotonic()))
        inbox.resume()
        async with asyncio.timeout(5):
            while inbox.busy:
                turns[0] += 1
                await asyncio.sleep(0)
        assert inbox.size == 0

    asyncio.run(main())
    assert (len(seen), seen[-1] - seen[0] > 50) == (5, True)
