"""Energies of partial differential equations on the unit square, by finite differences."""

import numpy as np

from cbbgpu._types import Array

from .data import photograph
from .operators import as_image
from .terms import Term, roughness, slope_power, total_variation
from .workload import Workload

SIDE = 96
_SPACING = 1 / (SIDE + 1)


def _clamped_fill(x: Array, out: Array, energy: Term, force: Array) -> float:
    """The energy of a membrane that is held at zero on its edge, less the work of a force."""
    stored, gradient = energy(np.pad(as_image(x), 1))
    out[...] = gradient[1:-1, 1:-1].ravel() - force
    return stored - float((force * x).sum())


def allen_cahn(seed: int) -> Workload:
    """A double-well energy that separates a random mixture into two phases, in a field drawn from a photograph."""
    field = photograph(seed, SIDE)
    interface = roughness(2.0)
    field = 0.5 * (field - np.median(field)).ravel()

    def fill(x: Array, out: Array) -> float:
        cost, gradient = interface(as_image(x))
        well = x * x - 1
        out[...] = gradient.ravel() + well * x - field
        return cost + float(well @ well / 4 - field @ x)

    return Workload(fill, np.random.default_rng(seed).normal(0, 0.1, SIDE**2))


def p_laplacian(seed: int) -> Workload:
    """The p-Laplace equation for p = 3, with a photograph as its source."""
    force = _SPACING**2 * photograph(seed, SIDE).ravel()
    return Workload(_clamped_fill, np.zeros(SIDE**2), (slope_power(1 / _SPACING, 3), force))


def minimal_surface_obstacle(seed: int) -> Workload:
    """The surface of least area over an obstacle: a dome, embossed with a photograph."""
    arch = np.sin(np.pi * _SPACING * np.arange(1, SIDE + 1))
    obstacle = np.outer(arch, arch) * (0.3 + 0.1 * photograph(seed, SIDE)) - 0.1
    area = total_variation(_SPACING, smoothing=_SPACING)
    return Workload(_clamped_fill, np.zeros(SIDE**2), (area, 0.0)).within(obstacle.ravel())
