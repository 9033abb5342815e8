"""How a step is taken and measured: freely, inside a box, or along a preconditioned gradient.

The step and the measure are two passes. One that did both, on the guess that the step will be reused, saves about 5%
and needs a sixth vector.
"""

from typing import Protocol

from .._kernels import Kernels
from .._measure import Measure
from .._types import Array
from .bounds import Box
from .preconditioner import Preconditioner


class Geometry(Protocol):
    def step(self, x: Array, g: Array, step: float, t: float, out: Array) -> Array:
        """The trial point."""

    def measure(self, f: Array, x: Array, g: Array, g_new: Array, step: float, t: float) -> Measure:
        """With step 0 and `g_new` as `g`, this measures x itself."""

    def accept(self) -> None:
        """The point last measured becomes x."""


class Free:
    """s is a multiple of g, so its products follow from those of g."""

    def __init__(self, kernels: Kernels) -> None:
        self._kernels = kernels
        self._gg = self._trial_gg = 0.0

    def step(self, x: Array, g: Array, step: float, t: float, out: Array) -> Array:
        return self._kernels.step(x, g, t * step, out)

    def measure(self, f: Array, x: Array, g: Array, g_new: Array, step: float, t: float) -> Measure:
        f, self._trial_gg, gy, yy, norm = self._kernels.measure(f, g, g_new)
        return _along_line(f, t * step, self._gg, self._trial_gg, gy, yy, norm, norm)

    def accept(self) -> None:
        self._gg = self._trial_gg


class Boxed:
    """Bounds, a diagonal preconditioner, or both."""

    def __init__(self, kernels: Kernels, box: Box) -> None:
        self._kernels, self._box = kernels, box

    def step(self, x: Array, g: Array, step: float, t: float, out: Array) -> Array:
        return self._kernels.step_box(x, g, *_shortened(step, t), *self._box, out)

    def measure(self, f: Array, x: Array, g: Array, g_new: Array, step: float, t: float) -> Measure:
        return Measure._make(self._kernels.measure_box(f, x, g, g_new, *_shortened(step, t), *self._box))

    def accept(self) -> None:
        pass


class Preconditioned:
    """s is a multiple of p = C g, for a callable C. It holds two more vectors: p here and at the trial point."""

    def __init__(self, kernels: Kernels, preconditioner: Preconditioner) -> None:
        self._kernels, self._preconditioner = kernels, preconditioner
        self._p: Array = None
        self._trial_p: Array = None
        self._gp = self._trial_gp = 0.0

    def step(self, x: Array, g: Array, step: float, t: float, out: Array) -> Array:
        return self._kernels.step(x, self._p, t * step, out)

    def measure(self, f: Array, x: Array, g: Array, g_new: Array, step: float, t: float) -> Measure:
        self._preconditioner.release(self._trial_p)
        self._trial_p = None
        self._trial_p = self._preconditioner.apply(g_new)
        p = self._trial_p if self._p is None else self._p
        f, self._trial_gp, *rest = self._kernels.measure_scaled(f, g, g_new, p, self._trial_p)
        return _along_line(f, t * step, self._gp, self._trial_gp, *rest)

    def accept(self) -> None:
        self._preconditioner.release(self._p)
        self._p, self._trial_p, self._gp = self._trial_p, None, self._trial_gp


def _shortened(step: float, t: float) -> tuple[float, float]:
    """t times the step, and a t that float32 can hold: 0 times an infinite bound would be NaN."""
    return (t * step, t) if t >= 1e-30 else (1e-30 * (step * t * 1e30), 1e-30)


def _along_line(
    f: float, step: float, gp: float, trial_gp: float, py: float, yy: float, norm: float, direction_norm: float
) -> Measure:
    # The next step needs g+.p+, so its overflow must reject this trial: 0 * inf is NaN.
    fields = f, -step * gp, step * gp * step, -step * py + 0 * trial_gp, yy, norm, direction_norm, 0.0
    return tuple.__new__(Measure, fields)  # at half the cost of the constructor
