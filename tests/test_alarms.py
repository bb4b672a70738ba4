"""When alarms are raised and cleared, what they say, and what an operator can do to them."""

import numpy as np
import pytest
from filterpy.kalman import update

from benchmarks.baseline import PlainMonitor
from navwatch.monitor.fleet import Fleet, Outputs
from navwatch_protocol import Status
from tests import streams
from tests.streams import Monitor, epochs

LIMITED = {"rate": 1, "sources": {"baro": {"channels": ["h"], "limit": 1.0}}}


def heights(values, start=1, S=100.0):
    return [{"t": t, "innovations": {"baro": {"d": [d], "S": [S]}}} for t, d in enumerate(values, start)]


def test_a_healthy_stream_is_quiet_and_says_so():
    monitor = Monitor().send(epochs(3000))
    status = Status.model_validate(monitor.status())
    assert (status.health, status.rejected, monitor.alarms) == ("ok", 0, [])
    assert status.sources["aid"].variance_factor["global"] == pytest.approx(1, abs=0.06)


def test_every_default_statistic_agrees_with_plain_numpy():
    stream = epochs(700, disturb=streams.noisy(400, 450))
    monitor = Monitor(anchor_period=200).send(stream)
    plain = PlainMonitor(monitor.fleet.prepare("n", streams.MODEL))
    expected = {(e["t"], *key): ratio for e in stream for key, ratio in plain.step(e).items()}
    found = {(c["t"], c["subject"], c["test"]): c["statistic"] / c["threshold"] for c in monitor.checks}
    assert found == pytest.approx(expected, rel=2e-4, abs=1e-9)


def test_residual_tests_agree_with_the_filters_own_update():
    stream = epochs(30, matrices=True)
    monitor, epoch = Monitor().send(stream), stream[-1]
    prior, d, Q = np.array(epoch["P_prior"]), np.array(epoch["innovations"]["aid"]["d"]), streams.Q * np.eye(3)
    correction, P = update(np.zeros(3), prior, d, streams.R, streams.H)
    groups = {"measurement": (streams.H @ correction - d, streams.R, streams.R - streams.H @ P @ streams.H.T)}
    for name, part in (("process", Q), ("state", prior - Q)):
        G = part @ np.linalg.inv(prior)
        groups[name] = G @ correction, part, G @ (prior - P) @ G.T
    for name, (v, _, covariance) in groups.items():
        assert monitor.series("aid", f"{name}_normal")[-1] == pytest.approx(
            max(abs(v) / np.sqrt(covariance.diagonal()))
        )
    assert sum(v @ np.linalg.solve(D, v) for v, D, _ in groups.values()) == pytest.approx(
        monitor.series("aid", "nis")[-1]
    )


def test_a_residual_with_no_variance_is_untestable():
    monitor = Monitor().send([epoch | {"Q": [0, 0, 0]} for epoch in epochs(5, matrices=True)])
    assert monitor.entry("aid", "process_normal")["state"] == "unobservable"


def test_three_running_raise_and_thirty_quiet_seconds_clear():
    monitor = Monitor(LIMITED).send(heights([2, 2, 0, 2, 2, 2] + [0.9] * 40 + [0.7] * 40))
    assert [(a.event, a.t, a.seq) for a in monitor.alarms] == [("raised", 6, 1), ("cleared", 77, 2)]


def test_hovering_at_the_limit_is_one_alarm():
    monitor = Monitor(LIMITED).send(heights(([1.05] * 5 + [0.95] * 40) * 5))
    assert monitor.events() == [("baro", "raised")]


def test_lost_data_and_resets_do_not_clear():
    monitor = Monitor(LIMITED).send(heights([2] * 4), [{"t": t} for t in range(5, 200)], {"t": 200, "reset": True})
    monitor.send(heights([0] * 5, 201), heights([0] * 5, 5000))
    assert monitor.events() == [("baro", "raised")]


def test_the_limit_sees_what_a_growing_variance_hides():
    stream = [heights([1.2**k], k, S=1.2 ** (2 * k))[0] for k in range(1, 9)]
    assert Monitor(LIMITED).send(stream).raised[0].tests == ["limit"]


def test_lone_outliers_are_counted_and_not_annunciated():
    monitor = Monitor().send(epochs(400, disturb=lambda t, v: v + np.array([0, 0, {150: 6.0}.get(t, 0)])))
    wild = epochs(600)[400:]
    wild[50]["innovations"]["aid"]["d"][0] = 1e300
    monitor.send([{"t": e["t"], "innovations": e["innovations"]} for e in wild])
    assert (monitor.entry("aid", "nis")["exceedances"], monitor.alarms) == (2, [])


def test_a_jammed_source_is_one_alarm_that_names_channel_size_and_onset():
    monitor = Monitor(streams.model(aid={"unit": "m/s"})).send(epochs(400, disturb=streams.noisy(300)))
    (alarm,) = [alarm for alarm in monitor.alarms if alarm.kind == "innovation"]
    assert (alarm.subject, alarm.seq, alarm.axis) == ("aid", 1, "c")
    assert 297 <= alarm.onset <= 303
    assert 2.5 < alarm.size / alarm.expected < 10
    assert "m/s" in alarm.message


def test_a_test_that_cannot_run_says_why():
    monitor = Monitor()
    assert {test["state"] for test in monitor.status()["tests"]} == {"no_data"}
    monitor.send(epochs(5))
    assert monitor.entry("aid", "wishart_max")["state"] == "warming_up"
    monitor.send([{"t": e["t"], "innovations": e["innovations"]} for e in epochs(40)[5:]])
    entry = monitor.entry("gyro1", "cr2")
    assert (entry["state"], entry["ratio"], monitor.status()["health"]) == ("no_data", None, "degraded")
    assert monitor.status()["unwatched"] == ["gyro1", "gyro2"]
    monitor.send([{"t": t, "innovations": {"aid": {"d": [9, 9, 9], "S": [0, 0, 0]}}} for t in range(41, 60)])
    assert "not using" in monitor.entry("aid", "nis")["reason"]
    assert (monitor.status()["health"], monitor.node.rejected) == ("blind", 0)


def test_advisory_tests_raise_nothing_and_off_tests_do_not_run():
    roles = dict.fromkeys(["nis", "wishart_max", "regional_chi2", "mean"], "advisory") | {"wishart_sum": "off"}
    monitor = Monitor(streams.model(aid={"tests": roles})).send(epochs(200, disturb=streams.noisy(150)))
    assert monitor.entry("aid", "wishart_max")["state"] == "exceeded"
    assert not monitor.series("aid", "wishart_sum")
    assert not [alarm for alarm in monitor.alarms if alarm.subject == "aid"]


def test_a_jump_in_a_source_is_blamed_for_the_drift_that_it_drags():
    monitor = Monitor().send(epochs(900, disturb=streams.jump(800)))
    source, drift = monitor.raised[:2]
    assert (source.subject, drift.kind, drift.related, drift.first) == ("aid", "drift", ["aid"], "aid")
    assert drift.blame.favours == "aid"
    assert drift.subject in monitor.status()["alarms"][0]["related"]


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


def test_an_alarm_that_cleared_stays_visible_until_it_is_acknowledged():
    monitor = Monitor(LIMITED).send(heights([2] * 3 + [0] * 40))
    assert [(a["active"], a["acknowledged"]) for a in monitor.status()["alarms"]] == [(False, False)]
    monitor.command("acknowledge", "baro")
    assert (monitor.alarms[-1].event, monitor.alarms[-1].by, monitor.status()["alarms"]) == ("acknowledged", "op", [])
    assert not monitor.send(heights([2] * 3, 50)).alarms[-1].acknowledged


def test_a_shelf_covers_later_events_and_ends_by_itself():
    monitor = Monitor(LIMITED).command("shelve", "baro", duration=60).send(heights([2] * 3))
    assert monitor.alarms[-1].shelved_until == "1970-01-01T00:01:00.000Z"
    monitor.fleet.end_shelves("n", 59.0)
    monitor.fleet.end_shelves("n", 61.0)
    assert [event for _, event in monitor.events()] == ["shelved", "raised", "unshelved"]
    assert monitor.alarms[-1].active


def test_rearming_takes_the_present_drift_as_normal():
    stream = epochs(2000, drift=lambda t: 4.0 * (t > 700))
    monitor = Monitor().send(stream[:1400]).command("rearm", "gyro1")
    count = len(monitor.alarms)
    assert (monitor.alarms[-1].event, monitor.alarms[-1].by) == ("cleared", "op")
    assert "gyro1" not in [alarm.subject for alarm in monitor.send(stream[1400:]).alarms[count:]]
    assert monitor.entry("gyro1", "cr2")["state"] == "ok"


@pytest.mark.parametrize(
    ("command", "subject", "words"),
    [("acknowledge", "barro", "'baro'"), ("unshelve", "baro", "not shelved"), ("silence", "baro", "acknowledge")],
)
def test_a_command_that_does_not_apply_is_refused(command, subject, words):
    monitor = Monitor(LIMITED).command(command, subject)
    assert words in monitor.problems[0]
    assert not monitor.alarms


@pytest.mark.parametrize("repaired", [False, True])
def test_a_checkpoint_older_than_the_alarm_cannot_clear_it(repaired):
    """A crash between an alarm and the next checkpoint, with the epochs between them lost."""
    ramp = streams.ramp(965)
    stream = epochs(2400, 2, drift=lambda t: 0 if repaired and t > 1450 else ramp(t))
    first = Monitor(trace=False).send(stream[:860])
    saved = first.node.checkpoint()
    (alarm,) = first.send(stream[860:1280]).alarms
    second = Monitor(None, trace=False)
    second.fleet.adopt(alarm)
    second.fleet.install("n", streams.MODEL, second.fleet.prepare("n", streams.MODEL), saved)
    assert "predates the alarm" in second.send(stream[1280:1350]).status()["notes"][0]
    assert (second.send(stream[1350:1450]).events(), second.status()["notes"]) == ([], [])
    assert (("gyro1", "cleared") in second.send(stream[1450:]).events()) == repaired


def test_the_status_points_out_a_misspelt_model_and_a_zeroed_error_state():
    zeroed = [epoch | {"x": [0, 0, epoch["x"][2]]} for epoch in epochs(50)]
    misspelt, zero = Monitor(streams.model(gyro1={"anchor_perod": 1})).send(zeroed).status()["notes"]
    assert "did you mean 'anchor_period'" in misspelt
    assert zero.startswith("gyro1: its estimate is exactly zero")
