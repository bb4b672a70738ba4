import numpy as np
import pytest

from benchmarks.baseline import PlainMonitor
from tests import streams
from tests.streams import LIMITED, Monitor, epochs, heights


def test_every_default_statistic_agrees_with_plain_numpy():
    stream = epochs(700, disturb=streams.noisy(400, 450))
    monitor = Monitor(anchor_period=200, confirm=1000).send(stream)
    plain = PlainMonitor(monitor.fleet.prepare("n", streams.MODEL))
    expected = {(e["t"], *key): ratio for e in stream for key, ratio in plain.step(e).items()}
    found = {(c["t"], c["subject"], c["test"]): c["statistic"] / c["threshold"] for c in monitor.checks}
    assert found == pytest.approx(expected, rel=2e-4, abs=1e-9)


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


def test_advisory_tests_raise_nothing_and_off_tests_do_not_run():
    roles = dict.fromkeys(["nis", "wishart_max", "regional_chi2", "mean"], "advisory") | {"wishart_sum": "off"}
    monitor = Monitor(streams.model(aid={"tests": roles})).send(epochs(200, disturb=streams.noisy(150)))
    assert monitor.entry("aid", "wishart_max")["state"] == "exceeded"
    assert not monitor.series("aid", "wishart_sum")
    assert not [alarm for alarm in monitor.alarms if alarm.subject == "aid"]
