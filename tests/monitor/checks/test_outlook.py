import pytest

from tests import streams
from tests.streams import binomial_bounds

MODEL = streams.model()
MODEL["sensors"]["triad"] = MODEL["sensors"]["gyro1"] | {"states": MODEL["states"], "prior": {"P": [4, 4, 4]}}


@pytest.mark.parametrize("diagonal", [False, True])
def test_the_detectable_drift_is_detected_nine_times_in_ten(diagonal):
    def run(drift):
        t, x, P, *_ = list(streams.filtered(30, 2, 1000, drift=lambda t: drift))[-1]
        published = MODEL | {"sensors": {"g": MODEL["sensors"]["gyro1"]}}
        monitors = [streams.Monitor(published, trace=False, pfa=1e-6, anchor_period=0) for _ in x]
        return [
            m.send({"t": t, "x": row, "P": P.diagonal() if diagonal else P}) for m, row in zip(monitors, x, strict=True)
        ]

    size = run(0)[0].status()["sensors"]["g"]["detectable_drift"]
    low, high = binomial_bounds(1000, 0.9)
    seen = [sum(m.entry("g", "cr2")["state"] == "exceeded" for m in run(drift)) for drift in (size, 0.9 * size)]
    assert seen[0] >= low
    assert seen[1] <= high
