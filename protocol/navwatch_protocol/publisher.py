"""A small publisher for filter authors."""

import logging
import secrets
import socket
import ssl
import threading
import time
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode

from .address import DEFAULT_URL, parse_url
from .codec import ARRAY_FIELDS, SOURCE_FIELDS, Key, encode_batch, encode_json, epoch_fields
from .model import Model
from .topics import DEFAULT_PREFIX, check_name, check_prefix, topic

_log = logging.getLogger("navwatch_protocol")
_MAX_QUEUED = 10_000


class Publisher:
    """Sends one node's model and epochs. A background thread connects and reconnects; `send` never waits.

    With `batch` above 1, epochs go out in the binary encoding when that many have gathered or the oldest is
    `max_age` seconds old. Up to 10,000 messages wait for an absent broker; `dropped` counts epochs beyond that.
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
        self._model = _model_payload(model)
        self._batch, self._max_age = batch, max_age
        self._boot, self._seq = secrets.randbits(48), 0
        self._pending: list[dict[str, Any]] = []
        self._shapes: dict[Key, tuple[int, ...]] = {}
        self._due = 0.0
        self._lock = threading.Condition()
        self._closed = self._has_connected = False
        self._sent = self._confirmed = 0

        self._client = client = Client(CallbackAPIVersion.VERSION2)
        if username or address.username:
            client.username_pw_set(username or address.username, password or address.password)
        if tls or address.tls:
            client.tls_set_context(tls or ssl.create_default_context())
        client.max_queued_messages_set(_MAX_QUEUED)
        client.reconnect_delay_set(1, 2)
        client.on_socket_open = _no_delay
        client.on_connect = self._on_connect
        client.on_publish = self._on_publish
        self._publish(self._model_topic, self._model, retain=True)
        client.connect_async(address.host, address.port, keepalive=15)
        client.loop_start()
        if batch > 1:
            threading.Thread(target=self._flush_when_old, daemon=True).start()

    def send(
        self,
        t: float,
        x: ArrayLike | None = None,
        P: ArrayLike | None = None,
        innovations: Mapping[str, tuple[ArrayLike, ArrayLike] | Mapping[str, ArrayLike]] | None = None,
        *,
        reset: bool = False,
        phi: ArrayLike | None = None,
        Q: ArrayLike | None = None,
        B: ArrayLike | None = None,
        P_prior: ArrayLike | None = None,
    ) -> None:
        """Send one epoch. Each source is a pair `(d, S)`, or a mapping that may add `R` and `H`.

        The arrays are copied, and `x` and `d` may be column vectors.
        """
        epoch: dict[str, Any] = {
            "t": float(t),
            **_arrays(dict(zip(ARRAY_FIELDS, (x, P, phi, Q, B, P_prior), strict=True))),
        }
        if innovations:
            epoch["innovations"] = {
                name: _arrays(value if isinstance(value, Mapping) else dict(zip(SOURCE_FIELDS, value, strict=False)))
                for name, value in innovations.items()
            }
        if reset:
            epoch["reset"] = True
        with self._lock:
            if self._closed:
                raise RuntimeError("the publisher is closed")
            self._seq += 1
            epoch.update(seq=self._seq, boot=self._boot)
            if self._batch == 1:
                self._publish_epochs(encode_json(epoch), 1)
            else:
                self._gather(epoch)

    def close(self, timeout: float = 10.0) -> None:
        """Send what is waiting and disconnect. Raises TimeoutError if the broker has not taken it all in time."""
        with self._lock:
            if self._closed:
                return
            self._closed = True
            self._flush()
            self._lock.notify()
        deadline = time.monotonic() + timeout
        while self._confirmed < self._sent and time.monotonic() < deadline:
            time.sleep(0.005)
        unsent = self._sent - self._confirmed
        self._client.disconnect()
        self._client.loop_stop()
        if unsent > 0:
            raise TimeoutError(f"{unsent} messages did not reach the broker at {self._address}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _gather(self, epoch: dict[str, Any]) -> None:
        shapes = {key: value.shape for key, value in epoch_fields(epoch) if isinstance(value, np.ndarray)}
        if any(self._shapes.get(key, shape) != shape for key, shape in shapes.items()):
            self._flush()
        if not self._pending:
            self._due = time.monotonic() + self._max_age
            self._lock.notify()
        self._shapes.update(shapes)
        self._pending.append(epoch)
        if len(self._pending) >= self._batch:
            self._flush()

    def _flush(self) -> None:
        epochs, self._pending, self._shapes = self._pending, [], {}
        if epochs:
            self._publish_epochs(encode_batch(epochs), len(epochs))

    def _flush_when_old(self) -> None:
        with self._lock:
            while not self._closed:
                if self._pending and time.monotonic() >= self._due:
                    self._flush()
                self._lock.wait(self._due - time.monotonic() if self._pending else None)

    def _publish_epochs(self, payload: bytes, count: int) -> None:
        if not self._publish(self._epoch_topic, payload):
            if not self.dropped:
                _log.warning("the broker at %s is not taking messages; epochs are being dropped", self._address)
            self.dropped += count

    def _publish(self, name: str, payload: bytes, *, retain: bool = False) -> bool:
        if self._client.publish(name, payload, qos=1, retain=retain).rc == MQTTErrorCode.MQTT_ERR_QUEUE_SIZE:
            return False
        self._sent += 1
        return True

    def _on_connect(self, _client: Client, _data: object, _flags: object, reason: Any, _properties: object) -> None:
        if reason.is_failure:
            _log.warning("the broker at %s refused the connection: %s", self._address, reason)
            return
        if self._has_connected:  # A restarted broker may have lost the retained model.
            with self._lock:
                self._publish(self._model_topic, self._model, retain=True)
        self._has_connected = True

    def _on_publish(self, *_: object) -> None:
        self._confirmed += 1


def _model_payload(model: Model | Mapping[str, Any]) -> bytes:
    checked = model if isinstance(model, Model) else Model.model_validate_json(encode_json(model))
    message = checked.model_dump(exclude_unset=True)
    for name, sensor in checked.sensors.items():
        message["sensors"][name]["dynamics"]["type"] = sensor.dynamics.type
    return encode_json(message)


def _arrays(fields: Mapping[str, ArrayLike | None]) -> dict[str, NDArray[np.float64]]:
    arrays = {name: np.array(value, dtype=float, ndmin=1) for name, value in fields.items() if value is not None}
    if any(array.ndim > 2 for array in arrays.values()):
        raise ValueError("an epoch's arrays must be vectors or matrices")
    return {name: array.ravel() if name in ("x", "d") else array for name, array in arrays.items()}


def _no_delay(_client: Client, _data: object, connection: Any) -> None:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
