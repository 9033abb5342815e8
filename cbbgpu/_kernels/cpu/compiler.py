"""Numba, with a disk cache that is never stale and never fatal."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache


@cache
def _digest(own_file: str) -> str:
    """Of every file that a pass may have compiled in. Numba looks only at the time and size of the pass's own."""
    here = Path(__file__).parent
    files = [Path(own_file), here.parent / "interface.py", *sorted(here.glob("*.py"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


class _Cache(FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # An index with another stamp counts as empty.
        self._cache_file._source_stamp = self._cache_file._source_stamp, _digest(function.__code__.co_filename)

    def load_overload(self, *args: Any) -> Any:
        try:
            return super().load_overload(*args)
        except Exception:  # a file cut short
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        try:
            super().save_overload(signature, data)
        except Exception:
            # The index is written first, and may now name a file that still holds an older version's code.
            with suppress(OSError):
                Path(self._cache_file._index_path).unlink()


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Strict arithmetic, without the GIL, and cached on disk if any place can be written."""
    dispatcher = numba.njit(function, nogil=True, error_model="numpy")
    with suppress(RuntimeError, OSError, AttributeError):
        dispatcher._cache = _Cache(function)
    return dispatcher
