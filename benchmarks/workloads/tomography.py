"""Slices reconstructed from parallel-beam projections."""

import numpy as np

from cbbgpu._types import Array

from .data import noisy, photograph, photon_counts
from .operators import parallel_beam
from .terms import Term, add_penalty, half_square, poisson_deviance, roughness, total_variation
from .workload import Workload

SIDE = 96
ANGLES = 30


def _specimen(seed: int, side: int) -> Array:
    """A disc cut from a photograph, flat. The air around it makes x >= 0 bind."""
    axis = np.linspace(-1, 1, side)
    return (photograph(seed, side) * (np.hypot(axis[:, None], axis) < 0.95)).ravel()


def _ct_fill(x: Array, out: Array, projector: Array, backprojector: Array, sinogram: Array, penalty: Term) -> float:
    misfit, residual = half_square(projector @ x - sinogram)
    return misfit + add_penalty(penalty, x, backprojector @ residual, out)


def ct(seed: int, side: int = SIDE) -> Workload:
    """Sparse-view CT with 1% noise, by least squares under smoothed total variation."""
    projector, backprojector = parallel_beam(side, ANGLES)
    clean = projector @ _specimen(seed, side)
    sinogram = noisy(clean, 0.01 * clean.mean(), seed)
    # The misfit's curvature grows with the length of a ray, so the penalty must too.
    penalty = total_variation(0.005 * side)
    return Workload(_ct_fill, np.zeros(side**2), (projector, backprojector, sinogram, penalty))


def ct_nonnegative(seed: int) -> Workload:
    """The same scan with x >= 0."""
    return ct(seed).within(0.0)


def emission(seed: int) -> Workload:
    """Emission tomography: a Poisson likelihood over a background of scatter, a quadratic penalty and x >= 0."""
    background = 5.0
    penalty = roughness(0.05)
    projector, backprojector = parallel_beam(SIDE, ANGLES)
    counts = photon_counts(projector @ (10 * _specimen(seed, SIDE)) + background, seed)

    def fill(x: Array, out: Array) -> float:
        misfit, slope = poisson_deviance(projector @ x + background, counts)
        return misfit + add_penalty(penalty, x, backprojector @ slope, out)

    return Workload(fill, np.full(SIDE**2, counts.sum() / projector.sum())).within(0.0)
