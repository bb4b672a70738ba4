from tests.streams import LIMITED, Monitor, heights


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
