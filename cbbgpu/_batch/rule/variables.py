"""What happens to each variable of a row. The kernel sets add up the terms, and run the two-loop recursion."""

from typing import NamedTuple

from ..._kernels.interface import LEAST_DIVISOR
from ..._totals import Norm, Sum
from .row import Flag, Real
from .words import is_finite, larger, sqrt, where


class Variable(NamedTuple):
    x: Real
    g: Real
    z: Real  # its trial value
    g_new: Real  # and the gradient there
    lower: Real
    upper: Real
    scale: Real
    diagonal: Real  # of the initial inverse Hessian, D


class StepTotals(NamedTuple):
    """With s = z - x, y = g_new - g, and the projected gradient q at z."""

    slope: Sum  # g.s
    sy: Sum  # s.y
    path_slope: Sum  # g_new.s over the variables that are on no bound
    ss_over_d: Sum  # s.(s / D)
    yy_times_d: Sum  # y.D y
    grad_norm: Norm  # of q
    norm: Norm  # of q scale
    x_norm: Norm  # of z / scale


class TestTotals(NamedTuple):
    """For the default test: the fields of `SizeTotals`, and two products, all in the scaled variables."""

    ss: Sum  # s.s, over the square of the size of x
    yy: Sum  # y.y, over that of the gradient norm
    weight: Sum
    weighted_root: Sum
    free: Sum
    root: Sum
    free_norm: Norm


class Orders(NamedTuple):
    """What a row's scalars have decided for its vectors."""

    moves: Flag  # z becomes x
    rho: Real  # 1 / s.y, or 0 if no pair is to be stored
    shrink: Real  # D is divided by 1 - shrink s^2 / D + stretch D y^2
    stretch: Real
    growth: Real  # of D, where there is no pair to scale it by
    restart: Real  # if positive, D becomes this times the square of the scale
    turns: Flag  # there is to be a new direction
    descends: Flag  # and it is the scaled gradient, for a probe


def is_active(x: Real, g: Real, lower: Real, upper: Real) -> Flag:
    return ((x <= lower) & (g > 0)) | ((x >= upper) & (g < 0))


def projected_gradient(x: Real, g: Real, lower: Real, upper: Real) -> Real:
    return where(is_active(x, g, lower, upper), g - g, g)  # which keeps NaN


def trial_value(x: Real, d: Real, lower: Real, upper: Real, multiple: Real, t: Real) -> Real:
    """The objective never gets a value that is not finite."""
    z = multiple * x + t * d
    z = where(z < lower, lower, where(z > upper, upper, z))
    return where(is_finite(z), z, x)


def gradient_change(v: Variable) -> Real:
    """y, which is 0 where the variable stayed on a bound."""
    y = v.g_new - v.g
    return where((v.z == v.x) & ((v.z <= v.lower) | (v.z >= v.upper)), y - y, y)


def step_terms(v: Variable) -> StepTotals:
    s, y, q = v.z - v.x, gradient_change(v), abs(projected_gradient(v.z, v.g_new, v.lower, v.upper))
    path = where((v.z > v.lower) & (v.z < v.upper), v.g_new * s, 0.0)
    return StepTotals(
        v.g * s, s * y, path, s * (s / v.diagonal), y * (y * v.diagonal), q, q * v.scale, abs(v.z) / v.scale
    )


def test_terms(v: Variable, per_size: Real, per_norm: Real) -> TestTotals:
    """The two factors bring x and the gradient near 1, so that their squares stay in range."""
    s, y = (v.z - v.x) / v.scale * per_size, gradient_change(v) * v.scale * per_norm
    q, size = projected_gradient(v.z, v.g_new, v.lower, v.upper) * v.scale * per_norm, abs(v.z) / v.scale
    free, root = where(q != 0, q - q + 1, 0.0), sqrt(sqrt(size))
    return TestTotals(s * s, y * y, q * q, q * q * root, free, free * root, free * size)


def learnt_diagonal(v: Variable, orders: Orders) -> Real:
    """D after the step, before it is scaled as a whole."""
    s, y = v.z - v.x, gradient_change(v)
    divisor = 1 - orders.shrink * s * (s / v.diagonal) + orders.stretch * y * (y * v.diagonal)
    learnt = where(orders.shrink > 0, v.diagonal / larger(divisor, LEAST_DIVISOR), v.diagonal)
    return where(orders.restart > 0, orders.restart * v.scale * v.scale, learnt)


def diagonal_factor(orders: Orders, yy_times_d: Real) -> Real:
    """The usual s.y / y.D y, for the new D."""
    gamma = 1 / (orders.rho * yy_times_d)
    return where((gamma > 0) & is_finite(gamma), gamma, orders.growth)
