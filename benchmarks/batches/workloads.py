"""Seven batches. Each objective is written for NumPy or JAX, and each seed gives new data of the same kind."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cbbgpu._types import Array


class Batch(NamedTuple):
    fun: Callable[..., tuple[Array, Array]]  # fun(xp, x, *args)
    x0: Array
    args: tuple[Array, ...]
    gtol: float
    bounds: tuple[Array, Array] | None = None


_B_VALUES = np.array([0, 10, 20, 40, 70, 100, 150, 200, 400, 600, 800, 1000.0])  # s / mm^2


def least_squares(xp: Any, residual: Array, derivatives: list[Array]) -> tuple[Array, Array]:
    g = xp.stack([xp.einsum("ij,ij->i", residual, each) for each in derivatives], axis=1)
    return xp.einsum("ij,ij->i", residual, residual) / 2, g


def diffusion_model(xp: Any, x: Array, rate_unit: float) -> tuple[Array, list[Array]]:
    signal, share, fast, slow = (x[:, [k]] for k in range(4))
    b = xp.asarray(_B_VALUES / 1000 / rate_unit, x.dtype)
    quick = xp.exp(-b * fast)
    steady = xp.exp(-b * slow)
    mix = steady + share * (quick - steady)
    scaled = -b * signal
    return signal * mix, [mix, signal * (quick - steady), scaled * share * quick, scaled * (1 - share) * steady]


def diffusion(rows: int, seed: int, units: Array = (1, 1, 1, 1)) -> Batch:
    """Diffusion MRI: a signal, a perfused fraction and two rates for each voxel. `units` multiply the four."""
    random = np.random.default_rng(seed)
    units = np.array(units, float)
    model = partial(diffusion_model, rate_unit=units[3])

    def fun(xp: Any, x: Array, data: Array) -> tuple[Array, Array]:
        values, derivatives = model(xp, x)
        return least_squares(xp, values - data, derivatives)

    clean = model(np, units * random.uniform([0.7, 0.1, 10, 0.5], [1.3, 0.35, 50, 2], (rows, 4)))[0]
    data = clean + 0.01 * units[0] * random.standard_normal(clean.shape)
    bounds = units * [0, 0, 5, 0.05], units * [3, 0.7, 100, 4]
    return Batch(fun, np.tile(units * [1, 0.2, 20, 1], (rows, 1)), (data,), 1e-6, bounds)


def spots(rows: int, seed: int) -> Batch:
    """A Gaussian on 7 by 7 pixels: its height, centre, width and background."""
    random = np.random.default_rng(seed)
    v, u = np.mgrid[-3:4, -3:4].reshape(2, -1).astype(float)

    def model(xp: Any, x: Array) -> tuple[Array, list[Array]]:
        height, column, line, width, background = (x[:, [k]] for k in range(5))
        du = (u - column) / width
        dv = (v - line) / width
        squared = du * du + dv * dv
        bell = xp.exp(-squared / 2)
        slope = height / width * bell
        return height * bell + background, [bell, slope * du, slope * dv, slope * squared, xp.ones_like(bell)]

    def fun(xp: Any, x: Array, data: Array) -> tuple[Array, Array]:
        values, derivatives = model(xp, x)
        return least_squares(xp, values - data, derivatives)

    data = (
        random.poisson(100 * model(np, random.uniform([2, -1, -1, 0.9, 0.1], [20, 1, 1, 1.6, 1], (rows, 5)))[0]) / 100
    )
    x0 = np.c_[np.ptp(data, axis=1), np.zeros((rows, 2)), np.full(rows, 1.2), data.min(axis=1)]
    return Batch(fun, x0, (data,), 1e-5, (np.array([0, -3, -3, 0.3, 0]), np.array([np.inf, 3, 3, 5, np.inf])))


def decays(rows: int, seed: int) -> Batch:
    """An exponential and an offset through 16 samples, with no bounds."""
    random = np.random.default_rng(seed)
    times = np.linspace(0, 4, 16)

    def fun(xp: Any, x: Array, data: Array) -> tuple[Array, Array]:
        decay = xp.exp(-x[:, [1]] * times)
        derivatives = [decay, -x[:, [0]] * times * decay, xp.ones_like(decay)]
        return least_squares(xp, x[:, [0]] * decay + x[:, [2]] - data, derivatives)

    height, rate, offset = (random.uniform(low, high, (rows, 1)) for low, high in ((1, 5), (0.5, 3), (0, 1)))
    data = height * np.exp(-rate * times) + offset + 0.03 * random.standard_normal((rows, 16))
    return Batch(fun, np.ones((rows, 3)), (data,), 1e-6)


def starts(rows: int, seed: int) -> Batch:
    """The mean of a Gaussian process in a six-dimensional cube, from many starts."""
    random = np.random.default_rng(seed)
    points = random.random((60, 6))
    weights = random.standard_normal(60)

    def fun(xp: Any, x: Array) -> tuple[Array, Array]:
        offsets = (x[:, None, :] - points) / 0.4
        terms = weights * xp.exp(-xp.einsum("ijk,ijk->ij", offsets, offsets) / 2)
        return terms.sum(axis=1), -xp.einsum("ij,ijk->ik", terms, offsets) / 0.4

    return Batch(fun, random.random((rows, 6)), (), 1e-5, (np.zeros(6), np.ones(6)))


def logistic(rows: int, seed: int) -> Batch:
    """Ridge logistic regressions on one design of unequal columns, each with labels of its own."""
    random = np.random.default_rng(seed)
    design = (random.standard_normal((200, 20)) + 0.5 * random.standard_normal((200, 1))) * np.geomspace(0.3, 3, 20)
    signs = np.sign(0.4 * random.standard_normal((rows, 20)) @ design.T + random.logistic(size=(rows, 200)))

    def fun(xp: Any, x: Array, signs: Array) -> tuple[Array, Array]:
        margins = signs * (x @ design.T)
        decay = xp.exp(-abs(margins))
        f = (xp.log1p(decay) + xp.maximum(-margins, 0)).sum(axis=1) + (x * x).sum(axis=1) / 2
        return f, x - (signs * xp.where(margins > 0, decay, 1) / (1 + decay)) @ design

    return Batch(fun, np.zeros((rows, 20)), (signs,), 1e-5)


def clusters(rows: int, seed: int) -> Batch:
    """Nineteen Lennard-Jones atoms, from a shaken lattice."""
    lattice = np.mgrid[-1:2, -1:2, -1:2].reshape(3, -1).T
    x0 = 1.1 * lattice[np.abs(lattice).sum(axis=1) < 3] + np.random.default_rng(seed).uniform(
        -0.15, 0.15, (rows, 19, 3)
    )
    same = np.eye(19)

    def fun(xp: Any, x: Array) -> tuple[Array, Array]:
        atoms = x.reshape(-1, 19, 3)
        squares = (atoms * atoms).sum(axis=2)
        inverse = (1 - same) / (squares[:, :, None] + squares[:, None] - 2 * atoms @ atoms.swapaxes(1, 2) + same)
        sixth = inverse * inverse * inverse
        pull = 24 * inverse * sixth * (1 - 2 * sixth)
        g = pull.sum(axis=2)[..., None] * atoms - pull @ atoms
        return 2 * (sixth * (sixth - 1)).sum(axis=(1, 2)), g.reshape(x.shape)

    return Batch(fun, x0.reshape(rows, 57), (), 1e-4)


def images(rows: int, seed: int) -> Batch:
    """Tiles of 48 by 48 pixels of a noisy photograph, each denoised by smoothed total variation."""
    from skimage import data

    random = np.random.default_rng(seed)
    photograph = data.camera() / 255
    tiles = np.stack([photograph[i : i + 48, j : j + 48] for i, j in random.integers(0, 464, (rows, 2))])
    noisy = (tiles + 0.1 * random.standard_normal(tiles.shape)).reshape(rows, -1)

    def fun(xp: Any, x: Array, noisy: Array) -> tuple[Array, Array]:
        u = x.reshape(-1, 48, 48)
        misfit = x - noisy
        down = xp.roll(u, -1, 1) - u
        across = xp.roll(u, -1, 2) - u
        length = xp.sqrt(down * down + across * across + 4e-4)
        down = down / length
        across = across / length
        g = xp.roll(down, 1, 1) - down + xp.roll(across, 1, 2) - across
        return (misfit * misfit).sum(axis=1) / 2 + 0.1 * length.sum(axis=(1, 2)), misfit + 0.1 * g.reshape(x.shape)

    return Batch(fun, noisy, (noisy,), 1e-5)


# Each with its number of rows.
WORKLOADS: dict[str, tuple[Callable[[int, int], Batch], int]] = {
    "diffusion": (diffusion, 20_000),
    "spots": (spots, 10_000),
    "decays": (decays, 10_000),
    "starts": (starts, 256),
    "logistic": (logistic, 1000),
    "clusters": (clusters, 512),
    "images": (images, 64),
}


def is_solved(batch: Batch, x: Array) -> Array:
    """The judge: each row's projected gradient, evaluated afresh."""
    g = batch.fun(np, x, *batch.args)[1]
    if batch.bounds is not None:
        g = np.clip(-g, batch.bounds[0] - x, batch.bounds[1] - x)
    return np.abs(g).max(axis=1) <= batch.gtol * (1 + 1e-6)
