"""All that knows Numba: kernels (`jit`), and the state that they share with Python, whose layout is known only here.

Declare state as a dataclass:

    class Mean(Struct):
        s: Fixed[int]
        total: Vector = zeros("s")

Kernels and Python alike then write `mean.total[i] += z[i]`, and a checkpoint stores `total` by that name.
"""

# Every name that is imported here is exported.
# ruff: noqa: F401
# mypy: implicit-reexport

from .declaration import Fixed, Indices, Lasting, Link, Matrix, Saved, Scratch, Struct, Time, Times, Vector, zeros
from .jit import Array, entry, kernel
from .layout import Layout, Snapshot, live, reset, shift_times
from .lowering import in_turn
from .storage import pack, plain, take_whole, unpack
