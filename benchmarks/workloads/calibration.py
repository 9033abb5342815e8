"""Photographs recovered together with something else: a blur, a decay, or a detector's response."""

import numpy as np
import scipy.fft

from cbbgpu._types import Array

from .data import DARK_SCENES, noisy, photograph
from .mixed import Block, MixedWorkload, Nest
from .operators import blur, gaussian_transfer
from .terms import half_square, roughness, smooth_near, total_variation


def blind_deconvolution(seed: int) -> MixedWorkload:
    """Recovers a dark scene and its 7 by 7 blur, both nonnegative, with the help of a sharp but noisy exposure."""
    side = 60
    width = 7
    area = 12.0  # of the kernel, in pixels, so that its peak is near 1
    sharp_weight = 0.1  # this exposure fixes the scale and the shift of the kernel
    kernel_weight = 0.1
    penalty = total_variation(1e-3, 0.05)
    rows, columns = np.indices((width, width)) - width // 2

    def transfer_of(kernel: Array) -> Array:
        padded = np.zeros((side, side))
        padded[rows, columns] = kernel / area
        return scipy.fft.rfft2(padded)

    angle = np.random.default_rng(seed).uniform(0, np.pi)
    along = rows * np.cos(angle) + columns * np.sin(angle)
    across = columns * np.cos(angle) - rows * np.sin(angle)
    streak = np.exp(-(along**2) / 8 - across**2 / 2)
    truth = photograph(seed, side, DARK_SCENES)
    blurred = noisy(blur(truth, transfer_of(area * streak / streak.sum())), 0.01, seed)
    sharp = noisy(truth, 0.03, seed + 1)

    def objective(image: Array, kernel: Array) -> tuple[float, Nest]:
        spectrum = scipy.fft.rfft2(image)
        transfer = transfer_of(kernel)
        misfit, residual = half_square(scipy.fft.irfft2(transfer * spectrum) - blurred)
        residual_spectrum = scipy.fft.rfft2(residual)
        sharp_misfit, sharp_residual = half_square(image - sharp)
        image_cost, by_image = penalty(image)
        by_image += scipy.fft.irfft2(transfer.conj() * residual_spectrum) + sharp_weight * sharp_residual
        by_kernel = scipy.fft.irfft2(spectrum.conj() * residual_spectrum)[rows, columns] / area + kernel_weight * kernel
        f = misfit + sharp_weight * sharp_misfit + image_cost + kernel_weight * half_square(kernel)[0]
        return f, {"image": by_image, "kernel": by_kernel}

    flat_kernel = np.full((width, width), area / width**2)
    return MixedWorkload(objective, {"image": Block(np.maximum(blurred, 0), 0.0), "kernel": Block(flat_kernel, 0.0)})


def parameter_maps(seed: int) -> MixedWorkload:
    """Recovers smooth maps of a signal and of its rate of decay from six noisy echoes, with no bounds."""
    side = 50
    times = np.linspace(0.1, 2, 6)[:, None, None]
    penalty = roughness(0.05)
    true_signal = 0.3 + photograph(seed, side)
    true_rate = 0.5 + 1.5 * photograph(seed + 1, side)
    echoes = noisy(true_signal * np.exp(-times * true_rate), 0.02, seed)

    def objective(signal: Array, rate: Array) -> tuple[float, Nest]:
        decay = np.exp(-times * rate)
        misfit, residual = half_square(signal * decay - echoes)
        signal_cost, by_signal = penalty(signal)
        by_signal += (residual * decay).sum(axis=0)
        rate_cost, by_rate = penalty(rate)
        by_rate -= signal * (times * residual * decay).sum(axis=0)
        return misfit + signal_cost + rate_cost, {"signal": by_signal, "rate": by_rate}

    return MixedWorkload(objective, {"signal": Block(np.ones((side, side))), "rate": Block(np.ones((side, side)))})


def destriping(seed: int) -> MixedWorkload:
    """Fuses a calibrated but blurred photograph with a sharp one of unknown gain, whose columns each have an offset."""
    side = 75
    rng = np.random.default_rng(seed)
    transfer = gaussian_transfer(side, 2.0)
    prior = smooth_near(0.5, 1e-3, 0.02)
    offset_weight = 0.1
    truth = photograph(seed, side)
    blurred = noisy(blur(truth, transfer), 0.01, seed)
    striped = noisy(rng.uniform(0.6, 1.5) * truth + rng.normal(0.3, 0.3, side), 0.02, seed + 1)

    def objective(image: Array, gain: Array, offsets: Array) -> tuple[float, Nest]:
        blurred_misfit, blurred_residual = half_square(blur(image, transfer) - blurred)
        striped_misfit, residual = half_square(gain * image + offsets - striped)
        image_cost, by_image = prior(image)
        by_image += blur(blurred_residual, transfer) + gain * residual
        by_offsets = residual.sum(axis=0) + offset_weight * offsets
        f = blurred_misfit + striped_misfit + image_cost + offset_weight * half_square(offsets)[0]
        return f, {"image": by_image, "gain": (residual * image).sum(), "offsets": by_offsets}

    blocks = {"image": Block(blurred), "gain": Block(np.ones(())), "offsets": Block(np.zeros(side))}
    return MixedWorkload(objective, blocks)
