"""A bare aiomqtt subscriber on uvloop, which also echoes the probe: `python bare.py PORT`."""

import socket
import sys
from pathlib import Path

import aiomqtt
import uvloop


async def main(port):
    options = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    async with aiomqtt.Client("127.0.0.1", port, socket_options=options) as client:
        await client.subscribe("navwatch/+/epoch", qos=1)
        Path("subscribed").touch()  # noqa: ASYNC240 - before any message
        async for message in client.messages:
            if message.topic.value == "navwatch/probe/epoch":
                await client.publish("navwatch/probe/alarm/echo", message.payload, qos=1)


if __name__ == "__main__":
    uvloop.run(main(int(sys.argv[1])))
