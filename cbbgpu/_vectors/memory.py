"""Refuses a problem that cannot fit, in words that help."""

from collections.abc import Iterator
from contextlib import contextmanager

from .layout import Layout

# Asking how much memory is free takes longer than a small solve.
_WORTH_ASKING = 1 << 20


def _amount(count: int) -> str:
    unit, name = (1 << 30, "GiB") if count >= 1 << 30 else (1 << 20, "MiB")
    return f"{count:,} bytes ({count / unit:.1f} {name})"


def _shortage(layout: Layout, vectors: int, free: int | None, remedies: list[str], more: str = "") -> MemoryError:
    if layout.real_name == "float64":
        remedies = ["single precision (half the memory)", *remedies]
    return MemoryError(
        f"not enough memory on {layout.backend.name}: the solver needs {_amount(vectors * layout.nbytes)} for "
        f"{vectors} vectors of {layout.size:,} {layout.real_name}{more}, and "
        f"{'less is' if free is None else _amount(free) + ' are'} free. "
        f"What would help: {', '.join([*remedies, 'freeing other arrays'])}."
    )


def require_room(layout: Layout, vectors: int, remedies: list[str]) -> None:
    if vectors * layout.nbytes >= _WORTH_ASKING:
        free = layout.backend.free_bytes()
        if free is not None and vectors * layout.nbytes > free:
            raise _shortage(layout, vectors, free, remedies)


@contextmanager
def explained_shortage(layout: Layout, vectors: int, remedies: list[str]) -> Iterator[None]:
    """For the allocations that `require_room` cannot foresee: the problem's data, and fragmentation."""
    try:
        yield
    except Exception as error:
        if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":
            more = f" besides the problem's data ({error})"
            raise _shortage(layout, vectors, layout.backend.free_bytes(), remedies, more) from error
        raise
