"""All of Numba's private API that navwatch uses. It buys only speed: if any of it breaks, `jit` does without."""

import contextlib
import functools
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numba
from numba.core import caching, codegen, compiler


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


_ENTRY_OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True}
"""Kernels never allocate, so reference counting is off: it would cost more than the arithmetic."""
KERNEL_OPTIONS = _ENTRY_OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": _PartCompiler}
_compiled: list[Any] = []
"""A dispatcher owns its machine code, and so must outlive every call."""


@functools.cache
def _source_digest() -> bytes:
    """Numba watches only an entry's own file, and would go on running stale copies of the kernels that it calls."""
    package = Path(__file__).parents[1]
    digest = hashlib.sha256(str(numba.config.BOUNDSCHECK).encode())
    for path in sorted([*package.glob("stats/*.py"), *package.glob("monitor/**/*.py")]):
        text = path.read_bytes()
        if any(sign in text for sign in (b"@kernel", b"@entry", b"Struct")):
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


def compile_entry(function: Callable[..., Any], signature: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Returns the machine code itself, since choosing it by the arguments' types would take a microsecond."""
    dispatcher: Any = numba.njit(function, **options, **_ENTRY_OPTIONS)
    dispatcher._cache = _Cache(function)
    _compiled.append(dispatcher)
    return dispatcher.compile(signature)


def wants_compiling(function: Callable[..., Any]) -> bool:
    try:
        cache = _Cache(function)
        return not isinstance(cache._impl.locator, _ReadOnly) and not cache._cache_file._load_index()
    except Exception:
        return True
