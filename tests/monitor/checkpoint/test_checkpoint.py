import msgspec
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from navwatch.monitor import checkpoint
from tests import streams
from tests.streams import Monitor, epochs

STREAM = epochs(900, matrices=True, drift=streams.ramp(500, 0.02), disturb=streams.noisy(200, 260))


@settings(max_examples=25, phases=[Phase.generate])
@given(st.lists(st.integers(0, len(STREAM)), max_size=4))
def test_restoring_a_checkpoint_gives_the_same_alarms(cuts):
    monitor, alarms, incidents, done = Monitor(trace=False), [], [], 0
    for cut in sorted(cuts):
        saved = msgspec.msgpack.encode(monitor.send(STREAM[done:cut]).node.checkpoint())
        alarms, incidents = alarms + monitor.alarms, incidents + monitor.incidents
        monitor, done = Monitor(None, trace=False), cut
        for incident in incidents:
            monitor.fleet.adopt_incident(incident)
        for alarm in alarms:
            monitor.fleet.adopt(alarm)
        plan = monitor.fleet.prepare("n", streams.MODEL)
        monitor.fleet.install("n", streams.MODEL, plan, msgspec.msgpack.decode(saved))
    whole = Monitor(trace=False).send(STREAM)
    assert alarms + monitor.send(STREAM[done:]).alarms == whole.alarms
    assert incidents + monitor.incidents == whole.incidents


def test_a_block_laid_out_alike_is_restored_whole_to_what_its_names_would_give(monkeypatch):
    saved = msgspec.msgpack.decode(msgspec.msgpack.encode(Monitor(trace=False).send(STREAM[:600]).node.checkpoint()))
    take_whole, taken = checkpoint.take_whole, []

    def status_after(how, **detection):
        monkeypatch.setattr(checkpoint, "take_whole", how)
        monitor = Monitor(None, trace=False, **detection)
        monitor.fleet.node("n")
        monitor.fleet.install("n", streams.MODEL, monitor.fleet.prepare("n", streams.MODEL), saved)
        return monitor.send(STREAM[600:]).status()

    def noting(*arguments):
        taken.append(take_whole(*arguments))
        return taken[-1]

    for changes in ({}, {"anchor_period": 50}, {"tests": {"nis": "off", "local_f": "alarm"}}):
        assert status_after(noting, **changes) == status_after(lambda *_: False, **changes)
    assert taken == [True, False, False]
