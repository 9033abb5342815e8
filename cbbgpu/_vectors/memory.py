"""Refuses a problem that cannot fit, in words that help."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from .layout import Layout

# Asking how much memory is free takes longer than a small solve.
_WORTH_ASKING = 1 << 20


class Demand(NamedTuple):
    """The vectors that a solve will hold, and the options that would lower their number or size."""

    layout: Layout
    vectors: float
    remedies: Sequence[str] = ()

    @property
    def is_worth_asking(self) -> bool:
        return self.vectors * self.layout.nbytes >= _WORTH_ASKING

    def require_room(self) -> None:
        self.require_within(self.layout.backend.free_bytes() if self.is_worth_asking else None)

    def require_within(self, free: int | None) -> None:
        """Of the bytes that were free before any of these vectors was made, if that is known."""
        if free is not None and self.vectors * self.layout.nbytes > free:
            raise MemoryError(self._shortage("", free))

    @contextmanager
    def explained(self) -> Iterator[None]:
        """For what `require_room` cannot foresee: the problem's data, and fragmentation."""
        try:
            yield
        except Exception as error:
            if _is_out_of_memory(error):
                raise MemoryError(self._shortage(f" besides the problem's data ({error})")) from error
            raise

    @contextmanager
    def annotated(self) -> Iterator[None]:
        """For the solve itself, where the error may be the objective's and must stay its own."""
        try:
            yield
        except Exception as error:
            if _is_out_of_memory(error):
                error.add_note(self._shortage(" besides the objective's temporaries"))
            raise

    def _shortage(self, more: str, free: int | None = None) -> str:
        layout = self.layout
        free = layout.backend.free_bytes() if free is None else free
        needed = int(self.vectors * layout.nbytes)
        remedies = ["single precision (half the memory)"] * (layout.real_name == "float64") + [*self.remedies]
        return (
            f"not enough memory on {layout.backend.name}: the solver needs {_amount(needed)} for "
            f"{self.vectors:g} vectors of {layout.size:,} {layout.real_name}{more}, and "
            f"{'less is' if free is None else _amount(free) + ' are'} free. "
            f"What would help: {', '.join([*remedies, 'freeing other arrays'])}."
        )


def _is_out_of_memory(error: Exception) -> bool:
    """torch and JAX have errors of their own, and not always a class for it."""
    words = ("RESOURCE_EXHAUSTED", "out of memory", "can't allocate memory")
    is_worded = isinstance(error, RuntimeError | ValueError) and any(word in str(error) for word in words)
    return isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError" or is_worded


def _amount(count: int) -> str:
    unit, name = (1 << 30, "GiB") if count >= 1 << 30 else (1 << 20, "MiB")
    return f"{count:,} bytes ({count / unit:.1f} {name})"
