"""A small publisher for filter authors."""

import contextlib
import logging
import secrets
import socket
import ssl
import sys
import threading
import time
from collections import deque
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from .address import DEFAULT_URL, parse_url
from .building import Innovations, Witnesses, epoch_message, model_message
from .codec import Key, encode_batch, encode_json, epoch_fields
from .model import Model
from .tls import advice
from .topics import DEFAULT_PREFIX, check_name, check_prefix, topic

_log = logging.getLogger("navwatch_protocol")
_MAX_QUEUED = 10_000  # messages that may wait for the broker
_MAX_IN_FLIGHT = 20  # messages that may be sent and not yet acknowledged
_LEAVING_TIMEOUT = 1.0  # s; how long to wait for the broker to take the `leaving` message
_Self = TypeVar("_Self")  # Python 3.10 has no typing.Self.


class Publisher:
    """Sends one node's model and epochs. A background thread connects and reconnects; `send` never waits.

    With `batch` above 1, epochs go out in the binary encoding when that many have gathered or the oldest is
    `max_age` seconds old. Up to 10,000 messages wait for an absent broker; `dropped` counts the epochs lost beyond.
    """

    def __init__(
        self,
        node: str,
        model: Model | Mapping[str, Any],
        url: str = DEFAULT_URL,
        *,
        prefix: str = DEFAULT_PREFIX,
        batch: int = 1,
        max_age: float = 0.2,
        username: str | None = None,
        password: str | None = None,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        if batch < 1 or max_age <= 0:
            raise ValueError("batch must be at least 1 and max_age above 0")
        self.dropped = 0
        self._address = address = parse_url(url)
        self._model_topic = topic(check_name(node, "the node name"), "model", prefix=check_prefix(prefix))
        self._epoch_topic = topic(node, "epoch", prefix=prefix)
        self._leaving_topic = topic(node, "leaving", prefix=prefix)
        self._model = encode_json(model_message(model))
        self._batch, self._max_age = batch, max_age
        self._boot, self._seq = secrets.randbits(48), 0
        self._pending: list[dict[str, Any]] = []  # the epochs of the batch that is being gathered
        self._shapes: dict[Key, tuple[int, ...]] = {}  # of their arrays; a change ends the batch
        self._due = 0.0  # s, monotonic; when that batch must go
        self._queue: deque[tuple[bytes, int]] = deque()  # payloads, each with its number of epochs
        self._lock, self._wake = threading.Lock(), threading.Event()
        self._closed = self._stopped = self._ready = False
        self._model_id: int | None = None  # MQTT's id of the model message; epochs wait until it is acknowledged
        self._failure = ""  # why the last try at connecting failed
        self._sent = self._confirmed = self._models_sent = 0

        self._client = client = Client(CallbackAPIVersion.VERSION2)
        if username or address.username:
            client.username_pw_set(username or address.username, password or address.password)
        if tls or address.tls:
            client.tls_set_context(tls or ssl.create_default_context())
        client.max_inflight_messages_set(0)
        client.reconnect_delay_set(1, 2)
        client.on_socket_open = _no_delay
        client.on_connect = self._on_connect
        client.on_connect_fail = self._on_connect_fail
        client.on_publish = self._on_publish
        client.on_disconnect = self._on_disconnect
        client.connect_async(address.host, address.port, keepalive=15)
        client.loop_start()
        threading.Thread(target=self._pump, daemon=True).start()

    def send(
        self,
        t: float,
        x: ArrayLike | None = None,
        P: ArrayLike | None = None,
        innovations: Innovations | None = None,
        *,
        reset: bool = False,
        phi: ArrayLike | None = None,
        Q: ArrayLike | None = None,
        B: ArrayLike | None = None,
        P_prior: ArrayLike | None = None,
        witnesses: Witnesses | None = None,
    ) -> None:
        """Send one epoch. Each source is a pair `(d, S)`, or a mapping that may add `R` and `H`.

        A witness, by the name of its sensor or source, has `flagged`, `difference` or both.
        The arrays are copied, and `x`, `d` and `difference` may be column vectors.
        """
        epoch = epoch_message(t, (x, P, phi, Q, B, P_prior), innovations, witnesses, reset)
        with self._lock:
            if self._closed:
                raise RuntimeError("the publisher is closed")
            self._seq += 1
            epoch.update(seq=self._seq, boot=self._boot)
            if self._batch == 1:
                self._enqueue(encode_json(epoch), 1)
            else:
                self._gather(epoch)

    def close(self, timeout: float = 10.0, *, leaving: bool = True) -> None:
        """Send what is waiting and disconnect. Raises TimeoutError if the broker has not taken it all in time.

        `leaving` tells the monitor that the node is being switched off, so that its silence raises no alarm.
        """
        with self._lock:
            if self._closed:
                return
            self._closed = True
            self._flush()
        deadline = time.monotonic() + timeout
        while (unsent := self._unsent()) and time.monotonic() < deadline:
            time.sleep(0.005)
        if leaving and not unsent:
            with contextlib.suppress(RuntimeError):  # The connection has just gone, and the node will count as lost.
                self._client.publish(self._leaving_topic, b"{}", qos=1).wait_for_publish(_LEAVING_TIMEOUT)
        self._stopped = True
        self._wake.set()
        self._client.disconnect()
        self._client.loop_stop()
        if unsent:
            cause = self._failure and f": {self._failure}"
            raise TimeoutError(f"{unsent} messages did not reach the broker at {self._address}{cause}")

    def __enter__(self: _Self) -> _Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        """Close. After an exception the node does not say that it is leaving, so that it counts as lost."""
        self.close(leaving=error is None or not issubclass(error, Exception))

    def _gather(self, epoch: dict[str, Any]) -> None:
        shapes = {key: value.shape for key, value in epoch_fields(epoch) if isinstance(value, np.ndarray)}
        if any(self._shapes.get(key, shape) != shape for key, shape in shapes.items()):
            self._flush()
        if not self._pending:
            self._due = time.monotonic() + self._max_age
            self._wake.set()
        self._shapes.update(shapes)
        self._pending.append(epoch)
        if len(self._pending) >= self._batch:
            self._flush()

    def _flush(self) -> None:
        epochs, self._pending, self._shapes = self._pending, [], {}
        if epochs:
            self._enqueue(encode_batch(epochs), len(epochs))

    def _enqueue(self, payload: bytes, count: int) -> None:
        if len(self._queue) >= _MAX_QUEUED:
            if not self.dropped:
                _log.warning("the broker at %s is not taking messages; the oldest are being dropped", self._address)
            self.dropped += self._queue.popleft()[1]
        self._queue.append((payload, count))
        self._wake.set()

    def _in_flight(self) -> int:
        """Messages that the broker has not acknowledged. The model counts even before it is first sent."""
        return self._sent + max(self._models_sent, 1) - self._confirmed

    def _unsent(self) -> int:
        with self._lock:
            return len(self._queue) + self._in_flight()

    def _pump(self) -> None:
        """Hand the queue to paho, but only once the model has gone: it sends new messages ahead of waiting ones."""
        while not self._stopped:
            self._wake.wait(self._due - time.monotonic() if self._pending else None)
            self._wake.clear()
            with self._lock:
                if self._pending and time.monotonic() >= self._due:
                    self._flush()
                while self._queue and self._ready and self._in_flight() < _MAX_IN_FLIGHT:
                    self._client.publish(self._epoch_topic, self._queue.popleft()[0], qos=1)
                    self._sent += 1

    def _on_connect(self, _client: Client, _data: object, _flags: object, reason: Any, _properties: object) -> None:
        if reason.is_failure:
            self._fail(f"it refused the connection: {reason}")
            return
        self._failure = ""
        self._models_sent += 1  # On every connection, since a restarted broker may have lost it.
        self._model_id = self._client.publish(self._model_topic, self._model, qos=1, retain=True).mid

    def _on_connect_fail(self, *_: object) -> None:
        """Note why connecting failed. paho passes no cause, but calls this while it is handling the exception."""
        error = sys.exc_info()[1]
        self._fail(f"{error or 'it cannot be reached'}{advice(error)}")

    def _fail(self, cause: str) -> None:
        if cause != self._failure:
            _log.warning("no connection to the broker at %s: %s", self._address, cause)
        self._failure = cause

    def _on_disconnect(self, *_: object) -> None:
        self._ready = False

    def _on_publish(self, _client: Client, _data: object, message_id: int, *_: object) -> None:
        self._confirmed += 1
        self._ready = self._ready or message_id == self._model_id
        self._wake.set()


def _no_delay(_client: Client, _data: object, connection: Any) -> None:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
