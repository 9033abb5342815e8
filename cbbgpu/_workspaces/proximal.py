"""Steps through the caller's proximal operator or projection."""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._kernels import Kernels, Move
from .._records.totals import GradientTrial, SizeTotals
from .._solver.precision import Precision
from .._types import Array
from .._vectors.penalty import Prox
from .geometry import Geometry

_NO_STEP = 1e-20  # a proximal step so short that it only projects on the domain
_ULPS = 16  # of the gradient: a subgradient below them is 0
_FAR = 100.0  # a point this many times the size of x is projected with too few digits left


class _Known(NamedTuple):
    """What is known of a point."""

    penalty: float = 0.0  # h
    grad_norm: float = 0.0  # of the subgradient of f + h
    g_norm: float = 0.0  # of the gradient of f
    x_norm: float = 0.0  # the sup-norm of the point
    longest_step: float = math.inf  # the largest alpha that may be taken from it


class Proximal(Geometry):
    """z = prox(x - alpha g, alpha) makes y - s / alpha a subgradient of f + h at z, and its norm the measure."""

    def __init__(self, kernels: Kernels, prox: Prox, precision: Precision, spare: Callable[[], Array]) -> None:
        self._kernels = kernels
        self._prox = prox
        self._precision = precision
        self._spare = spare
        self._here = self._trial = _Known()

    def projected(self, point: Array) -> Array:
        is_inside = self._prox.kind == "prox" and self._prox.value(point) < math.inf
        return point if is_inside else self._prox.apply(point, _NO_STEP)

    def step(self, x: Array, g: Array, step: float, t: float, out: Array) -> Array:
        here = self._here
        step = t * min(step, here.longest_step)
        z = self._kernels.step(x, g, step, out)
        z = self._prox.apply(z, step) if step else z
        # A gradient that points far out of the set would turn the rounding error of z into noise in f.
        return self.projected(z) if step * here.g_norm > _FAR * here.x_norm > 0 else z

    def measure(self, f: Array, x: Array, z: Array, g: Array, g_new: Array, step: float, t: float) -> GradientTrial:
        here = self._here
        eps = self._precision.eps
        step = t * min(step, here.longest_step)
        rate = min(1 / step, self._precision.largest) if step else 0.0
        f, slope, ss, sy, yy, norm, g_norm, z_norm = self._kernels.measure_prox(f, Move(x, z, g, g_new), rate)
        h = self._prox.value(z)
        self._prox.has_failed |= math.isnan(h) or not math.isfinite(z_norm)
        h = here.penalty if h == math.inf else h  # z is inside, whatever rounding makes h say
        if rate and g_norm:
            norm += eps * z_norm * rate  # a step too short to move x proves nothing
            norm = 0.0 if norm <= _ULPS * eps * g_norm < math.inf else norm
        elif math.isfinite(g_norm):
            norm = self._without_a_step(z, g_new, g_norm, z_norm, h)
        # A long step drowns x in rounding, and the projection with it. Only the curvature of f can justify one.
        own_size = z_norm / g_norm if z_norm and g_norm else math.inf
        longest = min(max(eps**-0.25 * own_size, ss / sy if sy > 0 else 0.0), eps**-0.75 * own_size)
        self._trial = _Known(h, norm, g_norm, z_norm, longest)
        slope = min(slope + h - here.penalty, -0.5 * rate * ss)  # as a proximal step ensures, and rounding may hide
        return GradientTrial(f + h, slope, ss, sy, yy, norm + 0 * g_norm, norm, 0.0)

    def sizes(self, x: Array, g: Array, scale: float) -> SizeTotals:
        """A short proximal step shows which variables are still at work."""
        here = self._here
        step = min(self._precision.probe * (here.x_norm or 1.0) * scale, here.longest_step, self._precision.largest)
        moved = self.step(x, g, step, 1.0, self._spare())
        moved = self._kernels.step(moved, x, 1.0, moved)
        # Its direction stands for the subgradient's.
        norm = self._kernels.products(moved, moved).u_norm
        to_scale = min(scale * here.grad_norm / norm, self._precision.largest) if norm else 0.0
        totals = self._kernels.sizes(x, x, moved, None, to_scale, True)
        return totals._replace(imbalance=here.grad_norm / here.g_norm if here.penalty and here.g_norm else 0.0)

    def with_own_curvature(self, probe: GradientTrial, step: float) -> GradientTrial:
        """A set or a penalty that lets x move by less than the step asks is as good as stiff."""
        length = math.sqrt(probe.ss)
        step = min(step, self._here.longest_step)
        added = max(0.0, self._here.grad_norm / length - 1 / step) if length else 0.0
        sy = probe.sy + added * probe.ss
        return probe._replace(sy=sy, yy=probe.yy + added * (probe.sy + sy))

    def accept(self) -> None:
        self._here = self._trial

    def _without_a_step(self, z: Array, g: Array, g_norm: float, z_norm: float, h: float) -> float:
        """0 at a fixed point of a long step. Elsewhere no subgradient is at hand, and a norm like it stands in."""
        size = z_norm or 1.0
        step = min(size / (g_norm or abs(h) / size or 1.0), self._precision.largest)
        moved = self._prox.apply(self._kernels.step(z, g, step, self._spare()), step)
        distance = self._kernels.measure_prox(0.0, Move(z, moved, g, g), 1.0).subgradient_norm
        self._prox.has_failed |= not math.isfinite(distance)
        return 0.0 if distance <= _ULPS * self._precision.eps * z_norm else max(distance / step, g_norm)
