"""The figures that the README and docs/results.md publish."""

from benchmarks.filters import score
from tests.shared_files import shared


def test_with_no_tuning():
    found = score(shared("filters"), calibrated=False)
    assert (found.nuisance, found.wrong) == (0, 0), found
    assert (found.alarmed >= 25, found.right >= 17, round(found.delay, 2) <= 0.94) == (True, True, True), found


def test_calibrated():
    found = score(shared("filters"), calibrated=True)
    assert (found.nuisance, found.wrong) == (0, 0), found
    assert (found.alarmed >= 26, found.right >= 21, round(found.delay, 2) <= 0.90) == (True, True, True), found
