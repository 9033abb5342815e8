"""The current point. Every other part of the solver keeps its own state, in a record beside its code."""

from dataclasses import dataclass
from typing import NamedTuple


class Start(NamedTuple):
    """What a workspace measures where a method starts. C is the preconditioner, and q the projected gradient."""

    f: float
    grad_norm: float  # the sup-norm of q
    finite: bool  # so are f and the gradient, and its square
    direction_norm: float = 0.0  # the sup-norm of C q, for the methods that step along it
    squared_norm: float = 0.0  # g.C g for conjugate gradients, and g.g for L-BFGS
    c_scale: float = 1.0  # the power of two that brings C near 1, for L-BFGS


@dataclass(slots=True, kw_only=True)
class Point:
    """The loop moves it, and the other parts read it."""

    f: float  # with any penalty
    grad_norm: float  # the sup-norm of the projected gradient
    nit: int = 0  # accepted steps
    nfev: int = 1  # evaluations, but for those of a search or a probe that is under way
    last_step: float = 0.0  # the length of the step that led here, as the method counts it
    rule: str = ""  # the method's word for what it decided here, if anything
    f_start: float  # f at x0
    grad_norm_start: float  # the gradient norm there
    size_start: float  # the sup-norm of x0
    unit: float  # the length of the first step, which stands wherever the paper has a length of 1
    f_min: float  # the lowest f so far
    least_fall: float = 0.0  # a fall that is known to be small beside x, whatever its size

    @classmethod
    def at_start(cls, start: Start, size: float, unit: float) -> "Point":
        f = start.f
        grad_norm = start.grad_norm
        return cls(f=f, grad_norm=grad_norm, f_start=f, grad_norm_start=grad_norm, size_start=size, unit=unit, f_min=f)

    def scale_of(self, f: float) -> float:
        """|f|, but no more than the decrease so far: a large constant in f says nothing of how f varies."""
        size = abs(f)
        decrease = self.f_start - self.f_min
        return size if size < decrease else decrease
