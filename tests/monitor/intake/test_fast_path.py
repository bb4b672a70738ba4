"""The compiled reading of an epoch against the careful one in Python."""

import numpy as np
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from navwatch.monitor.intake.fast_path import Reader, frame_of
from navwatch.monitor.intake.fields import keys
from navwatch.monitor.intake.frames import Framer
from navwatch_protocol.model import Model
from tests import streams

LONG = "a-source-whose-name-takes-more-than-31-bytes"
MODEL = Model.model_validate(streams.MODEL | {"sources": {"aid": {"channels": ["a"]}, LONG: {"channels": ["a"]}}})
FRAMER, READER = Framer(MODEL), Reader.planned(keys(MODEL))

numbers = st.floats() | st.integers(-40, 2**65) | st.booleans()
junk = st.recursive(numbers | st.none() | st.text(max_size=2), lambda inner: st.lists(inner, max_size=3), max_leaves=6)
even = st.integers(1, 17).flatmap(lambda n: st.lists(st.lists(numbers, min_size=n, max_size=n), min_size=1, max_size=2))
arrays = numbers | st.lists(numbers, min_size=1, max_size=20) | even | junk


def some(names, values):
    return st.dictionaries(st.sampled_from(names), values, max_size=3) | junk


EPOCHS = st.fixed_dictionaries(
    {"t": st.floats(0, 1e9)},
    optional={
        "seq": numbers | junk,
        "P": arrays,
        "innovations": some(["aid", LONG, "other"], some(["d", "d", "S", "other"], arrays)),
        "witnesses": some(["gyro1", "aid"], some(["flagged", "difference"], arrays)),
    },
)


def columns(frame):
    found, at = {}, 1
    while at < len(frame):
        field, rows, width, _ = frame[at : at + 4].astype(int)
        end = at + 4 + rows * max(width, 1)
        found[field], at = frame[at + 1 : end], end
    return found


def check(epoch):
    if (frame := frame_of(READER, epoch)) is not None:
        complaints = []
        np.testing.assert_equal(columns(frame), columns(FRAMER._slow_path(epoch, complaints)))
        assert complaints == []
    return frame is not None


def test_a_usual_epoch_is_tidy():
    (epoch,) = streams.epochs(1, matrices=True)
    epoch |= {"seq": 70_000, "boot": 2**47, "reset": False, "witnesses": {"gyro1": {"flagged": True}}}
    epoch["innovations"][LONG] = {"d": -3, "S": [[0.5] * 17] * 17}
    assert check(epoch)


@settings(max_examples=400, phases=[Phase.generate])
@given(EPOCHS)
def test_whatever_is_taken_for_tidy_reads_as_it_does_with_care(epoch):
    check(epoch)
