"""All of Numba's private API that navwatch uses. It buys only speed: if any of it breaks, `jit` does without."""

import contextlib
import functools
import hashlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numba
from llvmlite import binding as llvm
from numba.core import caching, codegen, compiler, compiler_lock


class _Part(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A kernel's code, kept only to be linked into entries, which optimise it and turn it into machine code.

    Numba would do all three again at every level of the call tree, and that nearly doubles a first start.
    """

    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def add_llvm_module(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        self._final_module.link_in(module)

    def finalize(self) -> None:
        self._finalize_final_module()

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Whole(codegen.JITCodeLibrary):  # type: ignore[misc]
    """An entry's code. The kernels in it are private, which lets the optimiser see all their callers."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.enable_object_caching()

    def finalize(self) -> None:
        parts: dict[Any, None] = {}
        _gather(self, parts)
        self._linking_libraries = list(reversed(parts))  # A function is linked only if its caller has been.
        super().finalize()

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = llvm.Linkage.internal
        # Most loops here run two to twenty times, so unrolling them would cost more than it saves.
        options = llvm.create_pipeline_tuning_options(2)
        options.loop_vectorization, options.loop_unrolling, options.loop_interleaving = True, False, False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


def _gather(library: Any, found: dict[Any, None]) -> None:
    """Add to `found` every library that `library` calls, each after those that it calls in turn."""
    for part in library._linking_libraries:
        if part not in found:
            if isinstance(part, _Part):
                _gather(part, found)
            found[part] = None


# Compiler passes that look for array expressions, closures and the like, which kernels do not have.
_IDLE_PASSES = ("nopython_rewrites", "inline_closure_likes", "inline_overloads", "with_lifting")


class _PartCompiler(compiler.Compiler):  # type: ignore[misc]
    library: type = _Part

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [step for step in pipeline.passes if step[0].name() not in _IDLE_PASSES]
        return [pipeline]


class _WholeCompiler(_PartCompiler):
    library = _Whole

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        """Compile an entry and its kernels with no care for negative indices, which would take a sixth of their time.

        Numba keeps the functions of its own that it compiles meanwhile, and a host program's code may get them later.
        So those are indexed as usual, and the subroutines, which it would reuse whatever their options, are kept apart.
        """
        from numba.np import arrayobj  # Only the compiler needs it.

        wrapping, subroutines = arrayobj.fix_integer_index, self.state.targetctx.cached_internal_func

        def fix_index(context: Any, builder: Any, kind: Any, index: Any, size: Any) -> Any:
            if isinstance(context.active_code_library, _Part | _Whole):
                return context.cast(builder, index, kind, numba.intp)
            return wrapping(context, builder, kind, index, size)

        hosts = dict(subroutines)
        subroutines.clear()
        try:
            with _replaced(arrayobj, "fix_integer_index", fix_index):
                return super().compile_extra(function)
        finally:
            subroutines.clear()
            subroutines.update(hosts)


@contextlib.contextmanager
def _replaced(module: Any, name: str, value: Any) -> Iterator[None]:
    """Change one of Numba's globals for a while, during which no other thread can compile."""
    with compiler_lock.global_compiler_lock:
        before = getattr(module, name)
        setattr(module, name, value)
        try:
            yield
        finally:
            setattr(module, name, before)


# Kernels never allocate, so reference counting is off: it would cost more than the arithmetic.
_ENTRY_OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True, "pipeline_class": _WholeCompiler}
KERNEL_OPTIONS = _ENTRY_OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": _PartCompiler}
_dispatchers: list[Any] = []  # each owns its machine code, and so must outlive every call


@functools.cache
def _source_digest() -> bytes:
    """Hash every file with compiled code in it. Numba watches only an entry's own, and would run stale kernels."""
    package = Path(__file__).parents[1]
    digest = hashlib.sha256(str(numba.config.BOUNDSCHECK).encode() + Path(__file__).read_bytes())
    for path in sorted([*package.glob("compiled/*.py"), *package.glob("stats/*.py"), *package.glob("monitor/**/*.py")]):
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
        """Load an entry without first loading all that the compiler needs, which takes a third of a second."""
        try:
            return self._load_overload(sig, target_context)
        except Exception:  # A cache file cut short by a power loss: compile again.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # A full or read-only disk costs the next start time, nothing more.
            super().save_overload(sig, data)


def compile_entry(function: Callable[..., Any], signature: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Compile or load an entry, and return its machine code: a dispatcher would add a microsecond to each call."""
    with _replaced(numba.config, "DISABLE_JIT", 0):  # A host's test suite may set it, but entries cannot run as Python.
        dispatcher: Any = numba.njit(function, **options, **_ENTRY_OPTIONS)
        dispatcher._cache = _Cache(function)
        _dispatchers.append(dispatcher)
        return dispatcher.compile(signature)


def wants_compiling(function: Callable[..., Any]) -> bool:
    try:
        cache = _Cache(function)
        return not isinstance(cache._impl.locator, _ReadOnly) and not cache._cache_file._load_index()
    except Exception:
        return True
