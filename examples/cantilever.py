"""Designs the stiffest cantilever that a limited volume of material can make, and draws it.

Each square element has a density from 0 to 1. Its stiffness goes with the cube of that, so grey is poor value and the
design turns black and white (the SIMP method). The left edge is clamped, and a load pulls the right edge down.
"""

import argparse
import sys
from typing import Any

import numpy as np
from array_api_compat import array_namespace
from matplotlib.figure import Figure

import cbbgpu

VOID = 1e-3  # the stiffness of an empty element
CORNERS = [np.s_[:-1, :-1], np.s_[:-1, 1:], np.s_[1:, 1:], np.s_[1:, :-1]]  # of every element, by row and column


def element_stiffness(poisson: float = 0.3) -> Any:
    """Of a square in plane stress, by Gauss's rule."""
    material = np.array([[1, poisson, 0], [poisson, 1, 0], [0, 0, (1 - poisson) / 2]]) / (1 - poisson**2)
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    matrix = np.zeros((8, 8))
    for u, v in corners / np.sqrt(3):
        across = corners[:, 0] * (1 + v * corners[:, 1]) / 2
        down = corners[:, 1] * (1 + u * corners[:, 0]) / 2
        strains = np.kron(across, [[1, 0], [0, 0], [0, 1]]) + np.kron(down, [[0, 0], [0, 1], [1, 0]])
        matrix += strains.T @ material @ strains / 4
    return matrix


def smooth(field: Any) -> Any:
    """A small blur, which keeps chequerboards out of the design. It is its own adjoint, and keeps the mean."""
    xp = array_namespace(field)
    for _ in range(2):
        field = (field / 2 + (xp.concat([field[:1], field[:-1]]) + xp.concat([field[1:], field[-1:]])) / 4).T
    return field


def by_element(displacement: Any) -> Any:
    xp = array_namespace(displacement)
    return xp.concat([displacement[corner] for corner in CORNERS], axis=2).reshape(-1, 8)


def by_node(forces: Any, like: Any) -> Any:
    """Adds up the elements' forces. The clamp takes those on the left edge."""
    total = array_namespace(like).zeros_like(like)
    forces = forces.reshape(like.shape[0] - 1, like.shape[1] - 1, 4, 2)
    for index, corner in enumerate(CORNERS):
        total[corner] += forces[:, :, index]
    total[:, 0] = 0
    return total


def settle(displacement: Any, stiffness: Any, element: Any, load: Any) -> None:
    """Solves for the displacement in place, by conjugate gradients from the last one."""
    xp = array_namespace(load)
    diagonal = by_node(stiffness * xp.diagonal(element), load) + VOID
    residual = load - by_node(stiffness * (by_element(displacement) @ element), load)
    direction = residual / diagonal
    energy = xp.sum(residual * direction)
    for step in range(20 * load.size):
        if step % 10 == 0 and energy < 1e-13:  # each look waits for a GPU
            return
        force = by_node(stiffness * (by_element(direction) @ element), load)
        length = energy / xp.sum(direction * force)
        displacement += length * direction
        residual -= length * force
        scaled = residual / diagonal
        last = energy
        energy = xp.sum(residual * scaled)
        direction = scaled + energy / last * direction


def compliance(design: Any, element: Any, load: Any, displacement: Any) -> tuple[Any, Any]:
    """The work that the load does, in a form that an error in the displacement hardly changes."""
    xp = array_namespace(design)
    density = smooth(design).reshape(-1, 1)
    stiffness = VOID + density**3
    settle(displacement, stiffness, element, load)
    corners = by_element(displacement)
    energies = xp.sum((corners @ element) * corners, axis=1, keepdims=True)
    work = 2 * xp.sum(load * displacement) - xp.sum(stiffness * energies)
    return work, -smooth((3 * density**2 * energies).reshape(design.shape))


def draw(design: Any, title: str, path: str) -> None:
    rows, columns = design.shape
    figure = Figure((8, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.imshow(smooth(design), cmap="gray_r", vmin=0, vmax=1, extent=(0, columns, rows, 0))
    axes.plot([0, 0], [0, rows], color="C0", linewidth=6, clip_on=False)
    axes.annotate("", (columns, 0.8 * rows), (columns, rows // 2), arrowprops={"color": "C3"})
    axes.set_title(title)
    axes.set_axis_off()
    figure.savefig(path)
    print(f"Saved {path}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", default="numpy", help="numpy (the default), cupy, cupy:1 or auto")
    parser.add_argument("--rows", type=int, default=32, help="of elements; there are twice as many columns")
    parser.add_argument("--volume", type=float, default=0.4, help="the share of the rectangle that may be filled")
    parser.add_argument("--output", "-o", default="cantilever.png")
    options = parser.parse_args()
    if not (2 <= options.rows <= 2000 and 0.05 <= options.volume <= 1):
        parser.error("--rows must be from 2 to 2,000, and --volume from 0.05 to 1")
    shape = options.rows, 2 * options.rows
    load = np.zeros((shape[0] + 1, shape[1] + 1, 2))
    load[shape[0] // 2, -1, 1] = 1

    volume = cbbgpu.Constraint(
        lambda x: x.mean(), upper=options.volume, vjp=lambda x, v: array_namespace(x).ones_like(x) * (v / x.size)
    )
    result = cbbgpu.minimize(
        compliance,
        np.full(shape, options.volume),
        (element_stiffness(), load, np.zeros_like(load)),
        jac=True,
        bounds=(0, 1),
        constraints=volume,
        method="lbfgs",
        rtol=1e-3,
        ctol=1e-5,
        backend=options.backend,
        history=True,
        progress=sys.stderr.isatty(),
    ).to_numpy()

    assert result.history is not None and result.multipliers is not None
    summary = f"Compliance: {result.history.fun[0]:.1f} before, {result.fun:.1f} after; volume: {result.x.mean():.2%}"
    print(f"{result}\n{summary}\nEach further 1% of volume would take {result.multipliers[0] / 100:.2f} off that")
    draw(result.x, summary, options.output)
    sys.exit(0 if result.success else result.message)


if __name__ == "__main__":
    main()
