"""How a step along the gradient is taken and measured: freely, inside a box, or through an operator.

The step and the measure are two passes. One that did both, on the guess that the step will be reused, saves about 5%
and needs a sixth vector.
"""

import math
from typing import NamedTuple

from .._kernels import Kernels, Move
from .._metric.metric import Metric
from .._records.totals import FreeTotals, GradientTrial
from .._solver.precision import Precision
from .._types import Array


class Geometry:
    """Unconstrained, and with no memory of earlier points. That suits a probe; a method uses one of those below."""

    def __init__(self, kernels: Kernels) -> None:
        self._kernels = kernels

    def projected(self, point: Array) -> Array:
        """The nearest point that is allowed. It may take the memory of `point`."""
        return point

    def step(self, x: Array, g: Array, step: float, t: float, out: Array) -> Array:
        """The trial point."""
        return self._kernels.step(x, g, t * step, out)

    def measure(self, f: Array, x: Array, z: Array, g: Array, g_new: Array, step: float, t: float) -> GradientTrial:
        """Of the trial point z. With step 0, z as x and `g_new` as `g`, this measures x itself."""
        new, mixed, gg, norm = self._kernels.products(g_new, g)
        return _along_line(FreeTotals(float(f), new, mixed - gg, gg - 2 * mixed + new, norm, norm), t * step, gg)

    def with_own_curvature(self, probe: GradientTrial, step: float) -> GradientTrial:
        """Adds any curvature of a penalty or a set, which the gradient does not show."""
        return probe

    def accept(self) -> None:
        """The point last measured becomes x."""


class Free(Geometry):
    """s is a multiple of g, so its products follow from those of g."""

    _gg = _new_gg = 0.0

    def measure(self, f: Array, x: Array, z: Array, g: Array, g_new: Array, step: float, t: float) -> GradientTrial:
        totals = self._kernels.measure(f, g, g_new)
        self._new_gg = totals.gp
        return _along_line(totals, t * step, self._gg)

    def accept(self) -> None:
        self._gg = self._new_gg


class Boxed(Geometry):
    """Bounds, a diagonal preconditioner, or both."""

    def projected(self, point: Array) -> Array:
        return self._kernels.step_box(point, point, 0.0, 1.0, point)

    def step(self, x: Array, g: Array, step: float, t: float, out: Array) -> Array:
        return self._kernels.step_box(x, g, *_shortened(step, t), out)

    def measure(self, f: Array, x: Array, z: Array, g: Array, g_new: Array, step: float, t: float) -> GradientTrial:
        return self._kernels.measure_box(f, x, g, g_new, *_shortened(step, t))


class Sparse(Boxed):
    """An L1 penalty too. As in SpaRSA, a shorter trial is the proximal step of a shorter alpha, so zeros stay exact."""

    def step(self, x: Array, g: Array, step: float, t: float, out: Array) -> Array:
        return self._kernels.step_l1(x, g, t * step, out)

    def measure(self, f: Array, x: Array, z: Array, g: Array, g_new: Array, step: float, t: float) -> GradientTrial:
        at = self._kernels.measure_l1(f, Move(x, z, g, g_new))
        return GradientTrial(
            at.f + at.penalty, at.slope, at.ss, at.sy, at.yy, at.grad_norm, at.direction_norm, at.blocked
        )


class _Slope(NamedTuple):
    """At a point, over this rank's variables."""

    gp: float = 0.0
    grad_norm: float = 0.0


class Preconditioned(Geometry):
    """The metric has an operator. The trial point is P(x - t alpha p), where p = C q.

    It holds two more vectors: p here and at the trial point.
    """

    def __init__(self, kernels: Kernels, metric: Metric, precision: Precision) -> None:
        self._kernels = kernels
        self._metric = metric
        self._precision = precision
        self._p: Array = None
        self._p_new: Array = None
        self._changes = metric.changes  # when p was formed
        self._here = self._trial = _Slope()

    def direction(self, x: Array, g: Array) -> Array:
        if self._changes != self._metric.changes:
            self._changes = self._metric.changes
            self._metric.release(self._p)
            self._p = None
            self._p = self._direction_at(x, g, self._here.grad_norm)
        return self._p

    def step(self, x: Array, g: Array, step: float, t: float, out: Array) -> Array:
        p = self.direction(x, g)
        if self._kernels.box.lower is None:
            return self._kernels.step(x, p, t * step, out)
        return self._kernels.step_box(x, p, t * step, 1.0, out)

    def measure(self, f: Array, x: Array, z: Array, g: Array, g_new: Array, step: float, t: float) -> GradientTrial:
        step *= t
        is_unknown = self._metric.is_narrow and not step
        norm = self._kernels.products(g_new, g_new).u_norm if is_unknown else self._here.grad_norm
        self._metric.release(self._p_new)
        self._p_new = None
        self._p_new = self._direction_at(z, g_new, norm)
        at = self._kernels.measure_scaled(f, x, g, g_new, self._p if step else self._p_new, self._p_new, step)
        self._trial = _Slope(at.gp, at.grad_norm)
        # Without bounds s.(C^-1 s) is this. It has the sign of g.p, so that a C which is not definite shows.
        ss = (
            step * at.gu * step
            if self._kernels.box.lower is None
            else math.copysign(step * at.gu * step, self._here.gp)
        )
        # The next step needs g+.p+, so its overflow must reject this trial: 0 * inf is NaN.
        sy = -step * at.uy + 0 * at.gp
        return GradientTrial(at.f, -step * at.gu, ss, sy, abs(at.yy), at.grad_norm, at.direction_norm, at.blocked)

    def accept(self) -> None:
        self._metric.release(self._p)
        self._p = self._p_new
        self._p_new = None
        self._changes = self._metric.changes
        self._here = self._trial

    def _direction_at(self, x: Array, g: Array, norm: float) -> Array:
        """Given about the size of its gradient."""
        return self._metric.direction(x, g, self._precision.scale_to_one(norm) if self._metric.is_narrow else 1.0)


def _shortened(step: float, t: float) -> tuple[float, float]:
    """t times the step, and a t that float32 can hold: 0 times an infinite bound would be NaN."""
    return (t * step, t) if t >= 1e-30 else (1e-30 * (step * t * 1e30), 1e-30)


def _along_line(totals: FreeTotals, step: float, gp: float) -> GradientTrial:
    """For s = -step p, where g.p was measured at x."""
    f, new_gp, py, yy, grad_norm, direction_norm = totals
    # The next step needs g+.p+, so its overflow must reject this trial: 0 * inf is NaN.
    fields = f, -step * gp, step * gp * step, -step * py + 0 * new_gp, yy, grad_norm, direction_norm, 0.0
    return tuple.__new__(GradientTrial, fields)  # at half the cost of the constructor
