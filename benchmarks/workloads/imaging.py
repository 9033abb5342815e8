"""Photographs restored from noisy, missing, blurred or phaseless measurements."""

import numpy as np

from cbbgpu._types import Array

from .data import DARK_SCENES, noisy, photograph, photon_counts
from .operators import as_image, blur, gaussian_transfer
from .terms import Term, add_penalty, half_square, poisson_deviance, roughness, total_variation
from .workload import Workload

SIDE = 128


def _masked_fill(x: Array, out: Array, known: Array, observed: Array, penalty: Term) -> float:
    misfit, residual = half_square(known * (as_image(x) - observed))
    return misfit + add_penalty(penalty, x, residual, out)


def denoise_tv(seed: int) -> Workload:
    """Removes 10% Gaussian noise under smoothed total variation."""
    observed = noisy(photograph(seed, SIDE), 0.1, seed)
    return Workload(_masked_fill, observed.flatten(), (1.0, observed, total_variation(0.1)))


def inpaint_tv(seed: int) -> Workload:
    """Fills in the 70% of pixels that are missing, under smoothed total variation."""
    known = np.random.default_rng(seed).random((SIDE, SIDE)) < 0.3
    observed = np.where(known, photograph(seed, SIDE), 0.5)
    return Workload(_masked_fill, observed.flatten(), (known, observed, total_variation(0.01)))


def _deblur_fill(x: Array, out: Array, transfer: Array, observed: Array, penalty: Term) -> float:
    misfit, residual = half_square(blur(as_image(x), transfer) - observed)
    return misfit + add_penalty(penalty, x, blur(residual, transfer), out)


def _deblur(truth: Array, seed: int, penalty: Term) -> Workload:
    transfer = gaussian_transfer(len(truth), 2.0)
    observed = noisy(blur(truth, transfer), 0.01, seed)
    return Workload(_deblur_fill, observed.flatten(), (transfer, observed, penalty))


def deblur_tikhonov(seed: int) -> Workload:
    """Undoes a Gaussian blur with 1% noise, under a quadratic penalty."""
    return _deblur(photograph(seed, SIDE), seed, roughness(2e-3))


def deblur_tv(seed: int) -> Workload:
    """Undoes a Gaussian blur with 1% noise, under smoothed total variation."""
    return _deblur(photograph(seed, SIDE), seed, total_variation(5e-4))


def deblur_nonnegative(seed: int, side: int = SIDE) -> Workload:
    """Undoes a Gaussian blur of a dark scene with 1% noise, under a quadratic penalty and x >= 0."""
    return _deblur(photograph(seed, side, DARK_SCENES), seed, roughness(2e-3)).within(0.0)


def deblur_poisson(seed: int) -> Workload:
    """Undoes a Gaussian blur of a dark scene from photon counts, under smoothed total variation and x >= 0."""
    peak = 200.0
    background = 2.0
    transfer = peak * gaussian_transfer(SIDE, 1.5)
    penalty = total_variation(0.5)
    counts = photon_counts(blur(photograph(seed, SIDE, DARK_SCENES), transfer) + background, seed)

    def fill(x: Array, out: Array) -> float:
        misfit, slope = poisson_deviance(blur(as_image(x), transfer) + background, counts)
        return misfit + add_penalty(penalty, x, blur(slope, transfer), out)

    return Workload(fill, counts.ravel() / peak).within(0.0)


def super_resolution(seed: int) -> Workload:
    """Doubles the resolution of an overexposed photograph, under smoothed total variation and 0 <= x <= 1."""
    truth = np.clip(1.5 * photograph(seed, SIDE) - 0.2, 0, 1)
    transfer = gaussian_transfer(SIDE, 1.0)
    penalty = total_variation(5e-4)
    observed = noisy(blur(truth, transfer)[::2, ::2], 0.01, seed)

    def fill(x: Array, out: Array) -> float:
        spread = np.zeros((SIDE, SIDE))
        misfit, spread[::2, ::2] = half_square(blur(as_image(x), transfer)[::2, ::2] - observed)
        return misfit + add_penalty(penalty, x, blur(spread, transfer), out)

    return Workload(fill, np.kron(observed, np.ones((2, 2))).ravel()).within(0.0, 1.0)


def phase_retrieval(seed: int) -> Workload:
    """Recovers a photograph from the intensities of two coded diffraction patterns."""
    side = 96
    rng = np.random.default_rng(seed)
    masks = rng.choice([1, 1j, -1, -1j], (2, side, side))

    def diffract(image: Array) -> Array:
        return np.fft.fft2(masks * image, norm="ortho")

    observed = noisy(np.abs(diffract(photograph(seed, side))) ** 2, 0.01, seed)

    def fill(x: Array, out: Array) -> float:
        field = diffract(as_image(x))
        misfit, residual = half_square(field.real**2 + field.imag**2 - observed)
        out[...] = 2 * (masks.conj() * np.fft.ifft2(residual * field, norm="ortho")).real.sum(axis=0).ravel()
        return misfit

    return Workload(fill, rng.random(side**2))
