import msgspec
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import streams
from tests.streams import Monitor, epochs

STREAM = epochs(900, matrices=True, drift=streams.ramp(500, 0.02), disturb=streams.noisy(200, 260))


@settings(max_examples=25)
@given(st.lists(st.integers(0, len(STREAM)), max_size=4))
def test_restoring_a_checkpoint_gives_the_same_alarms(cuts):
    monitor, alarms, done = Monitor(trace=False), [], 0
    for cut in sorted(cuts):
        saved = msgspec.msgpack.encode(monitor.send(STREAM[done:cut]).node.checkpoint())
        alarms += monitor.alarms
        monitor, done = Monitor(None, trace=False), cut
        for alarm in alarms:
            monitor.fleet.adopt(alarm)
        plan = monitor.fleet.prepare("n", streams.MODEL)
        monitor.fleet.install("n", streams.MODEL, plan, msgspec.msgpack.decode(saved))
    assert alarms + monitor.send(STREAM[done:]).alarms == Monitor(trace=False).send(STREAM).alarms
