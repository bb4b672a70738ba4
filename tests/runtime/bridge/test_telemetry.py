"""What the bridge sends and says, on a link and a clock that the test drives."""

import asyncio
import random

import pytest

from navwatch.runtime.bridge import telemetry
from navwatch.runtime.bridge.mavlink_sender import brief
from navwatch.runtime.bridge.telemetry import SendPermissions, Telemetry
from navwatch.studies.replay import Replay
from navwatch_protocol import Incident
from tests.px4_standin import BUSY, DENIED, START, STOP, StandIn, chunked, streamed_log
from tests.telemetry import Copter, Heard, decoded

STEP = 0.02


class Bench(Replay):
    """It is the link too. `vehicle` takes the time and what was sent to it, and returns frames."""

    source, hint, calls, has_peers = "the bench", "Plug it in.", False, False

    def __init__(self, monkeypatch, vehicle, loss=0.0, **permissions):
        super().__init__()
        self.vehicle, self.loss, self.rng = vehicle, loss, random.Random(0)
        self.now, self.sent, self.said, self.messages, self._unread = 0.0, b"", [], [], b""
        monkeypatch.setattr(telemetry, "time", self)
        self.bridge = Telemetry(self, "uav", SendPermissions(**permissions), self.said.append, self.said.append)

    def monotonic(self):
        return self.now

    def send(self, data, peer):
        self.sent += data
        self._unread += data if self.rng.random() >= self.loss else b""

    async def read(self, patience):
        self.now, unread, self._unread = self.now + STEP, self._unread, b""
        return [("peer", frame) for frame in self.vehicle(self.now, unread) if self.rng.random() >= self.loss]

    def run(self, seconds, until=lambda: False):
        async def reading(end):
            while self.now < end and not until():
                self._take(await self.bridge.read())

        asyncio.run(reading(self.now + seconds))
        return self

    def finish(self):
        self._take(asyncio.run(self.bridge.finish()))
        return self

    def _take(self, messages):
        self.messages += messages
        self.feed(message for message in messages if message.payload != b"")

    def status(self, node="uav1"):
        status = self.fleet.nodes[node].status()
        return status.health, " ".join(status.notes)

    def left(self):
        return [message.node for message in self.messages if message.kind == "leaving"]

    def commands(self):
        return [message.command for message in decoded(self.sent) if message.get_type() == "COMMAND_LONG"]


def flight(*copters):
    return lambda now, _: [frame for one in copters for _, frame in one.fly(0.25 * (one.t - 100 < now))]


def silence(*_):
    return []


def test_a_vehicle_that_falls_silent_is_switched_off_only_if_it_was_parked(monkeypatch):
    parked, flying, dropped = Copter(1), Copter(2), Copter(3)
    parked.armed = dropped.armed = False
    dropped.heartbeat(armed=False).codec.extended_sys_state_send(0, 2)
    bench = Bench(monkeypatch, flight(parked, flying, dropped)).run(10)
    bench.vehicle = silence
    assert bench.run(4).left() == []
    assert bench.run(20).left() == ["uav1"]
    assert [text[:10] for text in bench.said if "LOST" in text] == ["uav2: LOST", "uav3: LOST"]
    bench.vehicle = flight(dropped)
    assert set(bench.run(2).finish().left()) == {"uav1", "uav3"}


def test_a_silent_link_is_reported_once(monkeypatch):
    assert Bench(monkeypatch, silence).run(20).said == ["no MAVLink has come on the bench yet. Plug it in."]


def test_only_missing_messages_are_requested_and_again_if_they_stop(monkeypatch):
    copter = Copter(5)
    copter.without = {"AHRS", "RAW_IMU"}
    bench = Bench(monkeypatch, flight(copter), request_messages=True).run(5)
    asked = [(m.get_srcSystem(), m.target_system, m.command, m.param1, m.param2) for m in decoded(bench.sent)]
    assert asked == [(5, 5, 511, 163, 250000), (5, 5, 511, 27, 250000)]
    copter.without, bench.sent = set(), b""
    assert (bench.run(30).sent, bench.status("uav5")[0], bench.said[-1]) == (b"", "ok", "uav5: that trouble is over")
    copter.without = {"EKF_STATUS_REPORT"}
    assert {message.param1 for message in decoded(bench.run(15).sent)} == {193}


def test_it_never_speaks_as_the_pilots_station(monkeypatch):
    copter = Copter(255)
    copter.without = {"AHRS"}
    sent = decoded(Bench(monkeypatch, flight(copter), request_messages=True, tell_pilot=True).run(20).sent)
    assert {(m.get_type(), m.get_srcSystem(), m.target_system) for m in sent} == {("COMMAND_LONG", 1, 255)}


def test_the_pilot_is_told_once_of_each_turn_of_that_vehicles_incident(monkeypatch):
    copter = Copter()
    heard = Heard(copter.fly(40))
    copter.biases[0, 0] += 0.02
    named = heard.hear(copter.fly(20)).incidents[-1]
    bench = Bench(monkeypatch, flight(Copter()), tell_pilot=True).run(2)
    for change in ({"culprit": None}, {}, {"seq": 9}, {"vehicle": "uav2", "id": "x"}, {"active": False}):
        bench.bridge.announce(named.model_copy(update=change))
    texts = ["navwatch: nav fault, maybe gyro", "navwatch: gyro fault (IMU1)", "navwatch: alarms cleared"]
    assert [message.text for message in decoded(bench.sent)] == texts
    assert len(brief(Incident(**named.model_dump() | {"culprit": "g" * 64}))) == 50


def px4(monkeypatch, size=249, rate=150, loss=0.0, refusal=None, asked=True):
    vehicle = StandIn(chunked(streamed_log(), size), rate, refusal)
    return vehicle, Bench(monkeypatch, vehicle.step, loss, px4_log_stream=asked)


def test_px4_is_blind_and_says_what_is_needed_unless_its_stream_is_asked_for(monkeypatch):
    _, bench = px4(monkeypatch, asked=False)
    health, notes = bench.run(10).finish().status()
    assert (health, "--px4-log-stream" in notes, bench.sent, bench.left()) == ("blind", True, b"", ["uav1"])
    assert sum("--px4-log-stream" in text for text in bench.said) == 1


def test_the_stream_rides_over_lost_chunks_and_the_wrap_and_is_stopped(monkeypatch):
    vehicle, bench = px4(monkeypatch, size=40, rate=4000, loss=0.005)
    bench.run(200, until=lambda: vehicle.position > 100_000).finish()
    assert (vehicle.starts, vehicle.given_up, vehicle.owner) == (1, 0, None)
    assert vehicle.resends
    gyro = next(alarm for alarm in bench.raised if alarm.subject == "gyro")
    assert 125 < bench.raised[0].t <= gyro.t < 125 + 35
    assert ("uav1", "model", b"") in bench.messages
    assert (bench.left(), set(bench.commands())) == (["uav1-ekf0"], {START, STOP})
    assert {message.get_type() for message in vehicle.heard} == {"COMMAND_LONG", "LOGGING_ACK"}


@pytest.mark.parametrize(("refusal", "words"), [(DENIED, "MAV_n_RATE"), (BUSY, "another program")])
def test_a_refusal_is_explained_and_the_stream_is_taken_when_it_is_free(monkeypatch, refusal, words):
    vehicle, bench = px4(monkeypatch, refusal=refusal)
    health, notes = bench.run(10).status()
    assert (health, words in notes, sum(words in text for text in bench.said)) == ("blind", True, 1)
    vehicle.refusal = None
    assert "refused" not in bench.run(30).status("uav1-ekf0")[1]


def test_another_programs_stream_is_neither_acknowledged_nor_stopped(monkeypatch):
    vehicle, bench = px4(monkeypatch)
    vehicle.owner, vehicle.position = (255, 190), 1000
    vehicle.chunks = [(data, offset, k == 2400) for k, (data, offset, _) in enumerate(vehicle.chunks)]
    bench.run(12).finish()
    assert ({getattr(message, "command", None) for message in vehicle.heard}, vehicle.resends > 0) == ({START}, True)
    assert "another program" in bench.status()[1]


def test_a_stream_left_by_a_killed_bridge_is_started_afresh(monkeypatch):
    vehicle, bench = px4(monkeypatch)
    vehicle.owner, vehicle.position = (1, 99), 1000
    bench.run(30)
    assert (vehicle.starts, bench.fleet.nodes["uav1-ekf0"].epochs > 0) == (1, True)


def test_a_one_way_link_is_named(monkeypatch):
    vehicle, bench = px4(monkeypatch)
    bench.vehicle = lambda now, _: vehicle.step(now)
    assert "two-way" in bench.run(15).finish().status()[1]
    assert STOP not in bench.commands()


def test_a_stream_that_times_out_in_an_outage_is_started_again(monkeypatch):
    vehicle, bench = px4(monkeypatch)
    bench.run(2).loss = 1.0
    bench.run(4).loss = 0.0
    bench.run(25)
    assert (vehicle.given_up, vehicle.starts, bench.fleet.nodes["uav1-ekf0"].epochs > 0) == (1, 2, True)


def test_a_link_that_is_too_slow_is_named_until_it_is_not(monkeypatch):
    _, bench = px4(monkeypatch, rate=300)
    bench.run(12).loss = 0.3
    assert "too slow" in bench.run(10).status("uav1-ekf0")[1]
    bench.loss = 0.0
    assert "too slow" not in bench.run(10).status("uav1-ekf0")[1]
    assert sum("too slow" in text for text in bench.said) == 1


def test_a_stream_that_keeps_stopping_is_reported_and_started_ever_less_often(monkeypatch):
    vehicle, bench = px4(monkeypatch)
    bench.run(15)
    assert bench.said == ["uav1: hearing PX4, system 1"]
    vehicle.chunks, vehicle.position = [], 0
    for _ in range(120):
        vehicle.owner = None
        bench.run(1)
    assert any("has stopped" in text for text in bench.said)
    assert 3 <= vehicle.starts <= 7
