import numpy as np
import pytest

from navwatch.stats import cr2_law, printed
from tests.shared_files import REFERENCE


def test_printed_forms_fail_as_documented():
    assert cr2_law.false_alarm_probability(printed.squared_ratio_threshold(1e-3, 4), [4]) == pytest.approx(
        0.057, abs=5e-4
    )
    equal = np.array([4.0, 4.0])  # Here the multiplier really is fixed, and the series has one term.
    assert printed.series_threshold(1e-6, equal, 2 / 3) == pytest.approx(cr2_law.threshold(1e-6, equal))
    w, mu = cr2_law.canonical(*(REFERENCE["cr2"][2][key] for key in ("w", "P1", "P2")))
    assert printed.fixed_point(w, mu) == pytest.approx([REFERENCE["cr2"][2][k] for k in ("statistic", "multiplier")])
    w, mu = np.array([1e4, 1.0]), np.array([1e8, 1.5])
    assert printed.fixed_point(w, mu)[0] < cr2_law.statistic(w, mu)
