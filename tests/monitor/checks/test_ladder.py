import pytest

from tests import streams
from tests.streams import Monitor, epochs


def test_rolling_references_catch_a_ramp_that_the_fixed_one_and_a_gate_miss():
    stream = epochs(2000, drift=streams.ramp(1200))
    monitor = Monitor().send(stream)
    (alarm,) = monitor.raised
    assert (alarm.subject, alarm.kind, alarm.tests, alarm.axis) == ("gyro1", "drift", ["cr2_rolling"], "gx")
    assert 1200 < alarm.onset < alarm.t
    assert alarm.size == pytest.approx(0.004 * (alarm.t - 1200), rel=0.4)
    assert monitor.entry("gyro1", "cr2")["exceedances"] == monitor.entry("aid", "nis")["exceedances"] == 0
    assert not Monitor(anchor_period=0).send(stream).raised


def test_an_exceeding_reference_is_not_restarted():
    monitor = Monitor(anchor_period=200).send(epochs(1500, drift=lambda t: 5.0 * (t > 500)))
    assert monitor.entry("gyro1", "cr2_rolling")["state"] == "exceeded"
    assert monitor.node.is_active("gyro1")
