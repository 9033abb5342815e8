"""Numba, with a disk cache that is never stale and never fatal."""

import gc
import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import codegen, event
from numba.core.caching import FunctionCache
from numba.core.compiler import Compiler

from ..notice import announce
from ..sources import SOURCES, are_as_imported

_HAS_THE_METHOD = hasattr(getattr(codegen, "CPUCodeLibrary", None), "_optimize_final_module")


class _InnerCompiler(Compiler):  # type: ignore[misc]
    """Leaves a function to be optimised inside its callers. Numba would first optimise it alone, for nothing.

    No public option does that, and it saves up to a tenth of a first solve. A Numba without this method goes without.
    """

    def define_pipelines(self) -> Any:
        self.state.library = self.state.targetctx.codegen().create_library(self.state.func_id.func_qualname)
        self.state.library._optimize_final_module = lambda: None
        return super().define_pipelines()


# It must be inlined: a call could bind to the unoptimised copy, which is slow, and sums in another order.
INNER_OPTIONS = {
    "pipeline_class": _InnerCompiler if _HAS_THE_METHOD else Compiler,
    "forceinline": True,
    "error_model": "numpy",
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}


@cache
def _digest(own_file: str) -> str:
    """Of the whole package, whose constants a pass compiles in. Numba looks only at the date of the pass's file."""
    files = {Path(own_file), *SOURCES}
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).hexdigest()


class _Cache(FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # An index with another stamp counts as empty.
        self._cache_file._source_stamp = self._cache_file._source_stamp, _digest(function.__code__.co_filename)

    def load_overload(self, *args: Any) -> Any:
        try:
            return super().load_overload(*args) if are_as_imported() else None
        except Exception:  # a file cut short
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        try:
            if are_as_imported():
                super().save_overload(signature, data)
        except Exception:
            # The index is written first, and may now name a file that still holds an older version's code.
            with suppress(OSError):
                Path(self._cache_file._index_path).unlink()


class _WhileCompiling(event.Listener):  # type: ignore[misc]
    """Numba calls it, under its own lock, around each function that it does not find in its cache.

    The garbage collector is paused meanwhile. It would walk the compiler's objects for a tenth of the time.
    """

    _paused_for: Any = None

    def on_start(self, compiling: Any) -> None:
        if str(compiling.data["dispatcher"].py_func.__module__).startswith("cbbgpu."):
            announce()
            if gc.isenabled():
                self._paused_for = compiling.data
                gc.disable()

    def on_end(self, compiling: Any) -> None:
        if compiling.data is self._paused_for:
            self._paused_for = None
            gc.enable()


event.register("numba:compile", _WhileCompiling())


def entry(function: Callable[..., Any], allocates: bool = False) -> Any:
    """A function that Python calls: strict arithmetic, without the GIL, and cached on disk if any place can be written.

    Unless it `allocates` arrays it counts no references to them, which would cost atomic operations in its loops.
    """
    dispatcher = numba.njit(function, nogil=True, error_model="numpy", _nrt=allocates, no_cfunc_wrapper=True)
    with suppress(RuntimeError, OSError, AttributeError):
        dispatcher._cache = _Cache(function)
    return dispatcher


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that only compiled code calls. It is cached as a part of its callers."""
    return numba.njit(function, **INNER_OPTIONS)
