"""Why the constraints are not being met: a derivative is wrong, or no point nearby meets them."""

import math
from functools import partial

from .._backends import to_numpy
from .._solver.stopping.criteria import MUCH
from .._types import Array
from .nearby import Nearby
from .reading import Part

_WRONG = {"float64": 1e-3, "float32": 5e-2}  # the relative error in a slope
_LOWER = 0.99  # the share of the squared violation that is clearly less


def wrong_derivative(nearby: Nearby, scales: Array, size: float) -> Part | None:
    """The first constraint that disagrees with its own differences. `scales` bring the values to one unit."""
    system = nearby.system
    if not any(part.may_be_wrong for part in system.parts):
        return None
    _, c, pullbacks = system.linearised(nearby.workspace.x)
    v = scales * nearby.random_weights()
    for index, part in enumerate(system.parts):
        if part.may_be_wrong:
            claimed = nearby.pulled_by_part(pullbacks, v, index)
            # Its own direction shows a wrong factor best, and any other a missing term.
            disagrees = partial(_disagrees, nearby, c, v, index, claimed, size)
            if disagrees(nearby.in_metric(claimed, 1.0)) or disagrees(nearby.random_direction()):
                return part
            del claimed, disagrees
    return None


def _disagrees(nearby: Nearby, c: Array, v: Array, index: int, claimed: Array, size: float, direction: Array) -> bool:
    """An error in the derivative is in proportion to the step. Rounding is not, and truncation only if c bends."""
    xp = nearby.backend.xp
    space = nearby.workspace
    part = nearby.system.places[index]
    spread = nearby.rms(direction, -0.5)
    if not 0 < spread < math.inf:
        return False
    typical = nearby.norm(claimed, 0.5) * size
    rounding = 8 * nearby.eps * (float(xp.sum(xp.abs(v[part] * c[part]))) + typical * math.sqrt(space.variables))

    def values_at(step: float) -> Array:
        return nearby.system.values_of_part(nearby.point(direction, step), index)

    errors = []
    for share in (nearby.share, 4 * nearby.share, nearby.share / 4):
        step = share * size / spread
        change = values_at(step)
        expected = nearby.products(claimed, space.z).uv
        change = change - values_at(-step)
        expected -= nearby.products(claimed, space.z).uv
        error = float(xp.sum(v[part] * change)) - expected
        if not abs(error) > _WRONG[space.layout.real_name] * max(abs(expected), share * typical) + rounding:
            return False
        errors.append(error / share)
    if not all(0.8 < error / errors[0] < 1.25 for error in errors):
        return False
    return abs(error) > 2 * sum(_bend(nearby, v, index, claimed, direction, way * step) for way in (1, -1))


def _bend(nearby: Nearby, v: Array, index: int, claimed: Array, direction: Array, step: float) -> float:
    """How much the claimed slope changes over the step, times the step. It is large beside a pole, or for x log x."""
    z = nearby.backend.copy(nearby.point(direction, step), claimed.dtype)
    there = nearby.pulled_at(z, v, index)
    move = z - nearby.workspace.x
    return abs(nearby.products(there, move).uv - nearby.products(claimed, move).uv)


def kinked(nearby: Nearby, multipliers: Array, size: float) -> Part | None:
    """The constraint whose force J'y jumps beside x: it changes as much over a short move as over a far longer one."""
    system = nearby.system
    direction = nearby.random_direction()
    step = nearby.share * size / (nearby.rms(direction, -0.5) or math.inf)

    def force(index: int | None, step: float) -> Array:
        z = nearby.point(direction, step)
        if index is None:
            return nearby.pulled(system.linearised(z)[2], multipliers)
        return nearby.pulled_at(z, multipliers, index)

    def jumps(index: int | None) -> bool:
        far, near = (nearby.norm(force(index, each) - force(index, -each), 0.5) for each in (step, step / MUCH))
        return far / 2 < near < 2 * far and MUCH * near > nearby.norm(force(index, 0.0), 0.5)

    if not jumps(None):
        return None
    return next((part for index, part in enumerate(system.parts) if jumps(index)), None)


def is_out_of_reach(nearby: Nearby, excess: Array, push: Array, distance: float) -> bool:
    """Whether, to first order, no point within the bounds and this distance in each variable is feasible.

    `push` is the excess times positive weights. For convex constraints, this is a proof for those points.
    """
    xp = nearby.backend.xp
    space = nearby.workspace
    gradient = nearby.pulled(nearby.pullbacks(), push)
    norm = nearby.free_norm(gradient)
    if not norm:
        return True
    radius = distance * math.sqrt(space.variables)
    z = nearby.point(nearby.in_metric(gradient, 1.0), -radius / norm)
    return nearby.products(gradient, space.x - z).uv < float(xp.sum(push * excess))


def finds_a_way_off(nearby: Nearby, excess: Array, scales: Array, size: float) -> bool:
    """Whether x is on a maximum or a saddle of the violation, as 0 is for x.x = 1. A lower point is then the trial."""
    xp = nearby.backend.xp
    system = nearby.system
    here = float(xp.sum((scales * excess) ** 2))
    for _ in range(2):
        direction = nearby.random_direction()
        for step in (sign * size * 4.0**power for power in range(-4, 3) for sign in (1, -1)):
            if float(xp.sum((scales * system.excess(nearby.values_at(direction, step))) ** 2)) < _LOWER * here:
                return True
        del direction
    return False


def worst(nearby: Nearby, excess: Array, scales: Array) -> tuple[str, float]:
    """The name of the value that is furthest from its limits, in x's terms, and its violation."""
    xp = nearby.backend.xp
    place = int(xp.argmax(xp.abs(scales * excess)))
    return nearby.system.label(place), abs(float(to_numpy(excess[place])))
