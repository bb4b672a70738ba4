import numpy as np
import pytest
from scipy import signal

from navwatch.monitor.thresholds import scatter
from navwatch.monitor.thresholds.scatter import ALLAN, OCTAVES, VARIANCE, Scatter


def measured(z):
    sums = Scatter.planned(1, OCTAVES)
    for value in z:
        scatter.add_sample(sums, [value], [False])
    sums.past = sums.recent
    return sums


@pytest.mark.parametrize("octave", range(OCTAVES))
def test_each_octave_has_the_variance_and_the_allan_variance_of_its_blocks(octave):
    z, m = np.random.default_rng(0).standard_normal(1000) + 0.3, 2**octave
    averages = z[: len(z) // m * m].reshape(-1, m).mean(axis=1)
    found = [scatter.mean(measured(z), row, octave, 0) / m for row in (VARIANCE, ALLAN)]
    assert found == pytest.approx([np.mean(averages[1:] ** 2), np.mean(np.diff(averages) ** 2) / 2])


def test_a_slow_error_under_white_noise_is_found_in_the_long_run_variance():
    """The true factor is 1 for the white part, and its variance times (1 + rho) / (1 - rho) for the slow one."""
    rng, rho, slow = np.random.default_rng(0), 0.95, 0.1
    z = signal.lfilter([np.sqrt(slow * (1 - rho**2))], [1, -rho], rng.standard_normal(60_000))
    sums = measured(z + rng.standard_normal(len(z)))
    assert scatter.long_run(sums, 0, 1e4, 0.0) == pytest.approx(1 + slow * (1 + rho) / (1 - rho), rel=0.25)
    assert scatter.long_run(sums, 0, 1, 0.0) == pytest.approx(1 + slow, rel=0.03)
