"""How hot loops are compiled: cached on disk, free of the interpreter's lock, with IEEE arithmetic."""

import gc
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit
from numba.core import event
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])

signed: Callable[[Any], int] = cast(Any, np.int64)
"""In a kernel, a signed index from an unsigned one. Without it, a difference of the two kinds is a float."""
unsigned: Callable[[Any], int] = cast(Any, np.uint64)
"""The reverse, which spares a loop the test for an index that counts from the end."""

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


class _Compilations(event.Listener):  # type: ignore[misc]
    """Says why the first run after installing is slow, and spares it the garbage collector's passes."""

    has_told, depth, was_collecting = False, 0, False

    def on_start(self, compilation: Any) -> None:
        if self.depth or compilation.data["dispatcher"].py_func.__module__.startswith("virmalab"):
            if not self.has_told:
                self.has_told = True
                print("Compiling a part of the engine, which is kept for later runs.", file=sys.stderr)
            if not self.depth:
                self.was_collecting = gc.isenabled()
                gc.disable()
            self.depth += 1

    def on_end(self, compilation: Any) -> None:
        if self.depth:
            self.depth -= 1
            if not self.depth and self.was_collecting:
                gc.enable()


event.register("numba:compile", _Compilations())


class _Cache(FunctionCache):  # type: ignore[misc]
    """numba's own cache sees only the file of the function, though the code of its callees is compiled into it.

    After an update of those alone it would run the old ones, and give wrong numbers in silence. So each entry is
    also keyed on the files of all the compiled functions that it can call.
    """

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        files = sorted({function.__code__.co_filename for function in _callees(self._py_func, set())})
        stamps = tuple((status.st_mtime, status.st_size) for status in map(Path.stat, map(Path, files)))
        return super()._index_key(signature, codegen), stamps

    def _load_overload(self, signature: Any, target_context: Any) -> Any:
        try:
            return super()._load_overload(signature, target_context)
        except (AttributeError, ImportError, EOFError, UnpicklingError):
            # What another version left may name a class that is gone, or a file may be cut short.
            self.flush()
            return None


class _CacheWithoutRuntime(_Cache):
    """Before a load numba imports all that it can compile, and starts its runtime: a sixth of a short command.

    A function that has no runtime needs neither to be loaded.
    """

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, target_context)


def _callees(function: Any, seen: set[Any]) -> set[Any]:
    """It, and the compiled functions that it names, directly or as members of a module."""
    if function not in seen:
        seen.add(function)
        names = function.__code__.co_names
        named = [function.__globals__[name] for name in names if name in function.__globals__]
        modules = [
            vars(member) for member in named if getattr(member, "__package__", "").startswith("virmalab")
        ]
        for member in (*named, *(module[name] for module in modules for name in names if name in module)):
            if hasattr(member, "py_func"):
                _callees(member.py_func, seen)
    return seen


def compiled_with(**options: Any) -> Callable[[Function], Function]:
    def compile_(function: Function) -> Function:
        dispatcher = njit(**_OPTIONS | options)(function)
        # It fails if neither the package's folder nor the user's cache can be written, as in some containers.
        with suppress(RuntimeError):
            dispatcher._cache = (_Cache if options.get("_nrt", True) else _CacheWithoutRuntime)(function)
        return cast(Function, dispatcher)

    return compile_


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing.

    Without its runtime, numba stops counting references to arrays, which otherwise costs more than the work
    in a small function that is handed a tuple of them.
    """
    return compiled_with(_nrt=False)(function)


def subroutine(function: Function, **options: Any) -> Function:
    """As `kernel`, for a function that only other kernels call. It compiles faster, having no entry from Python."""
    only_inner = {"_nrt": False, "no_cpython_wrapper": True}
    return cast(Function, njit(**_OPTIONS | only_inner | options)(function))


def inlined(function: Function) -> Function:
    """A `subroutine` that is written into its callers, since passing it its arrays would cost more than its work."""
    return subroutine(function, forceinline=True)


def vectorised(function: Function) -> Function:
    """An `inlined` loop whose sums may be reordered, so that it runs on the processor's vector lanes."""
    return subroutine(function, forceinline=True, fastmath={"reassoc", "contract"})
