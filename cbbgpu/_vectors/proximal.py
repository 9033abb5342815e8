"""Steps through the caller's proximal operator or projection."""

import math
from collections.abc import Callable

from .._kernels import Kernels
from .._measure import Measure
from .._types import Array
from .geometry import Geometry
from .penalty import Prox

_NO_STEP = 1e-20  # a proximal step so short that it only projects on the domain
_ULPS = 16  # of the gradient: a subgradient below them is 0


class Proximal(Geometry):
    """z = prox(x - alpha g, alpha) makes y - s / alpha a subgradient of f + h at z, and its norm the measure."""

    def __init__(self, kernels: Kernels, prox: Prox, eps: float, spare: Callable[[], Array]) -> None:
        self._kernels, self._prox, self._eps, self._spare = kernels, prox, eps, spare
        self._h = self._trial_h = self._norm = self._trial_norm = 0.0
        self._longest = self._trial_longest = math.inf

    def entered(self, point: Array) -> Array:
        is_inside = self._prox.kind == "prox" and self._prox.value(point) < math.inf
        return point if is_inside else self._prox.apply(point, _NO_STEP)

    def step(self, x: Array, g: Array, step: float, t: float, out: Array) -> Array:
        step = t * min(step, self._longest)
        return (
            self._prox.apply(self._kernels.step(x, g, step, out), step) if step else self._kernels.step(x, g, 0.0, out)
        )

    def measure(self, f: Array, x: Array, z: Array, g: Array, g_new: Array, step: float, t: float) -> Measure:
        step = t * min(step, self._longest)
        rate = 1 / step if step > 1e-300 else 0.0
        f, slope, ss, sy, yy, norm, g_norm, z_norm = self._kernels.measure_prox(f, x, z, g, g_new, rate)
        h = self._prox.value(z)
        self._trial_h = h = self._h if h == math.inf else h  # z is inside, whatever rounding makes h say
        # A much longer step would drown x in rounding, and the projection with it.
        self._trial_longest = self._eps**-0.25 * z_norm / g_norm if z_norm and g_norm else math.inf
        if rate:
            norm += self._eps * z_norm * rate  # a step too short to move x proves nothing
            norm = 0.0 if norm <= _ULPS * self._eps * g_norm < math.inf else norm
        elif math.isfinite(g_norm):
            norm = self._without_a_step(z, g_new, g_norm, z_norm)
        self._trial_norm = norm
        slope = min(slope + h - self._h, -0.5 * rate * ss)  # as a proximal step ensures, and rounding in h may hide
        return Measure(f + h, slope, ss, sy, yy, norm + 0 * g_norm, norm, 0.0)

    def with_own_curvature(self, probe: Measure, step: float) -> Measure:
        """A set or a penalty that lets x move by less than the step asks is as good as stiff."""
        length, step = math.sqrt(probe.ss), min(step, self._longest)
        added = max(0.0, self._norm / length - 1 / step) if length else 0.0
        sy = probe.sy + added * probe.ss
        return probe._replace(sy=sy, yy=probe.yy + added * (probe.sy + sy))

    def accept(self) -> None:
        self._h, self._longest, self._norm = self._trial_h, self._trial_longest, self._trial_norm

    def _without_a_step(self, z: Array, g: Array, g_norm: float, z_norm: float) -> float:
        """0 at a fixed point. Elsewhere no subgradient is at hand, and the gradient's own norm stands in."""
        step = (z_norm or 1.0) / (g_norm or 1.0)
        moved = self._prox.apply(self._kernels.step(z, g, step, self._spare()), step)
        distance = self._kernels.measure_prox(0.0, z, moved, g, g, 1.0)[5]
        return 0.0 if distance <= _ULPS * self._eps * z_norm else max(distance / step, g_norm)
