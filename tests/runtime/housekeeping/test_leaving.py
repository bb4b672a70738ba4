"""Switched off is not lost."""

import contextlib

from navwatch_protocol import Publisher
from tests import streams
from tests.servers import Service, wait_for


def voyage(port, node, heights, error=None):
    with (
        contextlib.suppress(ZeroDivisionError),
        Publisher(node, streams.LIMITED | {"rate": 10}, f"mqtt://127.0.0.1:{port}") as publisher,
    ):
        for k, height in enumerate(heights):
            publisher.send(k / 10, innovations={"baro": ([height + k / 1000], [100])})
        if error:
            raise error


def test_a_node_that_leaves_is_off_with_its_alarms_until_its_next_epoch(port, client, tmp_path):
    with Service(tmp_path / "service", port, detection={"link_timeout": 3}, nodes={"named": {"rate": 10}}) as service:
        voyage(port, "left", [2] * 5)
        voyage(port, "named", [0] * 5)
        voyage(port, "crashed", [0] * 5, ZeroDivisionError)
        for node in ("named", "crashed"):
            service.wait_for_epochs(5, node=node)
            client.alarm(node=node, kind="link", t=0.4)
        wait_for(lambda: client.status("left").get("off"))

        service.stop()
        service.start()
        voyage(port, "second", [0] * 5, ZeroDivisionError)
        client.alarm(node="second", kind="link")
        assert [service.metric("node_off", node=node) for node in ("left", "named", "crashed")] == [1, 0, 0]
        assert [alarm["subject"] for alarm in client.status("left")["alarms"]] == ["baro"]
        assert client.alarms(node="left", kind="link") == []

        voyage(port, "left", [2] * 5, ZeroDivisionError)
        client.alarm(node="left", kind="link")
        assert service.metric("node_off") == 0
