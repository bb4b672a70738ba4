import math

import pytest

from tests import streams
from tests.streams import Monitor, epochs


def test_late_and_repeated_epochs_are_dropped():
    stream = epochs(50)
    monitor = Monitor().send(stream[:30], stream[26], stream[29], stream[30:])
    assert (monitor.node.epochs, monitor.status()["resets"], dict(monitor.node.rejects)) == (
        50,
        0,
        {"late": 1, "repeated": 1},
    )


def test_a_clock_that_starts_again_is_a_restart():
    monitor = Monitor().send(epochs(150), epochs(150, seed=1))
    assert (monitor.node.epochs, monitor.status()["resets"], monitor.alarms) == (298, 1, [])
    assert monitor.status()["health"] == "ok"


def test_boot_tells_a_redelivery_from_a_restart():
    stream = [epoch | {"seq": k, "boot": 7} for k, epoch in enumerate(epochs(100))]
    monitor = Monitor().send(stream[:60], stream[20:])
    assert (monitor.node.epochs, monitor.status()["resets"], monitor.alarms) == (100, 0, [])
    monitor.send([epoch | {"boot": 8} for epoch in stream[:5]])
    assert (monitor.node.epochs, monitor.status()["resets"]) == (105, 1)


@pytest.mark.parametrize("corrupt", [1e12, 1e300, 1405.0, -5.0, math.nan])
def test_one_corrupt_time_costs_one_epoch(corrupt):
    stream = epochs(2000, drift=streams.ramp(1200))
    without = Monitor().send(stream[:1400], stream[1401:])
    monitor = Monitor().send(stream[:1400], stream[1400] | {"t": corrupt}, stream[1401:])
    assert [alarm.model_dump() for alarm in monitor.alarms] == [alarm.model_dump() for alarm in without.alarms] != []
    assert (monitor.status()["resets"], monitor.node.rejected) == (0, 1)


def test_a_corrupt_first_time_does_not_blind_the_node():
    stream = epochs(60)
    assert Monitor().send(stream[0] | {"t": 1e12}, stream[1:]).status()["health"] == "ok"


def test_a_stuck_clock_raises_the_data_alarm():
    assert Monitor().send([epoch | {"t": 5} for epoch in epochs(20)]).events() == [("data", "raised")]


def test_gaps_in_seq_are_counted():
    stream = [epoch | {"seq": k} for k, epoch in enumerate(epochs(60))]
    assert Monitor().send(stream[:10], stream[13:30], stream[50:]).status()["lost"] == 23
