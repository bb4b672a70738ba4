"""How long a node may be silent, and how often its status goes out."""

import json
import time
from types import SimpleNamespace

import pytest

from navwatch.runtime.housekeeping import nodes
from navwatch.settings import Settings
from tests import streams
from tests.runtime.stand_ins import idle_connection
from tests.servers import Service, wait_for
from tests.streams import Monitor


def clock_of(connection):
    return SimpleNamespace(**vars(time) | {"monotonic": lambda: connection.heard})


def test_a_node_whose_time_is_in_milliseconds_is_missed_when_it_dies(port, client, tmp_path):
    with Service(tmp_path / "service", port, detection={"link_timeout": 0.5}):
        client.send("n", streams.LIMITED | {"rate": 10}, [e | {"t": 100 * e["t"]} for e in streams.heights([0] * 30)])
        assert client.alarm(kind="link")["active"]
        wait_for(lambda: client.status("n").get("health") not in (None, "ok"))


@pytest.mark.parametrize(
    ("rate", "step", "arrivals", "restored", "missed_after"),
    [
        (1, 1, range(20), False, 11),
        (1, 1000, range(20), False, 31),
        (1, 1000, [*range(20), 3600], False, 41),
        (0.01, 100, [0, 0, 0], False, 1001),
        (100, 100, [90, 190, 290], True, 1001),
    ],
    ids=["seconds", "milliseconds", "after an outage", "declared slow", "seen to be slow"],
)
def test_the_timeout_follows_arrivals(monkeypatch, rate, step, arrivals, restored, missed_after):
    monitor, connection = Monitor(streams.LIMITED | {"rate": rate}), idle_connection()
    connection.up.set()
    monkeypatch.setattr(nodes, "time", clock_of(connection))
    stream = iter([epoch | {"t": step * epoch["t"]} for epoch in streams.heights([0] * 40)])
    if restored:
        monitor.send([next(stream) for _ in range(5)])
    housekeeping = nodes.Housekeeping(
        Settings(), monitor.fleet, SimpleNamespace(behind=False, has=lambda _: False), connection
    )
    housekeeping.begin(monitor.node)
    raised = []
    for connection.heard in range(arrivals[-1] + missed_after + 1):
        monitor.send(*(next(stream) for arrival in arrivals if arrival == connection.heard))
        was_active = monitor.node.is_active("link")
        housekeeping.visit(monitor.node)
        raised += [connection.heard] * (monitor.node.is_active("link") > was_active)
    assert raised == [50] * (3600 in arrivals) + [arrivals[-1] + missed_after]


@pytest.mark.parametrize(("others", "usual"), [(0, range(10)), (599, [0, 3, 6, 9]), (3000, [0, 5])])
def test_a_large_fleets_statuses_thin_out_but_news_goes_at_once(monkeypatch, others, usual):
    monitor, posted = Monitor(), {}
    connection = idle_connection(
        lambda _, text: posted.update({connection.heard: "aid" in json.loads(text)["unwatched"]})
    )
    monkeypatch.setattr(nodes, "time", clock_of(connection))
    for k in range(others):
        monitor.fleet.node(f"other{k}")
    stream = streams.epochs(400)
    housekeeping = nodes.Housekeeping(
        Settings(), monitor.fleet, SimpleNamespace(behind=False, has=lambda _: False), connection
    )
    housekeeping.begin(monitor.node)
    monitor.send(stream[:200])
    for connection.heard in range(10):
        monitor.send(stream[200 + connection.heard])
        housekeeping.visit(monitor.node)
    assert posted == dict.fromkeys(usual, False)
    connection.heard += 0.1
    monitor.send([epoch | {"innovations": {}} for epoch in stream[210:300]])
    housekeeping.visit(monitor.node)
    assert posted[connection.heard]


def test_a_node_whose_messages_are_waiting_is_not_called_silent(offline):
    async def scenario(service):
        service.connection.up.set()
        service.connection.heard = time.monotonic() + 1000
        node, alarmed = service.fleet.nodes["n"], []
        for change in (service.dispatcher.inbox.hold, service.dispatcher.inbox.release):
            change("n")
            service.housekeeping.visit(node)
            alarmed.append(node.is_active("link"))
        return alarmed

    assert offline(scenario, nodes={"n": {}}) == [False, True]
