"""Media recovered from the waves that crossed them. Each has two kinds of variable."""

import numpy as np
import scipy.fft
import scipy.sparse

from cbbgpu._types import Array

from .data import noisy, photograph
from .mixed import Block, MixedWorkload, Nest
from .terms import half_square, smooth_near


def _laplacian(side: int) -> Array:
    """On a flat square between fixed walls. It is symmetric."""
    line = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.kronsum(line, line).todia()


def waveform(seed: int) -> MixedWorkload:
    """Recovers maps of speed and attenuation from the traces of a damped wave, by the adjoint-state method."""
    side = 33
    steps = 40
    courant = 0.45  # at a speed of 1. The bounds keep the scheme stable
    loss = 0.08  # of the velocity in a step, at an attenuation of 1
    rng = np.random.default_rng(seed)
    laplacian = courant**2 * _laplacian(side)
    rows, columns = np.indices((side, side)).reshape(2, -1)
    receivers = np.flatnonzero((rows % 3 == 1) & (columns % 3 == 1))
    # The sources fire at once with random signs, so that an evaluation takes one simulation and its adjoint.
    sources = rng.uniform(0, side - 1, (2, 24, 1))
    pulse = rng.choice([-1.0, 1.0], 24) @ np.exp(-((rows - sources[0]) ** 2 + (columns - sources[1]) ** 2) / 6)

    def simulate(stiffness: Array, kept: Array) -> tuple[Array, Array, Array]:
        """The traces, and the force and the velocity before each step."""
        traces = np.empty((steps, len(receivers)))
        forces = np.empty((steps, side**2))
        velocities = np.zeros((steps + 1, side**2))
        field = pulse.copy()
        for step in range(steps):
            forces[step] = laplacian @ field
            velocities[step + 1] = kept * velocities[step] + stiffness * forces[step]
            field += velocities[step + 1]
            traces[step] = field[receivers]
        return traces, forces, velocities[:-1]

    def simulate_adjoint(stiffness: Array, kept: Array, residual: Array) -> Array:
        """The misfit's derivative by the velocity after each step."""
        by_velocity = np.zeros((steps + 1, side**2))
        by_field = np.zeros(side**2)
        for step in reversed(range(steps)):
            by_field[receivers] += residual[step]
            by_velocity[step] = kept * by_velocity[step + 1] + by_field
            by_field += laplacian @ (stiffness * by_velocity[step])
        return by_velocity[:-1]

    true_speed = 0.85 + 0.3 * photograph(seed, side).ravel()
    true_attenuation = 1.5 * photograph(seed + 1, side).ravel()
    observed = noisy(simulate(true_speed**2, 1 - loss * true_attenuation)[0], 0.01, seed)
    speed_prior = smooth_near(1.0, 0.1, 0.3)
    attenuation_prior = smooth_near(0.0, 0.002, 0.05)

    def objective(speed: Array, attenuation: Array) -> tuple[float, Nest]:
        stiffness = speed.ravel() ** 2
        kept = 1 - loss * attenuation.ravel()
        traces, forces, velocities = simulate(stiffness, kept)
        misfit, residual = half_square(traces - observed)
        adjoint = simulate_adjoint(stiffness, kept, residual)
        speed_cost, by_speed = speed_prior(speed)
        by_speed += 2 * speed * np.einsum("ti,ti->i", adjoint, forces).reshape(side, side)
        attenuation_cost, by_attenuation = attenuation_prior(attenuation)
        by_attenuation -= loss * np.einsum("ti,ti->i", adjoint, velocities).reshape(side, side)
        return misfit + speed_cost + attenuation_cost, {"speed": by_speed, "attenuation": by_attenuation}

    blocks = {"speed": Block(np.ones((side, side)), 0.5, 1.4), "attenuation": Block(np.zeros((side, side)), 0.0, 4.0)}
    return MixedWorkload(objective, blocks)


def _as_complex(parts: Array) -> Array:
    return parts[0] + 1j * parts[1]


def _as_parts(field: Array) -> Array:
    return np.stack([field.real, field.imag])


def ptychography(seed: int) -> MixedWorkload:
    """Recovers a complex specimen and the probe that scanned it from 49 overlapping diffraction patterns.

    Each block holds its real part, then its imaginary part.
    """
    side = 41
    width = 15
    floor = 0.01  # a background intensity, which keeps the amplitude smooth where the field is 0
    rng = np.random.default_rng(seed)
    # The jitter breaks the raster's period, with which a pattern could pass from the probe to the specimen.
    corners = 4 * np.indices((7, 7)).reshape(2, -1) + rng.integers(0, 3, (2, 49))
    rows, columns = np.indices((width, width))
    lit = (side * corners[0] + corners[1])[:, None, None] + side * rows + columns
    radius = np.hypot(rows - width // 2, columns - width // 2) / (width / 3)
    nominal_probe = np.exp((1.5j - 0.5) * radius**2)

    def diffract(exit_waves: Array) -> tuple[Array, Array]:
        field = scipy.fft.fft2(exit_waves, norm="ortho")
        return field, np.sqrt(field.real**2 + field.imag**2 + floor)

    true_specimen = (0.6 + 0.4 * photograph(seed, side)) * np.exp(1j * (photograph(seed + 1, side) - 0.5))
    true_probe = 1.1 * np.exp((1.8j - 0.6) * radius**2 + 0.02j * (columns - width // 2))
    observed = noisy(diffract(true_probe * true_specimen.ravel()[lit])[1], 0.01, seed)
    # The data leave free a complex factor and a phase ramp between the two. The priors fix both.
    specimen_priors = smooth_near(0.8, 0.06, 0.06), smooth_near(0.0, 0.06, 0.06)
    probe_weight = 0.6

    def objective(specimen: Array, probe: Array) -> tuple[float, Nest]:
        beam = _as_complex(probe)
        patches = _as_complex(specimen).ravel()[lit]
        field, amplitude = diffract(beam * patches)
        f, residual = half_square(amplitude - observed)
        by_exit_wave = scipy.fft.ifft2(residual / amplitude * field, norm="ortho")
        by_patch = _as_parts(beam.conj() * by_exit_wave)
        by_specimen = np.empty_like(specimen)
        for part, prior in enumerate(specimen_priors):
            cost, by_specimen[part] = prior(specimen[part])
            by_specimen[part] += np.bincount(lit.ravel(), by_patch[part].ravel(), side**2).reshape(side, side)
            f += cost
        cost, departure = half_square(probe - _as_parts(nominal_probe))
        by_probe = _as_parts((patches.conj() * by_exit_wave).sum(axis=0)) + probe_weight * departure
        return f + probe_weight * cost, {"specimen": by_specimen, "probe": by_probe}

    blocks = {"specimen": Block(_as_parts(np.ones((side, side)))), "probe": Block(_as_parts(nominal_probe))}
    return MixedWorkload(objective, blocks)
