"""MAVLink for the tests and the benchmarks: the captures, made-up flights, and the means to send them."""

import functools
import lzma
import random
import socket
import time

import numpy as np
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from navwatch.monitor.view import wire_form
from navwatch.recordings.mavlink.frames import Frames
from navwatch.recordings.mavlink.traffic import Traffic
from navwatch.recordings.mavlink.vehicle import Listener
from navwatch.runtime.mqtt.embedded_broker import HOST
from navwatch.studies.replay import Replay
from tests.shared_files import shared

EPOCH = 1.8e9
ARDUPILOT, PX4 = 3, 12
NAVIGATING = 0b1100111111


@functools.cache
def capture(name):
    """Its records, as Unix time and frame, split by their lengths alone."""
    data = shared(f"vehicles/{name}").read_bytes()
    data, at, records = lzma.decompress(data) if name.endswith(".xz") else data, 0, []
    while at < len(data):
        end = at + 8 + data[at + 9] + (12 if data[at + 8] == 0xFD else 8)
        records.append((int.from_bytes(data[at : at + 8]) / 1e6, data[at + 8 : end]))
        at = end
    return records


def tlog(records):
    return b"".join(round(t * 1e6).to_bytes(8) + frame for t, frame in records)


def decoded(data):
    return mavlink.MAVLink(None).parse_buffer(data) or []


def lossy(records, share, seed):
    rng = random.Random(seed)
    return [record for record in records if rng.random() >= share]


class Heard(Replay):
    """Records through the bridge's decoding and the monitor."""

    def __init__(self, records=(), live=False):
        super().__init__()
        self.warnings, self.marks, self.messages = [], [], []
        self.frames, self.traffic = Frames(), Traffic(Listener(self.warnings.append, self.marks.append, live))
        self.hear(records)

    def hear(self, records):
        messages = [m for t, data in records for _, f in self.frames.feed(data) for m in self.traffic.take(f, t)]
        self.messages += messages
        return self.feed(messages)

    def status(self, node="uav1"):
        return wire_form(self.fleet.nodes[node].status())

    def notes(self, node="uav1"):
        return " ".join(self.status(node)["notes"])

    def estimated(self):
        return [m.payload["t"] for m in self.messages if m.kind == "epoch" and "x" in m.payload]

    def culprits(self):
        return {incident.culprit for incident in self.incidents} - {None}


class Sender:
    """Makes one component's frames."""

    def __init__(self, system=1, component=1):
        self.codec, self.records, self.now = mavlink.MAVLink(self, system, component), [], EPOCH

    def write(self, data):
        self.records.append((self.now, bytes(data)))

    def take(self):
        records, self.records = self.records, []
        return records

    def heartbeat(self, autopilot=ARDUPILOT, armed=True, mode=0, kind=2):
        self.codec.heartbeat_send(kind, autopilot, 1 | 128 * armed, mode, 4)
        return self


class Copter(Sender):
    """Telemetry as ArduPilot sends it. Each core's estimate follows its own gyro's bias, with a lag of 15 s."""

    def __init__(self, system=1, rate=4, t=100.0, biases=((0.001, 0.002, -0.001), (0.003, -0.004, 0.005)), noise=3e-4):
        super().__init__(system)
        self.rate, self.t, self.noise, self.rng = rate, t, noise, np.random.default_rng(system)
        self.biases = np.array(biases)
        self.estimates, self.drag = self.biases.copy(), np.zeros(3)
        """`drag` is where a bad aid is pulling the estimates."""
        self.primary, self.armed, self.flags, self.unhealthy = 0, True, NAVIGATING, 0
        self.ratios, self.without = np.full(4, 0.05), set()
        self._beat = -1

    def say(self, text, severity=2):
        self.codec.statustext_send(severity, text.encode())

    def fly(self, seconds):
        """Returns the records since it last did."""
        for _ in range(round(seconds * self.rate)):
            self.t, self.now = self.t + 1 / self.rate, self.now + 1 / self.rate
            self.estimates += (self.biases + self.drag - self.estimates) / (15 * self.rate)
            if int(self.t) != self._beat:
                self._beat = int(self.t)
                self.heartbeat(armed=self.armed)
            self._send()
        return self.take()

    def _send(self):
        ms, motion = round(self.t * 1000), 0.3 * np.sin(self.t * np.array([0.5, 0.7, 0.2]))
        raw = motion + self.biases + self.rng.normal(0, self.noise, self.biases.shape)
        x = self.estimates[self.primary] + self.rng.normal(0, 2e-5, 3)
        imus = [(0, 0, -1000, *np.trunc(rates * 1000).astype(int).tolist(), 200, 0, 400) for rates in raw]
        imus += [(0, 0, 0, 0, 0, 0, 200, 0, 400)] * (3 - len(imus))
        messages = {
            "ahrs": (*-x, 0, 0, 0, 0),
            "attitude": (ms, 0, 0, 0, *(raw[self.primary] - x)),
            "sys_status": (63, 63, 63 & ~self.unhealthy, *[0] * 10),
            "raw_imu": (ms * 1000, *imus[0]),
            "scaled_imu2": (ms, *imus[1]),
            "scaled_imu3": (ms, *imus[2]),
            "system_time": (0, ms),
            "ekf_status_report": (self.flags, *(self.ratios * self.rng.uniform(0.9, 1.1, 4)), 0),
        }
        for name, fields in messages.items():
            if name.upper() not in self.without:
                getattr(self.codec, f"{name}_send")(*fields)


def udp_socket():
    port = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    port.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
    port.bind((HOST, 0))
    return port


def free_udp_port():
    with udp_socket() as probe:
        return probe.getsockname()[1]


def play(records, send, speed):
    """A frame at a time. After a stall it goes on at the same pace, and does not catch up in one burst."""
    start = time.monotonic()
    for t, frame in records:
        ahead = start + (t - records[0][0]) / speed - time.monotonic()
        if ahead > 0.002:
            time.sleep(ahead)
        elif ahead < -0.05:
            start -= ahead
        send(frame)
