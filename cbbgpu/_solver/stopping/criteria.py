"""The predicates of the default test, as pure functions. The loop calls them on floats, and a batch on all its rows.

So they have no branch, no `~` and no division by a value that may be 0. `docs/method.md` has the reasons for each.
"""

from typing import Protocol

from .words import Flag, Real, larger, smaller, sqrt, where

MUCH = 30.0  # a gradient or a length has changed much once it has changed by this factor
VALLEY = 100.0  # the fall left in the flattest direction may be this many times a negligible one
ROUNDING = 2.0  # epsilons of its size: the least move of a variable, and so the error in it
ULPS = 8  # of a value, that are rounding whatever a solve has shown
# The share of the bend s.y by which f may lie above its tangent: a half on a parabola, and a quarter up a quartic.
LEAST_CONVEX = 0.2
PARABOLA = 0.05  # the error allowed in that half, where a parabola is asked for
LEVEL = 0.35  # the share of its slope that f may keep at the minimum along a line


class Shares(Protocol):
    """Some fields of `Precision`."""

    @property
    def eps(self) -> float: ...
    @property
    def stiff_share(self) -> float: ...
    @property
    def flat_share(self) -> float: ...
    @property
    def negligible(self) -> float: ...
    @property
    def vanished(self) -> float: ...
    @property
    def beyond_f(self) -> float: ...


class Probed(Protocol):
    """Some fields of `Probe`."""

    @property
    def rise(self) -> Real: ...
    @property
    def fall(self) -> Real: ...
    @property
    def bend(self) -> Real: ...


# What is negligible.


def beside_f(f: Real, fall_so_far: Real, shares: Shares) -> Real:
    """The largest fall that is small beside f. Once f has vanished beside its fall so far, all that is left is."""
    zero = shares.vanished * fall_so_far
    return where(abs(f) <= zero, zero, shares.negligible * abs(f))


def most_noise(f: Real, fall_so_far: Real, shares: Shares) -> Real:
    """The largest fall that a gradient may promise in vain. If f has terms that cancel, its fall shows their size."""
    return larger(shares.negligible * abs(f), shares.vanished * fall_so_far)


def last_digits(f: Real, shares: Shares) -> Real:
    """A change in f that is rounding, whatever the solve has shown."""
    return ULPS * shares.eps * abs(f)


def negligible_fall(f: Real, fall_so_far: Real, flat_energy: Real, stiff_energy: Real, shares: Shares) -> Real:
    """A fall must be small beside f, and beside an *energy*: the change in f from moving x by its own size.

    Each measure alone can be misled: the first by a constant in f, and the second by one in x.
    """
    beside_x = larger(shares.flat_share**2 * flat_energy, shares.stiff_share**2 * stiff_energy)
    return larger(smaller(beside_f(f, fall_so_far, shares), beside_x), shares.beyond_f * abs(f))


def is_near(f: Real, fall_so_far: Real, rate: Real, reach: Real, stiff: Real, flat: Real, shares: Shares) -> Flag:
    """Whether the minimiser seems close, in x and in f, by the stiffest and the flattest curvature that steps have met.

    `stiff` and `flat` are the lengths to it along a `Slope` with this `rate` and `reach`.
    """
    is_near_in_x = larger(stiff / shares.stiff_share, flat / shares.flat_share) <= reach
    is_near_in_f = rate * larger(stiff, flat / VALLEY) <= 2 * beside_f(f, fall_so_far, shares)
    is_rounding = stiff <= 2 * ROUNDING * shares.eps * reach
    is_beyond_f = (flat > 0) & (rate * flat <= shares.beyond_f * abs(f))
    return (is_near_in_x & (is_near_in_f | is_rounding)) | is_beyond_f


# What a probe shows. `doubtful` is a change in f that may be noise, and `unresolved` one that is.


def is_local(probe: Probed, doubtful: Real) -> Flag:
    """Whether f fits its two slopes, as it need not where the probe has crossed a ridge or run up a wall.

    One that has gone very far past the minimum must have found a parabola.
    """
    above_tangent = probe.rise + probe.fall
    lowest = smaller(LEAST_CONVEX * probe.bend, probe.bend) - doubtful
    is_convex = (lowest <= above_tangent) & (above_tangent <= larger(probe.bend, 0.0) + doubtful)
    is_close = (probe.bend <= 0) | (probe.bend < MUCH * MUCH * probe.fall)
    return is_convex & (is_close | (abs(above_tangent - probe.bend / 2) <= PARABOLA * probe.bend + doubtful))


def is_level(probe: Probed) -> Flag:
    return (probe.fall > 0) & (abs(probe.fall - probe.bend) <= LEVEL * probe.fall)


def is_a_gain(probe: Probed, allowed: Real, unresolved: Real, doubtful: Real) -> Flag:
    """A short probe may read noise as one. Where f lacks the digits, the slopes must show a smooth minimum."""
    by_slopes = (abs(probe.rise) <= unresolved) & is_level(probe) & (probe.fall > 2 * allowed)
    is_credible = (-probe.rise <= 2 * probe.fall) | (-probe.rise > doubtful)
    return by_slopes | (is_credible & (-probe.rise > larger(allowed / 2, unresolved)))


# The relative errors in a probe's bend, whose size is not 0. The first falls as the probe grows, and the second rises.


def rounding_error(size: Real, of_x: Real, of_f: Real, shares: Shares) -> Real:
    """`of_x` is the sum of |x y|, for the rounding of x. `of_f` is the size of f's terms, for that of the gradient."""
    return shares.eps * (of_x / size + sqrt(of_f / size) + 1)


def truncation_error(probe: Probed, size: Real, f_range: Real, doubtful: Real) -> Real:
    """From f being no parabola: as the probe shows it if f is a cubic, and as is likely if f spans this range."""
    misfit = 6 * (abs(probe.rise + probe.fall - probe.bend / 2) - doubtful)
    return larger(misfit / size, sqrt(size / larger(f_range, size)))


# Along the ray through x. `change` is the gradient norm there over that at x.


def is_regular_near_zero(change: Real, shares: Shares) -> Flag:
    """At x times eps^2, f must be either the quadratic that it is at x, or have no quadratic part at all."""
    eps = shares.eps
    return (change <= eps * eps * eps) | ((change >= LEVEL * eps * eps) & (change <= eps))


def is_fading(change: Real, factor: Real) -> Flag:
    """Whether the gradient falls fast enough, as x grows by the factor, for f to have a limit."""
    return change * factor * sqrt(factor) <= 1
