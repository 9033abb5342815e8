"""Compares a gradient with central differences of f along a few directions."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ._backends import choose_backend, move
from ._constraints.reading import is_a_constraint, read_one
from ._constraints.weighted_sum import WeightedSum
from ._nests.depth import require_shallow
from ._nests.layout import read_start
from ._objective import Objective
from ._solver.first_step import SMALLEST_ORDINARY
from ._solver.precision import precision_of
from ._types import Array
from ._vectors.layout import Layout
from ._workspaces.workspace import Evaluator

_RANDOM_DIRECTIONS = 3
# A random direction repeats with this period, a prime, so that little of it has to come from the host.
_PERIOD = 10_007
_TOLERANCES = {"float64": 1e-6, "float32": 5e-3}
_LENGTHS = {"float64": [10.0**-k for k in range(4, 13)], "float32": [10 ** (-k / 2) for k in range(2, 13)]}


@dataclass(frozen=True, repr=False)
class GradientCheck:
    """`verdict` is "right", "wrong" or "inconclusive", and `error` the worst relative error of a slope."""

    verdict: str
    error: float
    message: str

    @property
    def ok(self) -> bool:
        return self.verdict == "right"

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return self.message


class _Slopes(NamedTuple):
    """Along one direction, as fractions of the slope that such a direction typically has."""

    claimed: float
    measured: float
    rounding: float
    typical: float
    changes: tuple[float, float]  # in f, at the two ends

    @property
    def error(self) -> float:
        return abs(self.claimed - self.measured)


def check_gradient(
    fun: Any,
    x: Array,
    args: Any = (),
    *,
    jac: Any = None,
    backend: str | None = None,
    has_aux: bool = False,
) -> GradientCheck:
    """Checks the gradient at x, on x's device, in a number of evaluations that does not depend on its size.

    The arguments are those of `minimize`. Choose an x that is neither a minimiser nor symmetric. The result prints
    as a sentence, and is true only if the gradient looks right. `fun` may also be a constraint, in any form that
    `minimize` takes. Its derivative is then checked on a random sum of its values.
    """
    is_constraint = not callable(fun) and is_a_constraint(fun)
    if is_constraint and (jac is not None or has_aux or not (isinstance(args, tuple) and not args)):
        raise ValueError("a constraint brings its own derivative, and takes no args, jac or has_aux")
    require_shallow(x=x)
    x, layout_on = read_start("x", x, needs_autodiff=jac is None)
    where = choose_backend(backend, x, args)
    with where.activate():
        layout = layout_on(where)
        objective: Evaluator
        if is_constraint:
            objective = WeightedSum(read_one("the constraint", fun, layout, backend is not None), layout)
        else:
            objective = Objective(fun, jac, args, layout, bool(has_aux))
            objective.args = objective.args if backend is None else move(objective.args, where)
        probe = _Probe(layout, objective, x)
        if not probe.finite:
            return GradientCheck("wrong", math.nan, "f or the gradient is not finite (NaN or inf) at x.")
        findings = [probe.along(direction) for direction in probe.directions()]
    return _conclude(findings, objective.part.derivative if isinstance(objective, WeightedSum) else "gradient")


class _Probe:
    def __init__(self, layout: Layout, objective: Evaluator, x: Array) -> None:
        self._layout = layout
        self._objective = objective
        self._kernels = layout.kernels("auto")
        self._x = layout.copy_of(x)
        self._x_norm = self._kernels.products(self._x, self._x).u_norm
        f, self._g = objective.evaluate(self._x)
        self._f = float(f)
        self._g_norm = self._kernels.products(self._g, self._g).u_norm if math.isfinite(self._f) else math.nan
        self.finite = math.isfinite(self._g_norm)

    def directions(self) -> Iterator[Array]:
        """The gradient's own, which shows a wrong factor best, and then random ones. All have sup-norm about 1."""
        layout = self._layout
        if layout.size == 0:
            return
        if self._g_norm > 0:
            yield self._g / self._g_norm
        random = np.random.default_rng(0)
        period = min(_PERIOD, layout.size)
        for _ in range(_RANDOM_DIRECTIONS):
            values = random.uniform(0.5, 1, period) * random.choice([-1, 1], period)
            yield layout.repeating(layout.backend.take(values.astype(layout.real_name)))

    def along(self, direction: Array) -> tuple[str, _Slopes | None]:
        """Shortens the difference until it agrees with the gradient, or until rounding swamps the disagreement.

        Longer ones follow, since f may be coarser than its dtype, or x small by chance.
        """
        lengths = _LENGTHS[self._layout.real_name]
        is_small = 0 < self._x_norm < SMALLEST_ORDINARY
        scale = self._x_norm if is_small else max(1.0, self._x_norm)
        shorter = []
        longer = []
        for slopes in self._at(direction, [scale * length for length in lengths]):
            if self._agree(slopes):
                return "right", slopes
            shorter.append(slopes)
            if slopes.rounding > 0.1 * slopes.error:
                break
        more = [scale * length for length in (1e-3, 1e-2, 1e-1) if length > lengths[0]] + lengths[2::-1] * is_small
        for slopes in self._at(direction, more):
            if self._agree(slopes):
                return "right", slopes
            longer.append(slopes)
        tried = longer[::-1] + shorter
        noise = _noise(tried)
        telling = [s for s in tried if max(s.rounding, noise / s.typical) <= 0.1 * s.error]
        # Truncation error shrinks with the length, and noise grows. An error in the gradient stays at every length.
        for a, b in pairwise(telling[-4:]):
            if abs(a.measured - b.measured) <= 0.1 * b.error < 0.2 * min(s.error for s in telling):
                return "wrong", min(telling[-4:], key=lambda slopes: slopes.error)
        return "inconclusive", None

    def _at(self, direction: Array, lengths: list[float]) -> Iterator[_Slopes]:
        return (slopes for length in lengths if (slopes := self._slopes(direction, length)) is not None)

    def _agree(self, slopes: _Slopes) -> bool:
        return slopes.error <= _TOLERANCES[self._layout.real_name] and slopes.rounding <= 0.1 and self._g_norm > 0

    def _slopes(self, direction: Array, length: float) -> _Slopes | None:
        layout = self._layout
        kernels = self._kernels
        ends = [kernels.step(self._x, direction, sign * length, layout.empty()) for sign in (-1, 1)]
        ahead, behind = (self._value(end) for end in ends)
        gg, claimed, ss, _ = kernels.products(self._g, ends[0] - ends[1])  # the step as it was rounded
        typical = max(math.sqrt(gg / layout.size) * math.sqrt(ss), abs(claimed)) or math.sqrt(ss)
        if not (math.isfinite(ahead - behind) and typical > 0):
            return None
        # From f's own rounding, and from the curvature, since rounding leaves the two ends not quite opposite.
        bend = abs(ahead + behind - 2 * self._f) * self._x_norm / length
        rounding = 2 * precision_of(layout.real_name).eps * (max(abs(ahead), abs(behind)) + bend)
        changes = ahead - self._f, behind - self._f
        return _Slopes(claimed / typical, (ahead - behind) / typical, rounding / typical, typical, changes)

    def _value(self, x: Array) -> float:
        f, g = self._objective.evaluate(x)
        self._objective.release(g)
        return float(f)


def _noise(tried: list[_Slopes]) -> float:
    """The error in f that the shortest differences show. If f stood still there, it moves in steps."""
    steps = [abs(change) for slopes in tried for change in slopes.changes if change]
    if not steps:
        return 0.0
    if not all(change for slopes in tried for change in slopes.changes):
        return min(steps)
    last = tried[-1]
    expected = last.claimed * last.typical / 2
    return max(abs(last.changes[0] - expected), abs(last.changes[1] + expected))


def _conclude(findings: list[tuple[str, _Slopes | None]], what: str) -> GradientCheck:
    right, wrong = ([s for verdict, s in findings if s and verdict == wanted] for wanted in ("right", "wrong"))
    if wrong:
        error = max(slopes.error for slopes in wrong)
        message = (
            f"The {what} is wrong: it disagrees with differences of f along {len(wrong)} of {len(findings)} "
            f"directions, by a relative error of up to {error:.1e}."
        )
        ratios = [slopes.claimed / slopes.measured for slopes in wrong if slopes.measured]
        if len(ratios) == len(findings) and max(ratios) - min(ratios) < 0.01 * abs(ratios[0]):
            message += f" It seems to be {ratios[0]:.3g} times the true {what}."
        return GradientCheck("wrong", error, message)
    if len(right) >= 2:
        error = max(slopes.error for slopes in right)
        message = f"The {what} looks right: along {len(right)} directions it matches f to a relative {error:.0e}."
        return GradientCheck("right", error, message)
    message = (
        "The check is inconclusive: rounding or roughness in f hides its slope here. "
        "Try float64, or a point inside the domain and away from a minimiser."
    )
    return GradientCheck("inconclusive", math.nan, message)
