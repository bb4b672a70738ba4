"""With Numba's private API gone or changed, kernels still run."""

import os
import subprocess
import sys

import pytest

from navwatch.monitor.planning.warmup import warm_up
from tests.shared_files import ROOT

PROGRAM = """
from navwatch.stats import cr2_law
from navwatch.monitor.intake.nesting import nesting
print(cr2_law.statistic([3.0], [4.0]), nesting(b"[[{}]]"))
"""
BREAKAGES = {
    "nothing": "",
    "a class has gone": "import numba.core.caching as c; del c.InTreeCacheLocator",
    "the cache has changed": "import numba.core.caching as c; c.CacheImpl.__init__ = lambda self, a, b: None",
    "the compiler has changed": (
        "import navwatch.compiled.numba_shortcuts as s; s._Part._finalize_final_module = lambda self, extra: None"
    ),
    "an option has gone": "import navwatch.compiled.numba_shortcuts as s; s.KERNEL_OPTIONS['unknown'] = True",
}


@pytest.mark.parametrize("breakage", BREAKAGES)
def test_a_broken_shortcut_costs_only_time(tmp_path, breakage):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", BREAKAGES[breakage] + PROGRAM]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.stdout.split() == ["1.0", "3"], result.stderr
    assert result.stderr.count("starts and runs more slowly") == (breakage != "nothing")


def test_the_cache_serves_whatever_kind_of_message_comes_first():
    program = """
from tests.streams import Monitor, epochs
from navwatch_protocol import encode_batch
assert Monitor().send(encode_batch(epochs(3))).node.epochs == 3
"""
    warm_up()
    environment = os.environ | {"NUMBA_DEBUG_CACHE": "1"}
    log = subprocess.check_output([sys.executable, "-c", program], env=environment, cwd=ROOT, text=True)
    assert ("data loaded" in log, "data saved" in log) == (True, False)
