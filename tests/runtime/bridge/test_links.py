import asyncio
import contextlib
import os
import pty
import socket

import pytest

from navwatch.runtime.bridge import links
from navwatch.runtime.bridge.telemetry import SendPermissions, Telemetry
from navwatch.runtime.mqtt.embedded_broker import HOST, free_port
from tests.streams import cli
from tests.telemetry import PX4, Copter, Sender, decoded, free_udp_port, udp_socket


class Far:
    """The vehicle's end of a link of any kind."""

    def __init__(self, kind, stack):
        self.kind, self.stack, self.said, self.end = kind, stack, [], None
        if kind == "serial":
            self.end, device = pty.openpty()
            source = f"{os.ttyname(device)},57600"
            for number in (self.end, device):
                stack.callback(os.close, number)
        elif kind in ("udpout", "tcp"):
            self.server = stack.enter_context(udp_socket() if kind == "udpout" else socket.create_server((HOST, 0)))
            source = f"{kind}:{HOST}:{self.server.getsockname()[1]}"
        else:
            self.port = free_udp_port() if kind == "udpin" else free_port()
            source = f"{kind}:{HOST}:{self.port}"
        self.link = stack.enter_context(contextlib.closing(links.open_link(source, self.said.append)))

    async def connect(self):
        if self.kind == "udpout":
            self.server.connect(self.link._port.getsockname())
            self.end = self.server.fileno()
        elif self.kind == "tcp":
            await self.link.read(0)
            self.socket = self.stack.enter_context(self.server.accept()[0])
        elif self.kind != "serial":
            self.socket = self.stack.enter_context(udp_socket() if self.kind == "udpin" else socket.socket())
            self.socket.connect((HOST, self.port))
        self.end = self.socket.fileno() if hasattr(self, "socket") else self.end
        os.set_blocking(self.end, False)

    def received(self):
        data = b""
        with contextlib.suppress(BlockingIOError):
            while piece := os.read(self.end, 4096):
                data += piece
        return data


async def exchange(far, bridge, copter, seconds):
    """A copter that lacks a message and a PX4, which are both worth asking. Returns the last time that came through."""
    copter.without, t = {"AHRS"}, 0
    for _ in range(seconds):
        os.write(far.end, b"".join(frame for _, frame in Sender(2).heartbeat(PX4).take() + copter.fly(1)))
        while t < copter.t:
            t = max([t, *(m.payload["t"] for m in await bridge.read() if m[:2] == ("uav1", "epoch"))])
    return t


class Racing:
    """A clock on which each look takes a tenth of a second."""

    now = 0.0

    def monotonic(self):
        self.now += 0.1
        return self.now


@pytest.mark.parametrize("kind", ["udpin", "udpout", "tcp", "tcpin", "serial"])
@pytest.mark.parametrize(
    "permissions", [SendPermissions(), SendPermissions(request_messages=True)], ids=["default", "asked"]
)
def test_by_default_not_one_byte_goes_to_the_vehicle(monkeypatch, kind, permissions):
    monkeypatch.setattr("navwatch.runtime.bridge.telemetry.time", Racing())

    async def scene(far):
        bridge = Telemetry(far.link, "uav", permissions, far.said.append, far.said.append)
        await bridge.read()
        await far.connect()
        assert await exchange(far, bridge, Copter(), 30) == 130
        await bridge.finish()
        # Whatever was sent arrives before this does.
        far.link.send(b"end", next(reversed(bridge._frames)))
        data = b""
        while not (data := data + far.received()).endswith(b"end"):  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        return data[:-3]

    with contextlib.ExitStack() as stack:
        far = Far(kind, stack)
        sent = asyncio.run(scene(far))
    assert any("Not arriving: AHRS" in text for text in far.said)
    if permissions:
        expected = {"COMMAND_LONG", "PING"} if kind == "udpout" else {"COMMAND_LONG"}
        assert {message.get_type() for message in decoded(sent)} == expected
    else:
        assert sent == b""


@pytest.mark.parametrize("kind", ["tcp", "tcpin"])
def test_a_lost_connection_is_made_again(monkeypatch, kind):
    monkeypatch.setattr(links, "_RETRY_TIME", 0.01)

    async def scene(far):
        bridge, copter = Telemetry(far.link, "uav", SendPermissions(), print, print), Copter()
        await far.connect()
        await exchange(far, bridge, copter, 2)
        far.socket.close()
        while not far.said:
            await bridge.read()
        await far.connect()
        return await exchange(far, bridge, copter, 2)

    with contextlib.ExitStack() as stack:
        assert asyncio.run(scene(far := Far(kind, stack))) == 104
    assert "closed the connection" in far.said[0]


@pytest.mark.parametrize("source", ["nonsense", "udpin:14550", f"udpin:{HOST}:99999", "COM5:57600", "a:b:c", ""])
def test_a_source_that_is_nothing_is_refused_with_the_forms(source):
    result = cli("bridge", source)
    assert (result.exit_code, result.stderr.count("\n"), "udpin:HOST:PORT" in result.stderr) == (2, 1, True)


def test_a_missing_serial_port_is_refused(tmp_path):
    result = cli("bridge", f"{tmp_path}/tty,57600")
    assert (result.exit_code, "No such file" in result.stderr) == (2, True)


def test_a_ground_stations_port_is_not_taken_from_it():
    with socket.socket(type=socket.SOCK_DGRAM) as station:
        station.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        station.bind((HOST, 0))
        result = cli("bridge", f"udpin:{HOST}:{station.getsockname()[1]}")
    assert (result.exit_code, "forward MAVLink to another" in result.stderr) == (2, True)
