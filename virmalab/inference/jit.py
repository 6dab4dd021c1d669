"""How hot loops are compiled: cached on disk, free of the interpreter's lock, with IEEE arithmetic."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])


class _FirstCompilation(event.Listener):  # type: ignore[misc]
    """Says why the first run after installing is slow."""

    def on_start(self, compilation: Any) -> None:
        if compilation.data["dispatcher"].py_func.__module__.startswith("virmalab") and not self.told:
            self.told = True
            print("Compiling a part of the engine, which is kept for later runs.", file=sys.stderr)

    def on_end(self, compilation: Any) -> None:
        """Nothing more to say."""

    told = False


event.register("numba:compile", _FirstCompilation())


def compiled_with(**options: Any) -> Callable[[Function], Function]:
    options = {"nogil": True, "error_model": "numpy", **options}

    def compile_(function: Function) -> Function:
        try:
            return cast(Function, njit(cache=True, **options)(function))
        except RuntimeError:
            # Neither the package's folder nor the user's cache can be written, as in a locked-down container.
            return cast(Function, njit(**options)(function))

    return compile_


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing.

    Without its runtime, numba stops counting references to arrays, which otherwise costs more than the work
    in a small function that is handed a tuple of them.
    """
    return compiled_with(_nrt=False)(function)


def subroutine(function: Function) -> Function:
    """As `kernel`, for a function that only other kernels call.

    It gets no entry from Python, whose code for unpacking arguments takes longer to compile than the function.
    """
    options = {"nogil": True, "error_model": "numpy", "_nrt": False}
    return cast(Function, njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)(function))
