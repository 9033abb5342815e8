"""Throws away 70% of a photograph's pixels, and recovers it as a sparse sum of small patterns."""

import sys
from typing import Any

import numpy as np
import photographs
from array_api_compat import array_namespace

import cbbgpu

KEPT = 0.3
WEIGHT = 0.01
LEVELS = 3


def split(u: Any, axis: int, gap: int, adjoint: bool = False) -> Any:
    """The mean and the half difference of pixels `gap` apart, on a periodic grid."""
    shifted = array_namespace(u).roll(u, -gap if adjoint else gap, axis=axis)
    return (u + shifted) / 2, (u - shifted) / 2


def analyse(u: Any) -> dict[str, Any]:
    """Haar wavelets at every shift: three planes of detail at each level, and what is left."""
    details = []
    for level in range(LEVELS):
        low, high = split(u, 0, 2**level)
        u, across = split(low, 1, 2**level)
        details.append(array_namespace(u).stack([across, *split(high, 1, 2**level)]))
    return {"coarse": u, "details": details}


def synthesise(coefficients: dict[str, Any]) -> Any:
    """The adjoint of `analyse`, and its inverse."""
    u = coefficients["coarse"]
    for level in reversed(range(LEVELS)):

        def join(mean: Any, difference: Any, axis: int, gap: int = 2**level) -> Any:
            return split(mean, axis, gap, adjoint=True)[0] + split(difference, axis, gap, adjoint=True)[1]

        across, down, diagonal = coefficients["details"][level]
        u = join(join(u, across, 1), join(down, diagonal, 1), 0)
    return u


def misfit(coefficients: dict[str, Any], seen: Any, mask: Any) -> tuple[Any, dict[str, Any]]:
    """Of the pixels seen, and of the coefficients from those of their own picture, which keeps the picture smooth."""
    picture = synthesise(coefficients)
    residual = mask * picture - seen
    back = analyse(residual - picture)
    coarse = coefficients["coarse"]
    details = coefficients["details"]
    squares = sum((part * part).sum(dtype="float64") for part in (residual, coarse, *details))
    g = {"coarse": coarse + back["coarse"], "details": [a + b for a, b in zip(details, back["details"], strict=True)]}
    return (squares - (picture * picture).sum(dtype="float64")) / 2, g


def main() -> cbbgpu.Result:
    options = photographs.parser(__doc__, "recovered.png").parse_args()
    original = photographs.load(options.image, "camera")
    original = original if options.image else original.reshape(256, 2, 256, 2).mean(axis=(1, 3))
    mask = (np.random.default_rng(0).random(original.shape) < KEPT).astype(options.dtype)
    seen = (mask * original).astype(options.dtype)

    # x is a nest of arrays, and so are the weights. Coarser details are cheaper, since pictures have more of them.
    weights = {"coarse": 0, "details": [WEIGHT / 4**level for level in range(LEVELS)]}
    result = cbbgpu.minimize(
        misfit,
        analyse(np.full_like(seen, seen.sum() / mask.sum())),
        (seen, mask),
        jac=True,
        penalty=cbbgpu.L1(weights),
        method="lbfgs",
        gtol=WEIGHT / 100,
        backend=options.backend,
        progress=sys.stderr.isatty(),
    ).to_numpy()

    recovered = synthesise(result.x)
    before = photographs.psnr(seen, original)
    after = photographs.psnr(recovered, original)
    print(f"{result}\nPSNR: {before:.2f} dB before, {after:.2f} dB after")
    print(f"Details that are exactly 0: {np.mean(np.array(result.x['details']) == 0):.1%}")
    panels = [("original", original), (f"{KEPT:.0%} of the pixels", seen), (f"recovered, {after:.1f} dB", recovered)]
    photographs.save_side_by_side(options.output, panels)
    return result


if __name__ == "__main__":
    photographs.run(main)
