import pytest

from tests.streams import LIMITED, Monitor, epochs, heights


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
