import itertools

import pytest

from navwatch.monitor.fleet import Fleet, Outputs
from navwatch.monitor.subjects.wording import ADVICE
from tests.streams import BARE_BOAT, BOAT, LIMITED, Monitor, boat, heights, ramp, step


def told(monitor):
    return [key for key, _ in itertools.groupby((i.id, i.active, i.culprit) for i in monitor.incidents)]


def test_one_fault_is_one_incident_that_opens_with_its_first_alarm_and_comes_to_name_it():
    monitor = Monitor(BOAT, trace=False).send(boat(1600, gyro=ramp(1000, 3e-5)))
    first, last = monitor.incidents[0], monitor.incidents[-1]
    assert told(monitor) == [("n-1", True, None), ("n-1", True, "gyro")]
    assert (first.t, first.vehicle, first.message[:15]) == (monitor.raised[0].t, "n", "Cannot tell yet")
    assert {(alarm.node, alarm.subject) for alarm in last.alarms} == {("n", "gyro"), ("n", "compass")}
    suspect = last.suspects[0]
    assert (suspect.axis, suspect.shape, suspect.probability > 0.99) == ("gyro_z", "ramp", True)
    assert suspect.size == pytest.approx(3e-5 * (last.t - 1000), rel=0.15)
    assert suspect.onset == pytest.approx(1000, abs=120)
    assert [i.seq for i in monitor.incidents] == list(range(1, len(monitor.incidents) + 1))
    assert monitor.status()["incident"]["culprit"] == "gyro"


def test_it_is_told_again_only_when_its_size_has_changed_by_a_third():
    monitor = Monitor(BOAT, trace=False).send(boat(4000, gyro=ramp(1000, 2e-6)))
    pairs = [(a, b) for a, b in itertools.pairwise(monitor.incidents) if a.culprit and a.alarms == b.alarms]
    assert len(pairs) >= 3
    assert all(4 / 3 <= b.suspects[0].size / a.suspects[0].size < 1.9 for a, b in pairs)


def test_no_alarm_sends_the_reader_to_a_part_that_is_not_the_culprit():
    monitor = Monitor(BOAT, trace=False).send(boat(1600, gyro=ramp(1000, 3e-5)))
    assert not any(ADVICE["innovation"] in alarm.message for alarm in monitor.alarms)
    now = {alarm["subject"]: alarm for alarm in monitor.status()["alarms"]}
    assert (now["compass"]["blame"]["favours"], now["gyro"]["blame"]["favours"]) == ("gyro", "gyro")
    assert "compass itself is sound" in now["compass"]["message"]
    assert now["gyro"]["message"].count(ADVICE["drift"]) == 1


def test_a_later_fault_is_a_new_incident_with_its_own_culprit():
    def noise(t):
        return 6.0 if 500 < t < 560 else 1.0

    monitor = Monitor(BOAT, trace=False).send(boat(4500, noise=noise, gyro=ramp(3000, 3e-6)))
    last = {incident.id: (incident.active, incident.culprit) for incident in monitor.incidents}
    assert list(last.values()) == [(False, "compass"), (True, "gyro")]
    assert monitor.incidents[-1].suspects[0].onset > 2800


def test_a_second_fault_is_not_called_sound():
    monitor = Monitor(BOAT, trace=False).send(boat(3000, gyro=ramp(1000, 2e-6), noise=lambda t: 1 + 9 * (t > 2800)))
    last = monitor.incidents[-1]
    assert (last.culprit, last.cleared, [s.subject for s in last.suspects]) == ("gyro", [], ["gyro", "compass"])
    assert "compass may be failing too" in last.message


def test_a_rearm_closes_it_and_the_next_alarm_opens_another():
    stream = boat(1400, compass=step(1000, 0.3))
    monitor = Monitor(BARE_BOAT, trace=False).send(stream[:1005]).command("rearm", "compass").command("rearm", "gyro")
    assert told(monitor) == [("n-1", True, "compass"), ("n-1", False, "compass")]
    assert monitor.status()["incident"] is None
    assert monitor.send(stream[1005:]).incidents[-1].id != "n-1"


def test_a_vehicles_filters_share_one_incident_and_the_device_that_only_the_alarmed_ones_use():
    alarms, incidents = [], []
    fleet = Fleet(outputs=Outputs(alarm=alarms.append, incident=incidents.append))
    for i in range(4):
        devices = {"imu": str(i % 2), "compass": str(i // 2), "baro": "0"}
        fleet.receive(f"f{i}", "model", LIMITED | {"vehicle": "MV Sea/Bird", "devices": devices})
    for t in range(1, 5):
        for i in range(4):
            fleet.receive(f"f{i}", "epoch", heights([2 if i < 2 else 0], t))
    assert [alarm.devices for alarm in alarms] == [{"compass": "0"}] * 2
    assert [(i.vehicle, [a.node for a in i.alarms]) for i in incidents[1:]] == [("MV Sea/Bird", ["f0", "f1"])]
    fleet.remove("f0")
    fleet.remove("f1")
    assert [(i.id, i.active) for i in incidents] == [(incidents[0].id, active) for active in (True, True, False)]


def test_a_node_that_changes_vehicle_takes_its_alarm_along():
    monitor = Monitor(LIMITED | {"vehicle": "a"}).send(heights([2, 2, 2]))
    monitor.fleet.receive("n", "model", LIMITED | {"vehicle": "b"})
    monitor.send(heights([2, 2], 4))
    assert [(i.vehicle, i.active) for i in monitor.incidents] == [("a", True), ("a", False), ("b", True)]


def test_a_drift_that_comes_long_after_an_aids_fault_is_not_called_sound():
    monitor = Monitor(BOAT, trace=False).send(boat(2600, noise=lambda t: 1 + 2 * (t > 500), gyro=ramp(2000, 1e-4)))
    incident = monitor.status()["incident"]
    assert (incident["culprit"], incident["cleared"]) == ("compass", [])
    assert "gyro may be failing too" in incident["message"]


def test_a_gross_old_fault_does_not_take_the_blame_for_a_new_one():
    stream = boat(5000, noise=lambda t: 1 + 5 * (300 < t < 900), gyro=ramp(4000, 1e-5))
    incidents = Monitor(BOAT, trace=False).send(stream[:4200]).incidents
    assert (incidents[0].id != incidents[-1].id, incidents[-1].suspects[0].onset > 3900) == (True, True)


def test_alarms_that_come_and_go_with_one_fault_keep_its_id():
    monitor = Monitor(BOAT, trace=False).send(boat(6000, noise=lambda t: 1 + 0.6 * (t > 1000)))
    assert [i.active for i in monitor.incidents].count(False) >= 3
    assert {incident.id for incident in monitor.incidents} == {"n-1"}


def test_a_model_that_drops_every_subject_in_alarm_closes_it():
    monitor = Monitor(BOAT, trace=False).send(boat(1200, gyro=ramp(1000, 3e-5)))
    assert len(monitor.raised) == 2
    monitor.fleet.receive("n", "model", LIMITED)
    assert [alarm.event for alarm in monitor.alarms[-2:]] == ["cleared", "cleared"]
    assert not monitor.incidents[-1].active
