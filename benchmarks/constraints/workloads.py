"""Ten large problems with constraints. Seed 0 was used for tuning; the others draw other data.

With `feasible=False`, a limit is moved to where no point can meet it.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.ndimage
import scipy.sparse
import scipy.spatial

from cbbgpu._types import Array

from ..workloads import data, operators, terms
from .problem import Problem, Rows, from_gradients, linear


def cantilever(seed: int, feasible: bool = True) -> Problem:
    """The stiffest design for its volume by SIMP, with one edge clamped and a load on the other."""
    random = np.random.default_rng(seed)
    rows = 26
    columns = 70 + seed % 8
    nodes = np.arange((columns + 1) * (rows + 1)).reshape(columns + 1, rows + 1)
    corners = np.stack([nodes[:-1, :-1], nodes[1:, :-1], nodes[1:, 1:], nodes[:-1, 1:]], axis=-1).reshape(-1, 4)
    freedoms = (2 * corners[:, :, None] + np.arange(2)).reshape(-1, 8)
    element = _plane_stress_element()
    first, second = np.broadcast_arrays(freedoms[:, :, None], freedoms[:, None, :])
    below = first >= second
    in_band = ((first - second) * 2 * nodes.size + second)[below]
    clamped = 2 * (rows + 1)
    load = np.zeros(2 * nodes.size)
    load[2 * nodes[-1, random.integers(rows)] + 1] = 1

    def smoothed(values: Array) -> Array:
        return scipy.ndimage.gaussian_filter(values.reshape(columns, rows), 0.8).ravel()

    def compliance(x: Array) -> tuple[float, Array]:
        density = smoothed(x)
        stiffness = 1e-3 + density**3
        band = np.bincount(in_band, (stiffness[:, None, None] * element)[below], (clamped + 4) * load.size)
        moved = np.zeros_like(load)
        moved[clamped:] = scipy.linalg.solveh_banded(
            band.reshape(-1, load.size)[:, clamped:], load[clamped:], lower=True
        )
        energies = ((moved[freedoms] @ element) * moved[freedoms]).sum(axis=1)
        return float(load @ moved), -smoothed(3 * density**2 * energies)

    size = rows * columns
    volume = random.uniform(0.3, 0.5)
    mean = linear(np.full((1, size), 1 / size), upper=volume if feasible else 0.005)
    return Problem(compliance, np.full(size, volume), [mean], (0.01, 1.0), is_convex=False)


def _plane_stress_element() -> Array:
    """The stiffness of a square with Poisson's ratio 0.3, by Gauss's rule."""
    material = np.array([[1, 0.3, 0], [0.3, 1, 0], [0, 0, 0.35]]) / 0.91
    signs = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    stiffness = np.zeros((8, 8))
    for point in signs / np.sqrt(3):
        along, up = (signs * (1 + signs * point)[:, ::-1] / 2).T
        strain = np.zeros((3, 8))
        strain[0, ::2] = strain[2, 1::2] = along
        strain[1, 1::2] = strain[2, ::2] = up
        stiffness += strain.T @ material @ strain / 4
    return stiffness


def svm_dual(seed: int, feasible: bool = True) -> Problem:
    """Even digits against odd ones, with a Gaussian kernel and an intercept."""
    features, digits = data.table("digits", seed, 1500)
    labels = 1.0 - 2 * (digits % 2)
    kernel = np.outer(labels, labels) * np.exp(-scipy.spatial.distance.cdist(features, features, "sqeuclidean") / 2500)

    def dual(x: Array) -> tuple[float, Array]:
        product = kernel @ x
        return x @ product / 2 - x.sum(), product - 1

    balance = 0.0 if feasible else 20.0
    return Problem(dual, np.zeros(1500), [linear(labels[None] / 1500, balance, balance)], (0.0, 10.0))


def portfolio(seed: int, feasible: bool = True) -> Problem:
    """Risk against return under a factor model, fully invested, with a cap on each of ten sectors."""
    random = np.random.default_rng(seed)
    size = 5000
    loadings = random.normal(0, 0.05, (20, size)) + 0.15 * (np.arange(20) == 0)[:, None]
    own_risk = random.uniform(0.02, 0.2, size)
    sectors = random.integers(10, size=size)
    returns = random.normal(0.05, 0.01, size) + 0.002 * sectors

    def loss(x: Array) -> tuple[float, Array]:
        risk = 10 * ((loadings @ x) @ loadings + own_risk * x)
        return x @ (risk / 2 - returns), risk - returns

    caps = linear(1.0 * (sectors == np.arange(10)[:, None]), upper=0.13 if feasible else 0.09)
    return Problem(loss, np.full(size, 1 / size), [linear(np.ones((1, size)), 1, 1), caps], (0.0, 0.02))


def maximum_entropy(seed: int, feasible: bool = True) -> Problem:
    """A density on a grid with twelve given moments, whose rows are nearly parallel."""
    random = np.random.default_rng(seed)
    t = np.linspace(-1, 1, 20_000)
    truth = 0.1 + sum(np.exp(-(((t - centre) / 0.2) ** 2)) for centre in random.uniform(-0.8, 0.8, 3))
    powers = t ** np.arange(12)[:, None] / t.size
    moments = powers @ (truth / np.mean(truth))
    moments[2] = moments[2] if feasible else 1.2

    def negentropy(p: Array) -> tuple[float, Array]:
        logarithm = np.log(p)
        return p @ logarithm / p.size, (logarithm + 1) / p.size

    return Problem(negentropy, np.ones(t.size), [linear(powers, moments, moments)], (1e-9, np.inf))


def condensate(seed: int, feasible: bool = True) -> Problem:
    """The Gross-Pitaevskii ground state in a lattice, with unit norm."""
    random = np.random.default_rng(seed)
    axis, spacing = np.linspace(-8, 8, 128, retstep=True)
    u, v = np.meshgrid(axis, random.uniform(1, 1.5) * axis)
    potential = ((u * u + v * v) / 2 + random.uniform(2, 8) * (np.sin(u) ** 2 + np.sin(v) ** 2)).ravel()
    kinetic = terms.roughness(1 / spacing**2)
    area = spacing**2

    def energy(x: Array) -> tuple[float, Array]:
        value, g = kinetic(operators.as_image(x))
        return area * (value + (potential + 100 * x * x) @ (x * x)), area * (
            g.ravel() + (2 * potential + 400 * x * x) * x
        )

    norm = from_gradients(lambda x: (area * x @ x, 2 * area * x), 1, 1)
    x0 = np.exp(-(u * u + v * v) / 8).ravel()
    bounds = (-np.inf, np.inf) if feasible else (0.0, 0.05)
    return Problem(energy, x0 / np.sqrt(area * x0 @ x0), [norm], bounds, is_convex=False)


def least_variation(seed: int, feasible: bool = True) -> Problem:
    """The image of least total variation that, once blurred, fits the data to within their noise."""
    transfer = operators.gaussian_transfer(96, 1.2)
    observed = data.noisy(operators.blur(data.photograph(seed, 96), transfer), 0.02, seed)
    variation = terms.total_variation(1.0)
    noise = 0.02**2 * observed.size

    def fun(x: Array) -> tuple[float, Array]:
        value, g = variation(operators.as_image(x))
        return value, g.ravel()

    def residual(x: Array) -> Array:
        return operators.blur(operators.as_image(x), transfer) - observed

    def gradient(x: Array) -> Array:
        return 2 / noise * operators.blur(residual(x), transfer).reshape(1, -1)

    misfit = Rows(lambda x: np.array([(residual(x) ** 2).sum() / noise]), lambda x, v: v @ gradient(x), gradient)
    return Problem(fun, observed.ravel().clip(0, 1), [misfit._replace(upper=1.0 if feasible else 0.1)], (0.0, 1.0))


def dose_plan(seed: int, feasible: bool = True) -> Problem:
    """Beamlet weights for an even dose in a tumour, with a limit on the dose's 4-norm in each of three organs."""
    random = np.random.default_rng(seed)
    side = 64
    dose = operators.parallel_beam(side, 22)[1] / 22
    beams = dose.T.tocsr()
    u, v = np.meshgrid(*[np.linspace(-1, 1, side)] * 2)
    tumour = (u * u + v * v < 0.12).ravel()
    angles = random.uniform(0, 1, 3) + 2 * np.arange(3)
    organs = np.array([((u - 0.55 * np.cos(a)) ** 2 + (v - 0.55 * np.sin(a)) ** 2 < 0.04).ravel() for a in angles])
    organs = organs / organs.sum(axis=1, keepdims=True)
    weights = np.where(tumour, 1.0, 0.01) / tumour.sum()

    def unevenness(x: Array) -> tuple[float, Array]:
        error = dose @ x - tumour
        return error @ (weights * error) / 2 + 1e-5 * x @ x / 2, beams @ (weights * error) + 1e-5 * x

    def means(x: Array) -> Array:
        return (organs @ (dose @ x) ** 4 + 1e-12) ** 0.25

    def vjp(x: Array, by: Array) -> Array:
        return beams @ ((by / means(x) ** 3) @ organs * (dose @ x) ** 3)

    limits = Rows(means, vjp, lambda x: np.array([vjp(x, unit) for unit in np.eye(3)]), upper=0.2)
    return Problem(unevenness, np.full(dose.shape[1], 0.5), [limits], (0.0 if feasible else 0.3, np.inf))


def transport(seed: int, feasible: bool = True) -> Problem:
    """Between two clouds of 100 points, with a quadratic regulariser. One of the 200 sums follows from the others."""
    random = np.random.default_rng(seed)
    cost = scipy.spatial.distance.cdist(*random.random((2, 100, 2)), "sqeuclidean").ravel()
    masses = random.uniform(0.5, 1.5, (2, 100))
    masses *= np.array([[1], [1 if feasible else 1.1]]) / masses.mean(axis=1, keepdims=True)
    eye = scipy.sparse.eye_array(100)
    ones = np.ones((1, 100))
    sums = scipy.sparse.vstack([scipy.sparse.kron(eye, ones), scipy.sparse.kron(ones, eye)], format="csr")
    sums.eliminate_zeros()
    marginals = linear(sums, masses.ravel(), masses.ravel())
    return Problem(lambda x: (x @ (cost + 0.1 * x), cost + 0.2 * x), np.full(10_000, 0.01), [marginals], (0.0, np.inf))


def segmentation(seed: int, feasible: bool = True) -> Problem:
    """Six smooth maps of membership, which sum to 1 at each pixel."""
    image = data.noisy(data.photograph(seed, 45), 0.05, seed)
    misfit = ((image - np.linspace(0, 1, 6)[:, None, None]) ** 2).ravel()
    variation = terms.total_variation(0.02, 0.1)

    def energy(x: Array) -> tuple[float, Array]:
        values, gradients = zip(*map(variation, x.reshape(6, 45, 45)), strict=True)
        return misfit @ x + sum(values), misfit + np.ravel(gradients)

    sums = scipy.sparse.hstack([scipy.sparse.eye_array(image.size)] * 6, format="csr")
    return Problem(energy, np.full(misfit.size, 1 / 6), [linear(sums, 1, 1)], (0.0, 1.0 if feasible else 0.15))


def discs(seed: int, feasible: bool = True) -> Problem:
    """1,024 discs, each as near as it can be to its own place, with no overlap between neighbours."""
    random = np.random.default_rng(seed)
    grid = np.mgrid[:32, :32].reshape(2, -1).T.astype(float)
    places = (grid + random.normal(0, 0.15, grid.shape)).ravel()
    pairs = scipy.spatial.KDTree(grid).query_pairs(2.01, output_type="ndarray")
    diameter = 0.9
    count = len(pairs)
    indices = (2 * pairs[:, :, None] + np.arange(2)).ravel()

    def apart(x: Array) -> Array:
        return -np.diff(x[indices].reshape(count, 2, 2), axis=1)

    def slopes(x: Array) -> Array:
        return 2 * apart(x) * np.array([[1], [-1]])

    distances = Rows(
        lambda x: (apart(x) ** 2).sum(axis=(1, 2)),
        lambda x, v: np.bincount(indices, (v[:, None, None] * slopes(x)).ravel(), x.size),
        lambda x: scipy.sparse.csr_array((slopes(x).ravel(), indices, 4 * np.arange(count + 1)), (count, x.size)),
        lower=diameter**2 if feasible else 4.0,
    )
    bounds = (-np.inf, np.inf) if feasible else (grid.ravel() - 1, grid.ravel() + 1)
    return Problem(lambda x: terms.half_square(x - places), places, [distances], bounds, is_convex=False)


WORKLOADS: dict[str, Callable[..., Problem]] = {
    each.__name__.replace("_", "-"): each
    for each in (
        *(cantilever, svm_dual, portfolio, maximum_entropy, condensate),
        *(least_variation, dose_plan, transport, segmentation, discs),
    )
}
