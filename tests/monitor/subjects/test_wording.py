import math

import pytest

from navwatch.monitor.subjects.wording import ago, display
from tests.streams import Monitor


@pytest.mark.parametrize(
    ("value", "unit", "sigma", "words"),
    [
        (1.31e-7, "rad/s", 2e-8, "0.027 °/h"),
        (0.02, "rad/s", 2e-8, "4130 °/h"),
        (0.02, "rad/s", 5e-4, "1.15 °/s"),
        (0.0490333, "m/s^2", 0.01, "5 mg"),
        (math.pi / 2, "rad", 1, "90°"),
        (1234.5, "m", 1, "1230 m"),
        (3.0, None, 1, "3"),
    ],
)
def test_values_are_in_a_navigators_units(value, unit, sigma, words):
    assert display(unit, sigma).say(value) == words


@pytest.mark.parametrize(
    ("span", "words"),
    [(0, "a moment"), (2.54, "2.5 s"), (75, "75 s"), (2100, "35 minutes"), (9000, "2.5 hours"), (3e5, "3 days")],
)
def test_times_are_ages(span, words):
    assert ago(1000.0, 1000.0 + span) == f"{words} ago"


def offset(t, size):
    return {"t": t, "innovations": {"aid": {"d": [size + 1e-3 * math.sin(t)], "S": [1e4]}}}


def test_the_words_of_a_standing_alarm_follow_the_figures_and_the_time():
    monitor = Monitor({"rate": 1, "sources": {"aid": {"channels": ["north"], "limit": 10, "unit": "m"}}})
    (raised,) = monitor.send([offset(t, 20) for t in range(1, 4)]).raised
    assert "+20 m against 10 m (limit at 2.00 times its threshold). It began 2 s ago." in raised.message

    node = monitor.send([offset(t, 50) for t in range(4, 602)]).fleet.nodes["n"]
    (alarm,), incident = node.status().alarms, node.status().incident
    assert "+50 m against 10 m (limit at 5.00 times its threshold). It began 10 minutes ago." in alarm.message
    assert "It began 10 minutes ago." in incident.message
    assert (alarm.ratio, alarm.seq) == (raised.ratio, raised.seq)
    silent = node.status(silent=True, idle=1500)
    assert "It began 35 minutes ago." in silent.incident.message
    assert "It began 35 minutes ago." in silent.alarms[0].message

    monitor.send([offset(602, 1)])
    message = node.status().alarms[0].message
    assert message.startswith("aid is within its thresholds now, but its alarm has not cleared yet (")
