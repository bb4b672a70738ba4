import pytest

from navwatch.stats import wishart
from tests.shared_files import REFERENCE


@pytest.mark.parametrize("case", REFERENCE["wishart"], ids=lambda case: f"{case['channels']}x{case['window']}")
def test_wishart_thresholds_match_the_reference(case):
    for function, key in ((wishart.max_threshold, "max_eigenvalue"), (wishart.sum_threshold, "sum")):
        for pfa, threshold in case[f"{key}_threshold_by_pfa"].items():
            assert function(case["channels"], case["window"], float(pfa)) == pytest.approx(threshold, rel=1e-6)
