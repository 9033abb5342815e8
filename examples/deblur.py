"""Blurs a photograph, and recovers it by least squares and total variation with no negative pixel."""

import sys
from typing import Any

import numpy as np
import photographs
from array_api_compat import array_namespace

import cbbgpu

NOISE = 0.005
WEIGHT = 2e-4
SMOOTHING = 0.01


def blur(u: Any) -> Any:
    """A binomial stencil on a periodic grid: nearly a Gaussian of width 2 pixels, and its own adjoint."""
    xp = array_namespace(u)
    for axis in (0, 1) * 8:
        u = 0.5 * u + 0.25 * (xp.roll(u, 1, axis=axis) + xp.roll(u, -1, axis=axis))
    return u


def objective(u: Any, blurred: Any) -> tuple[Any, Any]:
    xp = array_namespace(u)
    residual = blur(u) - blurred
    down = xp.roll(u, -1, axis=0) - u
    across = xp.roll(u, -1, axis=1) - u
    length = xp.sqrt(down**2 + across**2 + SMOOTHING**2)
    down = down / length
    across = across / length
    g = blur(residual) + WEIGHT * (xp.roll(down, 1, axis=0) - down + xp.roll(across, 1, axis=1) - across)
    return xp.sum(0.5 * residual**2 + WEIGHT * length, dtype=xp.float64), g


def main() -> cbbgpu.Result:
    options = photographs.parser(__doc__, "deblurred.png").parse_args()
    original = photographs.load(options.image, "astronaut")
    blurred = blur(original) + NOISE * np.random.default_rng(0).standard_normal(original.shape)
    blurred = blurred.astype(options.dtype)

    result = cbbgpu.minimize(
        objective,
        blurred,
        (blurred,),
        jac=True,
        bounds=(0, None),
        method="lbfgs",
        gtol=1e-5,
        backend=options.backend,
        progress=sys.stderr.isatty(),
    ).to_numpy()

    before = photographs.psnr(blurred, original)
    after = photographs.psnr(result.x, original)
    print(f"{result}\nPSNR: {before:.2f} dB before, {after:.2f} dB after")
    print(f"Darkest pixel: {result.x.min():g}; {np.mean(result.x == 0):.1%} of the pixels are on the bound")
    panels = [("original", original), (f"blurred, {before:.1f} dB", blurred), (f"deblurred, {after:.1f} dB", result.x)]
    photographs.save_side_by_side(options.output, panels)
    return result


if __name__ == "__main__":
    photographs.run(main)
