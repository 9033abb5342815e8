"""Curve fits in the units that their fields use. Each model computes in the dtype of its x."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from cbbgpu._types import Array

from .workloads import diffusion, diffusion_model, least_squares

Curves = tuple[Array, list[Array]]  # a row of values for each row of x, and their derivatives by each variable


class Fits(NamedTuple):
    model: Callable[[Array], Curves]
    x0: Array
    data: Array
    bounds: tuple[Array, Array] | None = None

    def objective(self, x: Array, data: Array) -> tuple[Array, Array]:
        values, derivatives = self.model(x)
        return least_squares(np, values - data, derivatives)


class _Variable(NamedTuple):
    low: float  # the truth is drawn from low to high
    high: float
    start: float


def _drawn(
    model: Callable[[Array], Curves], variables: Sequence[_Variable], noise: float, rows: int, seed: int
) -> Fits:
    random = np.random.default_rng(seed)
    low, high, start = np.array(variables, float).T
    clean = model(random.uniform(low, high, (rows, len(variables))))[0]
    return Fits(model, np.tile(start, (rows, 1)), random.normal(clean, noise))


def _columns(x: Array) -> Array:
    return x.T[..., None]


def _gaussian(low: float, high: float, x: Array) -> Curves:
    height, centre, width = _columns(x)
    distance = (np.linspace(low, high, 41, dtype=x.dtype) - centre) / width
    bell = np.exp(-(distance**2) / 2)
    slope = height / width * bell * distance
    return height * bell, [bell, slope, slope * distance]


def _lorentzian(axis: Array, x: Array) -> Curves:
    height, centre, width = _columns(x)
    distance = (axis - centre) / width
    bell = 1 / (1 + distance**2)
    slope = 2 * height / width * bell**2 * distance
    return height * bell, [bell, slope, slope * distance]


def tensor(rows: int, seed: int) -> Fits:
    """A signal near 1,000 and a diffusion tensor in mm²/s, whose off-diagonal elements start at 0."""
    directions = np.random.default_rng(0).standard_normal((3, 30))
    u, v, w = directions / np.linalg.norm(directions, axis=0)
    b_values = np.r_[0, 0, np.full(28, 1000.0)]  # s/mm²
    weights = b_values * np.array([u * u, v * v, w * w, 2 * u * v, 2 * u * w, 2 * v * w])

    def model(x: Array) -> Curves:
        design = weights.astype(x.dtype)
        decay = np.exp(-x[:, 1:] @ design)
        values = x[:, :1] * decay
        return values, [decay, *(-each * values for each in design)]

    diagonal = [_Variable(5e-4, 1.7e-3, 1e-3)] * 3
    off_diagonal = [_Variable(-2e-4, 2e-4, 0)] * 3
    return _drawn(model, [_Variable(700, 1300, 1000), *diagonal, *off_diagonal], 20, rows, seed)


def raman(rows: int, seed: int) -> Fits:
    """Two overlapping Lorentzian lines near 1,585 per cm, of half-width 10."""

    def model(x: Array) -> Curves:
        axis = np.linspace(1520, 1660, 71, dtype=x.dtype)
        first, by_first = _lorentzian(axis, x[:, :3])
        second, by_second = _lorentzian(axis, x[:, 3:])
        return first + second, by_first + by_second

    width = _Variable(8, 12, 10)
    strong = _Variable(700, 1300, 1000), _Variable(1572, 1580, 1576), width
    weak = _Variable(300, 700, 500), _Variable(1596, 1604, 1600), width
    return _drawn(model, [*strong, *weak], 10, rows, seed)


def overlapping_peaks(rows: int, seed: int) -> Fits:
    """Two Gaussians near 520, which are about one width apart."""

    def model(x: Array) -> Curves:
        first, by_first = _gaussian(510, 530, x[:, :3])
        second, by_second = _gaussian(510, 530, x[:, 3:])
        return first + second, by_first + by_second

    height, width = _Variable(500, 1300, 1000), _Variable(1.5, 2.5, 2)
    variables = height, _Variable(518, 519.5, 518.5), width, height, _Variable(520.5, 522, 521.5), width
    return _drawn(model, variables, 10, rows, seed)


def peak(rows: int, seed: int) -> Fits:
    """A Gaussian at 520, of width 2 and height 1,000."""
    variables = _Variable(700, 1300, 1000), _Variable(519, 521, 520), _Variable(1.5, 2.5, 2)
    return _drawn(partial(_gaussian, 510, 530), variables, 10, rows, seed)


def inversion_recovery(rows: int, seed: int) -> Fits:
    """A - B exp(-t / T), with t in ms."""

    def model(x: Array) -> Curves:
        level, depth, lifetime = _columns(x)
        elapsed = np.geomspace(50, 5000, 10, dtype=x.dtype) / lifetime
        decay = np.exp(-elapsed)
        return level - depth * decay, [np.ones_like(decay), -decay, -depth / lifetime * elapsed * decay]

    variables = _Variable(700, 1300, 1000), _Variable(1400, 2400, 2000), _Variable(400, 2000, 1000)
    return _drawn(model, variables, 15, rows, seed)


def decay(rows: int, seed: int) -> Fits:
    """A exp(-b D), with A near 1,000 and D near 0.001 mm²/s."""

    def model(x: Array) -> Curves:
        signal, rate = _columns(x)
        b_values = np.linspace(0, 2000, 9, dtype=x.dtype)
        share = np.exp(-b_values * rate)
        return signal * share, [share, -b_values * signal * share]

    return _drawn(model, [_Variable(500, 1500, 1000), _Variable(5e-4, 2.5e-3, 1e-3)], 15, rows, seed)


def perfusion(rows: int, seed: int) -> Fits:
    """The diffusion batch with its bounds, a signal near 1,000 and rates in mm²/s."""
    rate_unit = 1e-3
    batch = diffusion(rows, seed, units=(1e3, 1, rate_unit, rate_unit))
    return Fits(partial(diffusion_model, np, rate_unit=rate_unit), batch.x0, batch.args[0], batch.bounds)


def emission_line(rows: int, seed: int) -> Fits:
    """A Gaussian of height 2e-15 at 6563.3 Å."""
    variables = _Variable(1e-15, 3e-15, 2e-15), _Variable(6562.3, 6564.3, 6563.3), _Variable(1.5, 2.5, 2)
    return _drawn(partial(_gaussian, 6553, 6573), variables, 5e-17, rows, seed)


def power_law(rows: int, seed: int) -> Fits:
    """A E^-k, with A near 1e12."""

    def model(x: Array) -> Curves:
        factor, index = _columns(x)
        energy = np.geomspace(1, 30, 20, dtype=x.dtype)
        shape = energy**-index
        return factor * shape, [shape, -factor * np.log(energy) * shape]

    return _drawn(model, [_Variable(5e11, 2e12, 1e12), _Variable(0.8, 2.2, 1.5)], 1e10, rows, seed)


_BOTH = ("float64", "float32")
# Each with its dtypes. The last two would take squares of their gradients out of float32's range.
FITS: dict[str, tuple[Callable[[int, int], Fits], tuple[str, ...]]] = {
    "tensor": (tensor, _BOTH),
    "raman": (raman, _BOTH),
    "peak": (peak, _BOTH),
    "inversion-recovery": (inversion_recovery, _BOTH),
    "decay": (decay, _BOTH),
    "perfusion": (perfusion, _BOTH),
    "emission-line": (emission_line, ("float64",)),
    "power-law": (power_law, ("float64",)),
}
