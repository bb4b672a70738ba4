"""MAVLink's transports, named by pymavlink's connection strings. None blocks, and none writes unless told to.

pymavlink's own are not used. Its UDP port is shared, so it can take the telemetry away from a ground station that is
listening there. Its TCP ones block to reconnect, or never notice that the peer has gone.
"""

import asyncio
import contextlib
import errno
import re
import select
import socket
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

from navwatch.errors import InputError, require

Peer = Hashable  # where some bytes came from; each peer's are a stream of their own

FORMS = "udpin:HOST:PORT, udpout:HOST:PORT, tcp:HOST:PORT, tcpin:HOST:PORT, DEVICE,BAUD, or a log or folder"
_KINDS = "udpin|udpout|udp|tcpin|tcpout|tcp"
_NETWORK = re.compile(rf"(?:({_KINDS}):)?(\[[^\]]+\]|[^:/\\]*):(\d{{1,5}})")
_SERIAL = re.compile(r"(.+?)(?:,(\d{1,8}))?")
_DEVICE = re.compile(r"/dev/.+|(\\\\\.\\)?COM\d+", re.IGNORECASE)
_UDP_BUFFER_BYTES = 4 << 20
_READ_BYTES = 1 << 16
_MOST_READS = 500  # in one call of `read`
_RETRY_TIME = 1.0  # s; before a lost connection is made again
_CONNECT_TIMEOUT = 2.0  # s
_IDLE_TIMEOUT = 30.0  # s; a TCP connection that is silent for this long is taken to be lost
_DEFAULT_BAUD = 115200


class Link:
    hint = "Check the cable, the baud rate, and that the port speaks MAVLink."  # said if nothing comes
    calls = False  # the other end sends nothing until it has heard from this one
    has_peers = False  # several can be at the other end at once
    _port: Any = None

    def __init__(self, source: str, tell: Callable[[str], None]) -> None:
        self.source, self._tell = source, tell
        self._opened = 0  # connections made so far, which serves as the peer of a stream
        self._trouble = ""

    async def read(self, patience: float) -> list[tuple[Peer, bytes]]:
        """What has come, after waiting up to so many seconds for it. A lost connection is made again."""
        pieces: list[tuple[Peer, bytes]] = []
        try:
            if self._port is None:
                await self._open()
                self._opened += 1
            await self._wait(patience)
            with contextlib.suppress(BlockingIOError):
                while self._port is not None and len(pieces) < _MOST_READS:
                    pieces.append(self._receive())
        except OSError as error:
            self._drop()
            if self._trouble != (trouble := f"{self.source}: {_cause(error)}; trying again until it is there"):
                self._tell(trouble)
            self._trouble = trouble
            await asyncio.sleep(0 if pieces else _RETRY_TIME)
        else:
            self._trouble = "" if pieces else self._trouble
        return pieces

    def send(self, data: bytes, peer: Peer) -> None:
        """Send, or like a radio lose what cannot be sent."""
        if self._port is not None:
            with contextlib.suppress(OSError):
                self._send(data, peer)

    def close(self) -> None:
        self._drop()

    def _drop(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            port.close()

    async def _open(self) -> None:
        raise NotImplementedError

    async def _wait(self, patience: float) -> None:
        await _readable(self._port, patience)

    def _receive(self) -> tuple[Peer, bytes]:
        if not (data := self._port.recv(_READ_BYTES)):
            raise ConnectionError("the other end closed the connection")
        return self._opened, data

    def _send(self, data: bytes, peer: Peer) -> None:
        self._port.send(data)


class _Udp(Link):
    def __init__(self, source: str, tell: Callable[[str], None], host: str, port: int, *, calls: bool) -> None:
        super().__init__(source, tell)
        self.calls, (self._family, self._address) = calls, _resolve(host, port)
        self.has_peers = not calls
        self.hint = (
            "A UDP server sends only to those who have called it, and navwatch calls only with a flag that lets it "
            "send. Have the other end send to udpin:HOST:PORT instead, or use --request-messages."
            if calls
            else "Have the ground station or router forward MAVLink to this address, by UDP."
        )
        self._bind()

    def _bind(self) -> None:
        with contextlib.ExitStack() as stack:
            port = stack.enter_context(socket.socket(self._family, socket.SOCK_DGRAM))
            with contextlib.suppress(OSError):
                port.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _UDP_BUFFER_BYTES)
            (port.connect if self.calls else port.bind)(self._address)
            port.setblocking(False)
            self._port = port
            stack.pop_all()

    async def _open(self) -> None:
        self._bind()

    def _receive(self) -> tuple[Peer, bytes]:
        try:
            data, peer = self._port.recvfrom(_READ_BYTES)
        except ConnectionError:  # Something sent earlier found no one there.
            raise BlockingIOError from None
        return peer, data

    def _send(self, data: bytes, peer: Peer) -> None:
        if self.calls:
            self._port.send(data)
        else:
            self._port.sendto(data, peer)


class _Tcp(Link):
    hint = "Check that a vehicle is connected to the other end."

    def __init__(self, source: str, tell: Callable[[str], None], host: str, port: int) -> None:
        super().__init__(source, tell)
        self._address = host, port

    async def _open(self) -> None:
        self._use(await asyncio.to_thread(socket.create_connection, self._address, _CONNECT_TIMEOUT))

    def _use(self, port: socket.socket) -> None:
        self._drop()
        self._port, self._heard = port, asyncio.get_running_loop().time()
        port.setblocking(False)
        port.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    async def _wait(self, patience: float) -> None:
        """Give up on a long silence: a peer that loses power closes nothing, and a listener has no write to fail."""
        ready, now = await _readable(self._port, patience), asyncio.get_running_loop().time()
        if ready:
            self._heard = now
        elif now - self._heard > _IDLE_TIMEOUT:
            raise TimeoutError(f"nothing has come for {_IDLE_TIMEOUT:g} s")


class _TcpServer(_Tcp):
    hint = "Have the ground station or router connect to this address, by TCP."

    def __init__(self, source: str, tell: Callable[[str], None], host: str, port: int) -> None:
        super().__init__(source, tell, host, port)
        family, address = _resolve(host, port)
        self._server = socket.create_server(address, family=family)
        self._server.setblocking(False)

    async def _open(self) -> None:
        with contextlib.suppress(BlockingIOError):
            self._use(self._server.accept()[0])

    async def _wait(self, patience: float) -> None:
        await (_readable(self._server, patience) if self._port is None else super()._wait(patience))

    def close(self) -> None:
        super().close()
        self._server.close()


class _Serial(Link):
    def __init__(self, source: str, tell: Callable[[str], None], device: str, baud: int) -> None:
        super().__init__(source, tell)
        self._serial, self._device, self._baud = require("serial", "logs"), device, baud
        try:
            self._connect()
        except (OSError, ValueError, OverflowError) as error:
            raise InputError(f"{source}: {_cause(error)}") from None

    def _connect(self) -> None:
        self._port = self._serial.Serial(self._device, self._baud, timeout=0, write_timeout=0.05, exclusive=True)

    async def _open(self) -> None:
        """Open the port again, since a USB one goes away while the autopilot reboots."""
        self._connect()

    async def _wait(self, patience: float) -> None:
        await asyncio.sleep(0.005)  # Windows cannot wait on a serial port.

    def _receive(self) -> tuple[Peer, bytes]:
        if not (data := self._port.read(_READ_BYTES)):
            raise BlockingIOError
        return self._opened, data

    def _send(self, data: bytes, peer: Peer) -> None:
        self._port.write(data)


def open_link(source: str, tell: Callable[[str], None]) -> Link:
    """Open a source that is no log or folder. Raises InputError if it can never work."""
    if network := _NETWORK.fullmatch(source):
        kind, host, port = network[1] or "udpin", network[2].strip("[]"), int(network[3])
        if not (0 < port < 65536 and host) or re.fullmatch(_KINDS, host) or _DEVICE.fullmatch(host):
            raise InputError(f"{source}: expected {FORMS}")
        try:
            if kind.startswith("udp"):
                return _Udp(source, tell, host, port, calls=kind == "udpout")
            return (_TcpServer if kind == "tcpin" else _Tcp)(source, tell, host, port)
        except (OSError, UnicodeError) as error:
            taken = getattr(error, "errno", None) == errno.EADDRINUSE
            advice = ". If a ground station has that port, have it forward MAVLink to another" if taken else ""
            raise InputError(f"{source}: {_cause(error)}{advice}") from None
    serial = _SERIAL.fullmatch(source)
    if serial and (serial[2] or _DEVICE.fullmatch(source) or Path(source).is_char_device()):
        return _Serial(source, tell, serial[1], int(serial[2] or _DEFAULT_BAUD))
    raise InputError(f"{source}: there is no such file, and it is no link; expected {FORMS}")


def _resolve(host: str, port: int) -> tuple[socket.AddressFamily, Any]:
    """The family and address: IPv4 if there is a choice, as ground stations take `localhost` to be."""
    family, *_, address = min(socket.getaddrinfo(host, port), key=lambda found: found[0] != socket.AF_INET)
    return family, address


def _cause(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or error)


async def _readable(port: socket.socket, patience: float) -> bool:
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(port.fileno(), ready.set)
    timer = loop.call_later(patience, ready.set)
    try:
        await ready.wait()
    finally:
        timer.cancel()
        loop.remove_reader(port.fileno())
    return bool(select.select([port], [], [], 0)[0])
