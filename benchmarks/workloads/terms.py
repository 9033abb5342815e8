"""The terms that objectives are summed from. Each returns its value and its gradient, on NumPy or CuPy."""

from collections.abc import Callable

from array_api_compat import array_namespace

from cbbgpu._types import Array

from .operators import as_image, differences, differences_adjoint

Term = Callable[[Array], tuple[float, Array]]


def half_square(residual: Array) -> tuple[float, Array]:
    return float((residual * residual).sum()) / 2, residual


def poisson_deviance(expected: Array, counts: Array) -> tuple[float, Array]:
    """Half the deviance: the negative log-likelihood less a constant that would drown its changes in rounding."""
    xp = array_namespace(expected)
    ratio = counts / expected
    return float((expected - counts + counts * xp.log(xp.where(counts > 0, ratio, 1.0))).sum()), 1 - ratio


def roughness(weight: float) -> Term:
    """Tikhonov's penalty: half the squared slope, summed over an image."""

    def term(image: Array) -> tuple[float, Array]:
        gradient = weight * differences_adjoint(*differences(image))
        return float((image * gradient).sum()) / 2, gradient

    return term


def smooth_near(level: float, weight: float, roughness_weight: float) -> Term:
    """A pull towards a level, which settles whatever the data leave free, with Tikhonov's penalty."""
    smooth = roughness(roughness_weight)

    def term(image: Array) -> tuple[float, Array]:
        distance, departure = half_square(image - level)
        cost, gradient = smooth(image)
        return weight * distance + cost, weight * departure + gradient

    return term


def slope_power(weight: float, power: float, smoothing: float = 0.0) -> Term:
    """The sum over an image of (slope² + smoothing²)^(power / 2) / power."""

    def term(image: Array) -> tuple[float, Array]:
        down, across = differences(image)
        squared = down * down + across * across + smoothing**2
        stiffness = weight * squared ** (power / 2 - 1)
        return float((stiffness * squared).sum()) / power, differences_adjoint(stiffness * down, stiffness * across)

    return term


def total_variation(weight: float, smoothing: float = 0.01) -> Term:
    return slope_power(weight, 1, smoothing)


def add_penalty(penalty: Term, x: Array, misfit_gradient: Array, out: Array) -> float:
    """Writes the gradient of misfit and penalty together, and returns the penalty on the image that x holds."""
    cost, gradient = penalty(as_image(x))
    out[...] = misfit_gradient.ravel() + gradient.ravel()
    return cost
