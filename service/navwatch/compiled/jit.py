"""How kernels are compiled and cached.

A kernel is plain Python that Numba compiles into whichever entry calls it. It never allocates, and works in arrays
that its caller owns, which it never indexes from the end. Division by zero gives inf or NaN, as in NumPy.
"""

import functools
import gc
import importlib
import logging
from collections.abc import Callable
from types import ModuleType
from typing import Any, Generic, TypeVar, TypeVarTuple, cast

import numba
from numba.extending import overload
from numpy.typing import NDArray

Array = NDArray[Any]  # always of float64; NumPy's stubs cannot follow that through arithmetic
Function = TypeVar("Function", bound=Callable[..., Any])
Arguments = TypeVarTuple("Arguments")
Result = TypeVar("Result")

_PLAIN = {"error_model": "numpy", "fastmath": {"contract"}}  # may fuse multiply and add; NaN and inf keep their meaning
_kernels: list[Callable[..., Any]] = []
_shortcuts: ModuleType | None = None  # numba_shortcuts, for as long as it works


def _declare(function: Callable[..., Any]) -> None:
    """Tell Numba of a kernel. A declaration made with the shortcuts lapses if they break."""
    shortcuts = _shortcuts
    options = _PLAIN | (shortcuts.KERNEL_OPTIONS if shortcuts else {})
    overload(function, jit_options=options, strict=False)(lambda *_: function if shortcuts is _shortcuts else None)


def _do_without_shortcuts(cause: Exception) -> None:
    global _shortcuts
    _shortcuts = None
    for function in _kernels:
        _declare(function)
    logging.getLogger("navwatch").warning(
        "navwatch's shortcuts do not work with Numba %s (%s), so it starts and runs more slowly",
        numba.__version__,
        type(cause).__name__,
    )


try:
    _shortcuts = importlib.import_module(".numba_shortcuts", __package__)
except Exception as error:  # Private names may go, or change in any way.
    _do_without_shortcuts(error)


def kernel(function: Function) -> Function:
    """Let compiled code call a function. Called from Python, it runs as the Python that it is."""
    _kernels.append(function)
    _declare(function)
    return function


def _type_of(argument: Any) -> Any:
    """The argument's Numba type, with every array taken as writable, lest the cache depend on which came first."""
    kind = numba.typeof(argument)
    return kind.copy(readonly=False) if isinstance(kind, numba.types.Array) else kind


class entry(Generic[*Arguments, Result]):  # noqa: N801 - a decorator
    """A function that Python calls compiled. Its machine code is kept on disk.

    Types are not checked, so every call must pass those of the first, and arrays in C order.
    """

    # Whether garbage collection waits for the compiler, whose millions of objects it would spend a tenth of the time
    # on. That holds for the whole process, so it is turned off where the process is not navwatch's own.
    pauses_gc = True

    def __init__(self, function: Callable[[*Arguments], Result]) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._call: Callable[..., Result] = self._first_call

    def __call__(self, *arguments: *Arguments) -> Result:
        return self._call(*arguments)

    def _first_call(self, *arguments: Any) -> Result:
        if pausing := self.pauses_gc and gc.isenabled():
            gc.disable()
        try:
            self._call = self._compile(tuple(map(_type_of, arguments)))
        finally:
            if pausing:
                gc.enable()
        return self._call(*arguments)

    def _compile(self, signature: tuple[Any, ...]) -> Callable[..., Result]:
        if _shortcuts:
            try:
                return cast(Callable[..., Result], _shortcuts.compile_entry(self._function, signature, _PLAIN))
            except Exception as error:
                _do_without_shortcuts(error)
        return cast(Callable[..., Result], numba.njit(self._function, **_PLAIN))

    def wants_compiling(self) -> bool:
        """Whether it is missing from a cache that could take it."""
        return bool(_shortcuts and _shortcuts.wants_compiling(self._function))
