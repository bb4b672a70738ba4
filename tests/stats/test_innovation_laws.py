import numpy as np
import pytest
from scipy import stats

from navwatch.stats import innovation_laws
from tests.streams import Monitor


@pytest.mark.parametrize("pfa", [1e-2, 1e-12])
def test_thresholds_that_grow_with_the_past_give_their_pfa(pfa):
    roles = {"local_f": "advisory", "component_t": "advisory"}
    monitor = Monitor({"sources": {"z": {"channels": ["a", "b"], "tests": roles}}}, pfa=pfa, window=4)
    z = np.random.default_rng(0).standard_normal((3000, 2))
    monitor.send([{"t": k, "innovations": {"z": {"d": row, "S": [1, 1]}}} for k, row in enumerate(z)])
    laws = {
        "global_chi2": lambda x, k: stats.chi2.sf(x, 2 * (k + 1)),
        "local_f": lambda x, k: stats.f.sf(x, 2, 2 * k),
        "regional_f": lambda x, k: stats.f.sf(x, 8, 2 * (k + 1 - 4)),
        "component_t": lambda x, k: 2 * 2 * stats.t.sf(x, 2 * k),
    }
    for test, law in laws.items():
        levels = law(*(np.array(monitor.series("z", test, field)) for field in ("threshold", "t")))
        assert len(levels) > 2900
        assert levels / pfa == pytest.approx(1, rel=0.01), test


def test_allowances_bound_the_effect_of_correlation():
    C = 0.9 ** abs(np.subtract.outer(np.arange(20), np.arange(20)))
    assert innovation_laws.mean_allowance(0.9, 20) == pytest.approx(C.sum() / 20)
    assert 1 <= innovation_laws.scatter_allowance(0.9, 20) / np.linalg.eigvalsh(C)[-1] < 1.2
