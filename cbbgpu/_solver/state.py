"""The current point. Every other part of the solver keeps its own state, in a record beside its code."""

from dataclasses import dataclass


@dataclass(slots=True, kw_only=True)
class Point:
    """The loop moves it, and the other parts read it."""

    f: float
    grad_norm: float
    nit: int = 0
    nfev: int = 1
    last_step: float = 0.0  # the length of the step that led here, as the method counts it
    rule: str = ""  # the method's word for what it decided here, if anything
    f_start: float
    grad_norm_start: float
    size_start: float  # the sup-norm of x0
    unit: float  # the length of the first step, which stands wherever the paper has a length of 1
    f_min: float

    @classmethod
    def at_start(cls, f: float, grad_norm: float, size: float, unit: float) -> "Point":
        return cls(f=f, grad_norm=grad_norm, f_start=f, grad_norm_start=grad_norm, size_start=size, unit=unit, f_min=f)

    def scale_of(self, f: float) -> float:
        """|f|, but no more than the decrease so far: a large constant in f says nothing of how f varies."""
        size, decrease = abs(f), self.f_start - self.f_min
        return size if size < decrease else decrease
