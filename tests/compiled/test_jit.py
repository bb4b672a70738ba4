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


def run_file(tmp_path, program, **environment):
    """With an empty cache, so that all is compiled. Numba caches only functions that come from a file."""
    (tmp_path / "program.py").write_text(program)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} | environment
    result = subprocess.run([sys.executable, tmp_path / "program.py"], env=environment, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    return result.stdout


HOST = """
import math
import numba, numpy as np
from numba.core.registry import cpu_target
from numba.extending import intrinsic

@intrinsic
def last(_, array):
    "Made as many of Numba's own functions are: a subroutine, compiled once and kept for every later caller."
    return array.dtype(array), lambda context, builder, *call: context.compile_internal(builder, lambda a: a[-1], *call)

def host(a):
    made = np.zeros(len(a))
    made[-1] = a[-2] ** 3 + abs(min(a[-1], a[0])) + max(a[-3], 0.0) + math.hypot(a[-1], 4.0) + round(a[1])
    for i, value in enumerate(a[::-1]):
        made[-1 - i] += value
    return list(made)

A = np.array([1.0, 2.0, 3.0])
assert numba.njit(host)(A) == host(A)
kept = dict(cpu_target.target_context.cached_internal_func)

from navwatch.compiled.jit import entry, kernel
from navwatch.stats import cr2_law
inner = kernel(lambda a: last(a) + a[0] ** 3)

@entry
def ours(a):
    return inner(a)

assert (ours(A), cr2_law.statistic([3.0], [4.0])) == (4.0, 1.0)
assert cpu_target.target_context.cached_internal_func == kept
assert numba.njit(lambda a: last(a), error_model="numpy")(A) == 3.0
assert numba.njit(host)(A) == numba.njit(host, error_model="numpy")(A) == host(A)
"""


def test_compiling_leaves_a_host_programs_numba_as_it_was(tmp_path):
    run_file(tmp_path, HOST)


OUT_OF_RANGE = """
import numpy as np
from navwatch.compiled import Struct, Vector, live
from navwatch.compiled.jit import entry, kernel

class Ring(Struct):
    values: Vector

@kernel
def read(ring, i):
    return ring.values[i]

@entry
def call(ring, i):
    return read(ring, i)

for i in (2, 3, -1):
    try:
        print(call(live(Ring(values=np.arange(3.0))), i))
    except IndexError:
        print("raised")
"""


def test_with_bounds_checks_on_an_index_past_either_end_raises(tmp_path):
    """This is what `make bounds` relies on."""
    assert run_file(tmp_path, OUT_OF_RANGE, NUMBA_BOUNDSCHECK="1").split() == ["2.0", "raised", "raised"]
