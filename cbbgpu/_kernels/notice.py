"""Tells a person who is waiting that the fused kernels are being compiled."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

_NOTICE = "cbbgpu: compiling its kernels for this kind of problem. It takes some seconds, and they are then cached."
_wants_progress = ContextVar("wants_progress", default=False)
_has_told = False


@contextmanager
def announcing(progress: bool) -> Iterator[None]:
    """Around a solve. One that shows its progress says so wherever its output goes, and each solve says it once."""
    global _has_told
    _has_told = False
    token = _wants_progress.set(progress)
    try:
        yield
    finally:
        _wants_progress.reset(token)


def announce() -> None:
    global _has_told
    with suppress(AttributeError, ValueError, OSError):  # stderr may be None, or closed
        if not _has_told and (_wants_progress.get() or sys.stderr.isatty() or _is_notebook()):
            _has_told = True
            sys.stderr.write(_NOTICE + "\n")
            sys.stderr.flush()


def _is_notebook() -> bool:
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")
