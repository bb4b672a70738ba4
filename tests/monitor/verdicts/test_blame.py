from navwatch.monitor.fleet import Fleet, Outputs
from tests import streams
from tests.streams import LIMITED, Monitor, epochs, heights


def test_a_jump_in_a_source_is_blamed_for_the_drift_that_it_drags():
    monitor = Monitor().send(epochs(900, disturb=streams.jump(800)))
    source, drift = sorted(monitor.raised[:2], key=lambda alarm: alarm.subject)
    assert (source.subject, drift.kind, drift.related, drift.first) == ("aid", "drift", ["aid"], "aid")
    assert drift.blame.favours == "aid"
    assert drift.subject in next(a["related"] for a in monitor.status()["alarms"] if a["subject"] == "aid")


def test_one_source_that_builds_up_cannot_be_told_from_a_drift():
    monitor = Monitor().send(epochs(1000, drift=streams.ramp(800, 0.03)))
    assert monitor.raised[-1].blame.favours is None
    assert "cannot tell" in monitor.raised[-1].message


def test_two_sources_that_build_up_together_point_at_the_gyro():
    stream = epochs(1000, drift=streams.ramp(800, 0.1))
    for epoch in stream:
        epoch["innovations"]["other"] = epoch["innovations"]["aid"]
    monitor = Monitor(streams.model(other={"channels": ["a", "b", "c"]})).send(stream)
    assert monitor.raised[-1].blame.favours == "gyro1"


def test_the_device_that_only_the_alarmed_filters_share_is_named():
    alarms = []
    fleet = Fleet(outputs=Outputs(alarm=alarms.append))
    for i in range(4):
        devices = {"imu": str(i % 2), "compass": str(i // 2), "baro": "0"}
        fleet.receive(f"f{i}", "model", LIMITED | {"vehicle": "v", "devices": devices})
    for t in range(1, 5):
        for i in range(4):
            fleet.receive(f"f{i}", "epoch", heights([2 if i < 2 else 0], t))
    assert [alarm.devices for alarm in alarms] == [{"compass": "0"}] * 2
