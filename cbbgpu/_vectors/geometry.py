"""How a step is taken and measured: freely, inside a box, or along a preconditioned gradient.

The step and the measure are two passes. One that did both, on the guess that the step will be reused, saves about 5%
and needs a sixth vector.
"""

from collections.abc import Sequence

from .._kernels import Kernels
from .._measure import Measure
from .._types import Array
from .bounds import Box
from .preconditioner import Preconditioner


class Geometry:
    """Unconstrained, and with no memory of earlier points. That suits a probe; a method uses one of those below."""

    def __init__(self, kernels: Kernels) -> None:
        self._kernels = kernels

    def entered(self, point: Array) -> Array:
        """The nearest point that is allowed. It may take the memory of `point`."""
        return point

    def step(self, x: Array, g: Array, step: float, t: float, out: Array) -> Array:
        """The trial point."""
        return self._kernels.step(x, g, t * step, out)

    def measure(self, f: Array, x: Array, z: Array, g: Array, g_new: Array, step: float, t: float) -> Measure:
        """Of the trial point z. With step 0, z as x and `g_new` as `g`, this measures x itself."""
        new, mixed, gg, norm = self._kernels.products(g_new, g)
        return _along_line(float(f), t * step, gg, new, mixed - gg, gg - 2 * mixed + new, norm, norm)

    def sizes(self, x: Array, g: Array, scale: float) -> Sequence[float]:
        """The totals of the pass of that name."""
        return self._kernels.sizes(x, g, None, None, None, scale)

    def with_own_curvature(self, probe: Measure, step: float) -> Measure:
        """Adds any curvature of a penalty or a set, which the gradient does not show."""
        return probe

    def accept(self) -> None:
        """The point last measured becomes x."""


class Free(Geometry):
    """s is a multiple of g, so its products follow from those of g."""

    def __init__(self, kernels: Kernels) -> None:
        self._kernels = kernels
        self._gg = self._trial_gg = 0.0

    def measure(self, f: Array, x: Array, z: Array, g: Array, g_new: Array, step: float, t: float) -> Measure:
        f, self._trial_gg, gy, yy, norm = self._kernels.measure(f, g, g_new)
        return _along_line(f, t * step, self._gg, self._trial_gg, gy, yy, norm, norm)

    def accept(self) -> None:
        self._gg = self._trial_gg


class Boxed(Geometry):
    """Bounds, a diagonal preconditioner, or both."""

    def __init__(self, kernels: Kernels, box: Box) -> None:
        self._kernels, self._box = kernels, box

    def entered(self, point: Array) -> Array:
        return self._kernels.step_box(point, point, 0.0, 1.0, self._box.lower, self._box.upper, None, point)

    def step(self, x: Array, g: Array, step: float, t: float, out: Array) -> Array:
        return self._kernels.step_box(x, g, *_shortened(step, t), *self._box, out)

    def measure(self, f: Array, x: Array, z: Array, g: Array, g_new: Array, step: float, t: float) -> Measure:
        return Measure._make(self._kernels.measure_box(f, x, g, g_new, *_shortened(step, t), *self._box))

    def sizes(self, x: Array, g: Array, scale: float) -> Sequence[float]:
        return self._kernels.sizes(x, g, self._box.lower, self._box.upper, None, scale)


class Sparse(Boxed):
    """An L1 penalty too. As in SpaRSA, a shorter trial is the proximal step of a shorter alpha, so zeros stay exact."""

    def __init__(self, kernels: Kernels, box: Box, l1: Array) -> None:
        self._kernels, self._box, self._l1 = kernels, box, l1

    def step(self, x: Array, g: Array, step: float, t: float, out: Array) -> Array:
        return self._kernels.step_l1(x, g, t * step, *self._box, self._l1, out)

    def measure(self, f: Array, x: Array, z: Array, g: Array, g_new: Array, step: float, t: float) -> Measure:
        f, penalty, *rest = self._kernels.measure_l1(f, x, z, g, g_new, *self._box, self._l1)
        return Measure(f + penalty, *rest)

    def sizes(self, x: Array, g: Array, scale: float) -> Sequence[float]:
        return self._kernels.sizes(x, g, self._box.lower, self._box.upper, self._l1, scale)


class Preconditioned(Geometry):
    """s is a multiple of p = C g, for a callable C. It holds two more vectors: p here and at the trial point."""

    def __init__(self, kernels: Kernels, preconditioner: Preconditioner) -> None:
        self._kernels, self._preconditioner = kernels, preconditioner
        self._p: Array = None
        self._trial_p: Array = None
        self._gp = self._trial_gp = 0.0

    def step(self, x: Array, g: Array, step: float, t: float, out: Array) -> Array:
        return self._kernels.step(x, self._p, t * step, out)

    def measure(self, f: Array, x: Array, z: Array, g: Array, g_new: Array, step: float, t: float) -> Measure:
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
