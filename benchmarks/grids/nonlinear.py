"""Workloads with bounds, with a dense Hessian, or with an f that is no quadratic. Each takes a side and a seed."""

import numpy as np
import scipy.ndimage

from cbbgpu._types import Array

from ..workloads.data import DARK_SCENES, noisy, photograph, photon_counts
from ..workloads.operators import blur, gaussian_transfer, parallel_beam
from ..workloads.terms import half_square, poisson_deviance, roughness, total_variation
from .field import Field, centres, landscape
from .linear import membrane

_ANGLES = 30
_NON_NEGATIVE = 0.0, np.inf


def _specimen(side: int, seed: int) -> Array:
    down, across = centres(side, side)
    return photograph(seed, side) * (np.hypot(down - 0.5, across - 0.5) < 0.45)


def obstacle(side: int, seed: int) -> Field:
    """A membrane that its load presses on to an uneven floor."""
    floor = 0.015 + 0.005 * landscape(seed, side, side)
    return membrane(side, seed)._replace(bounds=(-np.inf, np.maximum(floor, 1e-3)), hessian=None)


def minimal_surface(side: int, seed: int) -> Field:
    """A soap film on a bent frame, from a flat start."""
    frame = 0.1 * landscape(seed, side + 2, side + 2, features=4)
    area = total_variation(1 / side, smoothing=1 / side)

    def fun(x: Array) -> tuple[float, Array]:
        surface = frame.copy()
        surface[1:-1, 1:-1] = x
        f, g = area(surface)
        return f, g[1:-1, 1:-1]

    return Field(fun, np.zeros((side, side)))


def registration(side: int, seed: int) -> Field:
    """The smooth displacement that maps one pattern on to another. The first axis holds its two components."""
    rng = np.random.default_rng(seed)
    waves = rng.normal(0, 12, (4, 2))
    phases = rng.uniform(0, 2 * np.pi, (4, 1, 1))
    places = np.array(centres(side, side))
    smooth = roughness(0.3 * side**2)

    def pattern(displacement: Array) -> tuple[Array, Array]:
        angles = np.einsum("wa,aij->wij", waves, places + displacement) + phases
        return np.sin(angles).sum(axis=0), np.einsum("wa,wij->aij", waves, np.cos(angles))

    target = pattern(0.01 * np.array([landscape(seed + axis, side, side, features=4) for axis in (0, 1)]))[0]

    def fun(x: Array) -> tuple[float, Array]:
        moved, slopes = pattern(x)
        misfit, residual = half_square(moved - target)
        costs, pulls = zip(*map(smooth, x), strict=True)
        return misfit + sum(costs), residual * slopes + pulls

    return Field(fun, np.zeros((2, side, side)))


def ct(side: int, seed: int) -> Field:
    """Sparse-view CT with 1% noise, under a quadratic penalty and x >= 0."""
    projector, backprojector = parallel_beam(side, _ANGLES)
    clean = projector @ _specimen(side, seed).ravel()
    sinogram = noisy(clean, 0.01 * clean.mean(), seed)
    smooth = roughness(2e-5 * side**3 / _ANGLES)

    def fun(x: Array) -> tuple[float, Array]:
        misfit, residual = half_square(projector @ x.ravel() - sinogram)
        cost, pull = smooth(x)
        return misfit + cost, (backprojector @ residual).reshape(x.shape) + pull

    return Field(fun, np.zeros((side, side)), _NON_NEGATIVE)


def emission(side: int, seed: int) -> Field:
    """Emission tomography: a Poisson likelihood over a background of scatter, a quadratic penalty and x >= 0."""
    projector, backprojector = parallel_beam(side, _ANGLES)
    background = 0.05 * side
    counts = photon_counts(projector @ (10 * _specimen(side, seed).ravel()) + background, seed)
    smooth = roughness(0.02 * (side / 64) ** 2)

    def fun(x: Array) -> tuple[float, Array]:
        misfit, slope = poisson_deviance(projector @ x.ravel() + background, counts)
        cost, pull = smooth(x)
        return misfit + cost, (backprojector @ slope).reshape(x.shape) + pull

    return Field(fun, np.full((side, side), counts.sum() / projector.sum()), _NON_NEGATIVE)


def deblurring(side: int, seed: int) -> Field:
    """A dark scene under a blur of a hundredth of its side, with a quadratic penalty and x >= 0."""
    transfer = gaussian_transfer(side, side / 100)
    observed = noisy(blur(photograph(seed, side, DARK_SCENES), transfer), 0.01, seed)
    smooth = roughness(1e-3 * (side / 256) ** 2)

    def fun(x: Array) -> tuple[float, Array]:
        misfit, residual = half_square(blur(x, transfer) - observed)
        cost, pull = smooth(x)
        return misfit + cost, blur(residual, transfer) + pull

    return Field(fun, np.maximum(observed, 0), _NON_NEGATIVE)


def inpainting(side: int, seed: int) -> Field:
    """Fills the holes that cover a third of a photograph, under smoothed total variation."""
    is_known = landscape(seed, side, side, features=16) < 0.4
    observed = np.where(is_known, scipy.ndimage.gaussian_filter(photograph(seed, side), side / 256), 0.5)
    penalty = total_variation(side / 2000, smoothing=2 / side)

    def fun(x: Array) -> tuple[float, Array]:
        misfit, residual = half_square(is_known * (x - observed))
        cost, pull = penalty(x)
        return misfit + cost, residual + pull

    return Field(fun, observed)


def reaction(side: int, seed: int) -> Field:
    """The Poisson-Boltzmann equation on a disc. Equal bounds hold the potential at 0 outside it."""
    down, across = centres(side, side)
    limit = np.where(np.hypot(down - 0.5, across - 0.5) < 0.48, np.inf, 0.0)
    charge = 200 * landscape(seed, side, side)
    smooth = roughness(side**2)

    def fun(x: Array) -> tuple[float, Array]:
        cost, pull = smooth(x)
        return cost + float((10 * (np.cosh(x) - 1) - charge * x).sum()), pull + 10 * np.sinh(x) - charge

    return Field(fun, np.zeros((side, side)), (-limit, limit))
