"""What happens to each variable of a row. The kernel sets add up the terms, and run the two-loop recursion."""

from typing import NamedTuple

from ..._kernels.interface import LEAST_DIVISOR
from ..._records.totals import Norm, Sum
from ..._solver.stopping.words import Flag, Real, is_finite, larger, sqrt, where

_LEAST_SIZE = 2.0**-102  # an epsilon of it is a normal number in float32


class Variable(NamedTuple):
    x: Real
    g: Real
    z: Real  # its trial value
    g_new: Real  # and the gradient there
    lower: Real
    upper: Real
    scale: Real
    diagonal: Real  # of the initial inverse Hessian D, over the scale. D has x's unit twice, and so would leave float32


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
    """For the default test. After a step the first two are of the direction D q at z, and after a probe of its s."""

    rate: Sum  # as in `SizeTotals`
    weighted_root: Sum
    stiffness: Sum  # |x y|
    blocked_fall: Sum  # |q s| over the variables that a probe took to a bound
    least_change: Norm  # the largest |q / y| among the others that it moved
    idle: Norm  # positive if one of those has a gradient of 0 that did not change
    move: Norm  # of s / scale


class Orders(NamedTuple):
    """What a row's scalars have decided for its vectors."""

    moves: Flag  # z becomes x
    rho: Real  # 1 / s.y, or 0 if no pair is to be stored
    shrink: Real  # D is divided by 1 - shrink s^2 / D + stretch D y^2
    stretch: Real
    growth: Real  # of D, where there is no pair to scale it by
    restart: Real  # if positive, D becomes this times the square of the scale
    left_factor: Real  # on D, for the variables that a probe moved to a lower point
    other_factor: Real  # and for the others
    turns: Flag  # there is to be a new direction
    along_pairs: Real  # the factor on its steps along the pairs: 1, or 0 for one that is conjugate to them
    aims: Flag  # the next trial is a probe, by the rest of these fields; see `Sieve` and `Aim`
    keeps_all: Flag
    clearing_ratio: Real
    clears_blocked: Flag
    length: Real
    least_share: Real
    multiple: Real
    idle_multiple: Real


def is_active(x: Real, g: Real, lower: Real, upper: Real) -> Flag:
    return ((x <= lower) & (g > 0)) | ((x >= upper) & (g < 0))


def projected_gradient(x: Real, g: Real, lower: Real, upper: Real) -> Real:
    return where(is_active(x, g, lower, upper), g - g, g)  # which keeps NaN


def times_d(value: Real, diagonal: Real, scale: Real) -> Real:
    return value * scale * diagonal


def _over_d(value: Real, v: Variable) -> Real:
    return value / v.scale / v.diagonal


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
    s = v.z - v.x
    y = gradient_change(v)
    q = abs(projected_gradient(v.z, v.g_new, v.lower, v.upper))
    path = where((v.z > v.lower) & (v.z < v.upper), v.g_new * s, 0.0)
    return StepTotals(
        slope=v.g * s,
        sy=s * y,
        path_slope=path,
        ss_over_d=s * _over_d(s, v),
        yy_times_d=y * times_d(y, v.diagonal, v.scale),
        grad_norm=q,
        norm=q * v.scale,
        x_norm=abs(v.z) / v.scale,
    )


def _is_on_a_bound(v: Variable) -> Flag:
    return (v.z <= v.lower) | (v.z >= v.upper)


def test_terms(v: Variable, is_probe: Flag) -> TestTotals:
    x = where(is_probe, v.x, v.z)
    q = abs(projected_gradient(x, where(is_probe, v.g, v.g_new), v.lower, v.upper))
    fall = q * where(is_probe, abs(v.z - v.x), times_d(q, v.diagonal, v.scale))
    root = sqrt(fall)
    change = abs(v.g_new - v.g)
    is_left = (v.z != v.x) & ~_is_on_a_bound(v)
    return TestTotals(
        fall,
        root * sqrt(root * sqrt(q * abs(x))),
        abs(x) * change,
        where(_is_on_a_bound(v), fall, 0.0),
        where(is_left & (q != 0), q / change, 0.0),
        where(is_left & (q == 0) & (change == 0), 1 + q, 0.0),
        abs(v.z - v.x) / v.scale,
    )


def reach_of(test: TestTotals) -> Real:
    """The multiple of the direction that would move its variables by their own size."""
    root = where(test.rate > 0, test.weighted_root / test.rate, 0.0)
    return root * root * (root * root)


def aimed(v: Variable, diagonal: Real, orders: Orders) -> Real:
    """The variable's value in the next probe. One that is not left stays at x."""
    x = where(orders.moves, v.z, v.x)
    g = where(orders.moves, v.g_new, v.g)
    is_cleared = (abs(v.g_new - v.g) > orders.clearing_ratio * abs(g)) | (orders.clears_blocked & _is_on_a_bound(v))
    is_left = (orders.keeps_all | ((v.z != v.x) & ~is_cleared)) & ~is_active(x, g, v.lower, v.upper)
    distance = larger(
        orders.length * times_d(abs(g), diagonal, v.scale), orders.least_share * larger(abs(x), _LEAST_SIZE)
    )
    downhill = orders.multiple * x - where(g > 0, distance, -distance)
    return where(is_left, where(g == 0, orders.idle_multiple * x, downhill), x)


def learnt_diagonal(v: Variable, orders: Orders) -> Real:
    """After the step, before it is scaled as a whole."""
    s = v.z - v.x
    y = gradient_change(v)
    divisor = 1 - orders.shrink * (s * _over_d(s, v)) + orders.stretch * (y * times_d(y, v.diagonal, v.scale))
    learnt = where(orders.shrink > 0, v.diagonal / larger(divisor, LEAST_DIVISOR), v.diagonal)
    learnt = learnt * where(v.z != v.x, orders.left_factor, orders.other_factor)
    return where(orders.restart > 0, orders.restart * v.scale, learnt)


def diagonal_factor(orders: Orders, yy_times_d: Real) -> Real:
    """The usual s.y / y.D y, for the new D."""
    gamma = 1 / (orders.rho * yy_times_d)
    return where((gamma > 0) & is_finite(gamma), gamma, orders.growth)
