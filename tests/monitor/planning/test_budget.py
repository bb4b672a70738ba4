import pytest

from navwatch.monitor.planning.budget import allot
from navwatch.monitor.planning.config import Detection
from navwatch_protocol import Model
from tests import streams


def test_the_budget_is_shared_among_the_tests_that_alarm():
    model = Model.model_validate(streams.model(gyro1={"shares": {"cr2_rolling": 5}}, aid={"limit": 9}) | {"rate": 50})
    allotted = allot(model, Detection(false_alarms_per_hour=0.01, tests={"wishart_sum": "advisory"}))
    alarming = [
        a.pfa for tests in allotted.values() for test, a in tests.items() if a.role == "alarm" and test != "limit"
    ]
    assert len(alarming) == 8
    assert sum(alarming) * 3600 * 50 == pytest.approx(0.01)
    assert allotted["gyro1"]["cr2_rolling"].pfa / allotted["gyro1"]["cr2"].pfa == pytest.approx(5)
