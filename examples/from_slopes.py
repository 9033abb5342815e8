"""Recovers a photograph of two million pixels from its noisy slopes, as a differential phase-contrast scan must.

Slopes tie each pixel only to its neighbours, so plain steps carry the brightness across the picture a pixel at a time.
`Grid` moves every scale at once.
"""

import sys
from typing import Any

import numpy as np
import photographs
from array_api_compat import array_namespace

import cbbgpu

NOISE = 0.01
ROBUST_BEYOND = 0.05  # a larger misfit counts only in proportion to its size


def slopes(u: Any, axis: int) -> Any:
    """All is black beyond the picture."""
    xp = array_namespace(u)
    black = xp.zeros_like(u[:1, :] if axis == 0 else u[:, :1])
    return xp.diff(u, axis=axis, prepend=black, append=black)


def objective(u: Any, *measured: Any) -> tuple[Any, Any]:
    xp = array_namespace(u)
    f = g = 0
    for axis in (0, 1):
        misfit = slopes(u, axis) - measured[axis]
        length = xp.sqrt(misfit**2 + ROBUST_BEYOND**2)
        f += xp.sum(length - ROBUST_BEYOND, dtype=xp.float64)
        g -= xp.diff(misfit / length, axis=axis)
    return f, g


def main() -> cbbgpu.Result:
    options = photographs.parser(__doc__, "from_slopes.png").parse_args()
    original = photographs.load(options.image, "retina")
    random = np.random.default_rng(0)
    measured = tuple(random.normal(slopes(original, axis), NOISE).astype(options.dtype) for axis in (0, 1))

    def solve(**choices: Any) -> cbbgpu.Result:
        x0 = np.zeros(original.shape, options.dtype)
        choices |= {"backend": options.backend, "progress": sys.stderr.isatty()}
        return cbbgpu.minimize(objective, x0, measured, jac=True, bounds=(0, 1), method="lbfgs", **choices).to_numpy()

    result = solve(precondition=cbbgpu.Grid(), rtol=1e-3)
    plain = solve(maxfun=result.nfev)

    without, with_grid = (photographs.psnr(each.x, original) for each in (plain, result))
    print(f"{result}\nPSNR: {without:.2f} dB without Grid, {with_grid:.2f} dB with it, for as many evaluations")
    print(f"Darkest pixel: {result.x.min():g}; {np.mean(result.x == 0):.1%} of the pixels are on the bound")
    panels = [
        ("original", original),
        (f"without Grid, {without:.1f} dB", plain.x),
        (f"with Grid, {with_grid:.1f} dB", result.x),
    ]
    photographs.save_side_by_side(options.output, panels)
    return result


if __name__ == "__main__":
    photographs.run(main)
