"""How kernels are compiled and cached.

Kernels never allocate, so Numba's reference counting is off: it would cost more than the arithmetic. They work
in views of arrays that the caller owns. Division by zero gives inf or NaN, as in NumPy.
"""

import contextlib
import functools
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, cgutils, codegen, compiler, types
from numba.core.types.misc import unliteral
from numba.extending import intrinsic
from numpy.typing import NDArray

Array = NDArray[Any]
"""Always of float64; NumPy's stubs cannot follow that through arithmetic."""
Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


class _Part(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A kernel's code, kept only to be linked into entries, which optimise it and turn it into machine code.

    Numba would do both again at every level of the call tree, and that nearly doubles a first start.
    """

    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _PartCompiler(compiler.Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _Part(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


def kernel(function: Function) -> Function:
    """Compile a function that only other kernels call. Calling it from Python crashes the interpreter."""
    dispatcher = numba.njit(function, no_cpython_wrapper=True, pipeline_class=_PartCompiler, **_OPTIONS)
    # Numba would otherwise compile the kernel once more for each constant that a caller passes.
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, named: template(tuple(map(unliteral, args)), named)
    return cast(Function, dispatcher)


def entry(function: Function) -> Function:
    """Compile a function that Python calls, and keep the machine code on disk."""
    dispatcher = numba.njit(function, **_OPTIONS)
    dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


def wants_compiling(function: Callable[..., Any]) -> bool:
    """Whether an entry is missing from a cache that could take it."""
    cache = cast(Any, function)._cache
    try:
        return not isinstance(cache._impl.locator, _ReadOnly) and not cache._cache_file._load_index()
    except Exception:
        return True


def _view(flat: Any, rank: int) -> tuple[Any, Callable[..., Any]]:
    result = types.Array(types.float64, rank, "C")

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        whole = context.make_array(flat)(context, builder, arguments[0])
        offset, *shape = arguments[1:]
        item = context.get_constant(types.intp, 8)
        if numba.config.BOUNDSCHECK:
            end = builder.add(offset, functools.reduce(builder.mul, shape))
            cgutils.do_boundscheck(context, builder, end, builder.add(whole.nitems, offset.type(1)))
        view = context.make_array(result)(context, builder)
        strides = [item] if rank == 1 else [builder.mul(item, shape[1]), item]
        data = builder.gep(whole.data, [offset])
        context.populate_array(view, data=data, shape=shape, strides=strides, itemsize=item, meminfo=None)
        return view._getvalue()

    return result(flat, *[types.intp] * (rank + 1)), emit


vector: Callable[[Array, int, int], Array] = intrinsic(lambda _, flat, offset, size: _view(flat, 1))
"""In a kernel, `vector(flat, offset, size)` is a slice with none of a slice's checks."""

matrix: Callable[[Array, int, int, int], Array] = intrinsic(lambda _, flat, offset, rows, columns: _view(flat, 2))
"""In a kernel, `matrix(flat, offset, rows, columns)` is a reshaped slice with no run-time library call."""


@functools.cache
def _source_digest() -> bytes:
    """Numba watches only an entry's own file, and would go on running stale copies of the kernels that it calls."""
    package = Path(__file__).parents[1]
    digest = hashlib.sha256(str(numba.config.BOUNDSCHECK).encode())
    for path in sorted([*package.glob("stats/*.py"), *package.glob("monitor/kernels/*.py")]):
        text = path.read_bytes()
        if path.parent.name == "kernels" or b"@kernel" in text or b"@entry" in text:
            digest.update(text)
    return digest.digest()


class _ReadOnly(caching.InTreeCacheLocator):  # type: ignore[misc]
    """The package's own cache, where it cannot be written: Numba would refuse even to read it."""

    def ensure_cache_path(self) -> None:
        pass


class _Precompiled(_ReadOnly):
    """The same, but only if it was filled at install time."""

    def ensure_cache_path(self) -> None:
        if not any(name.endswith(".nbi") for name in os.listdir(self.get_cache_path())):
            raise FileNotFoundError


class _CacheImpl(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (
        caching.UserProvidedCacheLocator,
        caching.InTreeCacheLocator,
        _Precompiled,
        caching.UserWideCacheLocator,
        _ReadOnly,
    )

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._locator.get_source_stamp = _source_digest


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    _impl_class = _CacheImpl

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # A cache file cut short by a power loss: compile again.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # A full or read-only disk costs the next start time, nothing more.
            super().save_overload(sig, data)
