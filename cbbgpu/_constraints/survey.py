"""Measures the units of x, f and each constraint near the current point, so that the method can do without any."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._backends import to_numpy
from .._types import Array
from .lagrangian import Lagrangian
from .nearby import Nearby

_LENGTH_PROBES = 32  # with many constraints, the rows are measured along random directions
_REACH_PROBES = 3
_CHANCE = 0.4  # the logarithms of such estimates differ from their mean by less, on average, if the rows are alike
_FLAT = 1e-3  # a row is flat if it is this much too short to reach its limit by a move of x's size
_PARALLEL = {"float64": 1e-6, "float32": 1e-4}  # the least eigenvalue that is believed, among rows of length 1
NEARLY_ACTIVE = 1e-3  # of its reach
_DEPENDENT = 1e-4


class Rows(NamedTuple):
    """Of the Jacobian."""

    lengths: Array  # their 2-norms
    reaches: Array  # how much each constraint changes when every variable moves by its own size
    cosines: Array = None  # between a few, on the host


def first_size(nearby: Nearby, c: Array) -> float:
    """A typical variable's size. x0 may be 0, or small by chance, so the way to the limits counts too."""
    system = nearby.system
    xp = nearby.backend.xp
    size = nearby.rms(nearby.workspace.x, -0.5)
    extent = nearby.workspace.extent if nearby.weights is None else 0.0
    way = _distance(nearby, c, c - system.excess(c))
    if size or way or extent:
        return max(size, way) or extent
    nearest = xp.where(system.upper - c < c - system.lower, system.upper + 0 * c, system.lower + 0 * c)
    return _distance(nearby, c, xp.where(xp.isfinite(nearest), nearest, c)) or 1.0


def _distance(nearby: Nearby, c: Array, goal: Array) -> float:
    """To where c is nearer to the goal, from a step that would get there if c were linear. 0 if there is none."""
    xp = nearby.backend.xp
    unit = float(xp.max(xp.abs(c - goal)))
    if not 0 < unit < math.inf:
        return 0.0
    error = (c - goal) / unit
    squared = float(xp.sum(error * error))
    gradient = nearby.pulled(nearby.pullbacks(), error)
    norm = nearby.norm(gradient, 0.5)
    if not 0 < norm < math.inf:
        return 0.0
    direction = nearby.in_metric(gradient, 1.0)
    del gradient
    step = unit / norm * squared / norm
    for _ in range(30):
        left = xp.where(error == 0, error, (nearby.values_at(direction, -step) - goal) / unit)
        if float(xp.sum(left * left)) < squared:
            del direction
            return nearby.rms(nearby.workspace.z - nearby.workspace.x, -0.5)
        step /= 8
    return 0.0


def stiffness(nearby: Nearby, lagrangian: Lagrangian, size: float, first_size: float, may_evaluate: bool) -> float:
    """f's mean curvature, or the one with which its gradient would fall to 0 over x's size, if that is more.

    An x that shrinks towards an answer at 0 is no measure, so a curvature that mattered at x's first size is enough.
    `lagrangian` must hold f's gradient at x. The curvature takes one more evaluation.
    """
    space = nearby.workspace
    l1 = space.kernels.box.l1
    force = nearby.rms(lagrangian.g, 0.5)
    force = max(
        force, *space.ranks.gather(0.0 if l1 is None else l1 if isinstance(l1, float) else _largest(nearby, l1))
    )
    if not may_evaluate:
        return force / size
    z = nearby.point(nearby.random_direction(), 10 * nearby.share * size)
    change = change_in_gradient(nearby, lagrangian, z)
    bend = nearby.norm(change, 0.5)
    del change
    curvature = bend / (nearby.norm(z - space.x, -0.5) or math.inf)
    curvature = curvature if math.isfinite(curvature) else 0.0
    return max(force / max(size, min(force / curvature, first_size) if curvature else 0.0), curvature)


def _largest(nearby: Nearby, weights: Array) -> float:
    return nearby.workspace.kernels.products(weights, weights).u_norm


def change_in_gradient(nearby: Nearby, lagrangian: Lagrangian, z: Array) -> Array:
    """Of f, from x to z. It takes an evaluation."""

    def evaluate() -> Array:
        aux = lagrangian.objective.aux
        _, g = lagrangian.objective.evaluate(z)
        lagrangian.objective.aux = aux
        return math.nan * z if g is None else g - lagrangian.g

    return nearby.together(evaluate)


def measure_rows(nearby: Nearby, c: Array, size: float, wants_cosines: bool) -> Rows:
    system = nearby.system
    xp = nearby.backend.xp
    rows = _few_rows(nearby, size, wants_cosines) if system.is_few else _many_rows(nearby, c, size)
    # A flat constraint has a unit all the same, and a slack one must grow steep enough to reach its limit.
    way = system.way_to_a_limit(c)
    needed = way / (size * math.sqrt(max(nearby.workspace.variables / system.size, 1)))
    least = xp.where(system.excess(c) == 0, needed, _FLAT * needed)
    lengths = xp.where(rows.lengths > least, rows.lengths, needed)
    return rows._replace(lengths=xp.where((lengths > 0) & (lengths < math.inf), lengths, xp.ones_like(lengths)))


def _few_rows(nearby: Nearby, size: float, wants_cosines: bool) -> Rows:
    system = nearby.system
    xp = nearby.backend.xp
    pullbacks = nearby.pullbacks()
    lengths = []
    reaches = []
    products = []
    for index, part in enumerate(system.places):
        for unit in np.eye(system.size)[part]:
            row = nearby.pulled_by_part(pullbacks, system.from_host(unit), index)
            lengths.append(nearby.norm(row, 0.5))
            if wants_cosines:
                products.append(nearby.slopes(nearby.in_metric(row, 1.0), size))
            row = row * nearby.workspace.x
            reaches.append(nearby.total(xp.abs(row)))
            del row
    cosines = None
    if wants_cosines:
        cosines = np.nan_to_num(to_numpy(xp.stack(products)) / np.outer(lengths, lengths), posinf=0, neginf=0)
    return Rows(system.from_host(lengths), system.from_host(reaches), cosines)


def _many_rows(nearby: Nearby, c: Array, size: float) -> Rows:
    system = nearby.system
    backend = nearby.backend
    xp = backend.xp
    step = nearby.share * size
    lengths = system.full(0.0)
    for _ in range(_LENGTH_PROBES):
        lengths = xp.hypot(lengths, (nearby.values_at(nearby.random_direction(), step) - c) / step)
    lengths = lengths / math.sqrt(_LENGTH_PROBES)
    lengths = backend.in_a_row([_evened(xp, lengths[part]) for part in system.places if part.start < part.stop])
    return Rows(lengths, many_reaches(nearby, c))


def many_reaches(nearby: Nearby, c: Array) -> Array:
    xp = nearby.backend.xp
    x = nearby.workspace.x
    reaches = xp.abs(nearby.values_at(x, -nearby.share) - c)
    for _ in range(_REACH_PROBES):
        direction = x * nearby.in_metric(nearby.random_direction(), -0.5)
        reaches = xp.maximum(reaches, xp.abs(nearby.values_at(direction, nearby.share) - c))
        del direction
    return reaches / nearby.share


def _evened(xp: Any, lengths: Array) -> Array:
    """Those of one constraint become equal if they may be, since unequal penalties spoil the conditioning."""
    is_known = (lengths > 0) & (lengths < math.inf)
    weights = xp.astype(is_known, lengths.dtype)
    weights = weights / xp.sum(weights)
    logarithms = xp.log(xp.where(is_known, lengths, xp.ones_like(lengths)))
    mean = xp.sum(weights * logarithms)
    deviations = xp.abs(logarithms - mean)
    is_even = (xp.sum(weights * deviations) < _CHANCE) & (deviations < 3 * _CHANCE)
    return xp.where(is_even, xp.exp(mean), lengths)


def whitening(cosines: Array, is_equality: Array, real_name: str) -> Array:
    """What to add to the identity, so that the penalty treats nearly parallel equalities as if orthogonal."""
    among = np.ix_(is_equality, is_equality)
    sizes = np.sqrt(np.abs(cosines[among].diagonal()))
    sizes[sizes == 0] = 1
    cosines = cosines[among] / np.outer(sizes, sizes)
    np.fill_diagonal(cosines, 1)
    eigenvalues, vectors = np.linalg.eigh((cosines + cosines.T) / 2)
    error = float(np.linalg.norm(cosines - cosines.T, 2))  # of the differences
    added = np.zeros((is_equality.size,) * 2)
    added[among] = (vectors / np.maximum(eigenvalues, max(_PARALLEL[real_name], min(error, 1)))) @ vectors.T - np.eye(
        sizes.size
    )
    return added


def least_squares_multipliers(nearby: Nearby, g: Array, c: Array, rows: Rows, size: float) -> Array:
    """Those of a few constraints that best balance f's gradient g. Slack ones get 0."""
    system = nearby.system
    margin = NEARLY_ACTIVE * rows.reaches
    at_upper = to_numpy(c >= system.upper - margin)
    at_lower = to_numpy(c <= system.lower + margin)
    is_active = at_upper | at_lower
    lengths = to_numpy(rows.lengths)
    along = np.nan_to_num(to_numpy(nearby.slopes(nearby.in_metric(g, 1.0), size)) / lengths, posinf=0, neginf=0)
    cosines = (rows.cosines + rows.cosines.T) / 2 * np.outer(is_active, is_active)
    y = -(np.linalg.pinv(cosines, rtol=_DEPENDENT) @ along) / lengths
    return np.where(((y > 0) & at_upper) | ((y < 0) & at_lower), y, 0)


def multipliers_by_row(nearby: Nearby, g: Array, c: Array, rows: Rows, size: float) -> Array:
    """The same for many constraints: each as if it were alone, and then all by the factor that balances g best."""
    system = nearby.system
    xp = nearby.backend.xp
    y = nearby.slopes(nearby.in_metric(g, 1.0), size) / -rows.lengths / rows.lengths
    margin = NEARLY_ACTIVE * rows.reaches
    y = xp.where(((y > 0) & (c >= system.upper - margin)) | ((y < 0) & (c <= system.lower + margin)), y, 0 * c)
    del margin
    force = nearby.pulled(nearby.pullbacks(), y)
    length = nearby.norm(force, 0.5)
    along = nearby.products(nearby.in_metric(force, 1.0), g).uv
    return y * (-along / length / length) if along < 0 < length < math.inf else system.full(0.0)
