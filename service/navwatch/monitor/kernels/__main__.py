"""Compile the per-epoch kernel with nothing installed but Numba, so that `make demo` can do it while pip works."""

import numba
import numpy as np

from . import records as r
from .epochs import advance

flat, frame = np.zeros(1), np.frombuffer(bytes(8))
nodes, subjects, tests, fields = (np.zeros(1, kind) for kind in (r.NODE, r.SUBJECT, r.TEST, r.FIELD))
arguments = (frame, 0, nodes, subjects, tests, flat, flat, fields, flat)
advance.compile(tuple(map(numba.typeof, arguments)))  # type: ignore[attr-defined]
