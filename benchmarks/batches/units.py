"""Batches of fits in physical units, with no tolerance: how many succeed, and how many falsely."""

import numpy as np

import cbbgpu
from cbbgpu._types import Array

from ..evaluations.units import WRONG
from ..support import common
from .fits import FITS, Fits

_POLISHING_STEPS = 40


def polished(fits: Fits, x: Array) -> Array:
    """The judge: each row's f after Levenberg-Marquardt from x, in float64. Marquardt's scaling ignores units."""
    lower, upper = fits.bounds or (-np.inf, np.inf)
    damping = np.full(len(x), 1e-3)
    for _ in range(_POLISHING_STEPS):
        f, g = fits.objective(x, fits.data)
        is_free = ~((x <= lower) & (g > 0) | (x >= upper) & (g < 0))
        jacobian = np.stack(fits.model(x)[1], axis=1)
        lengths = np.linalg.norm(jacobian, axis=2)
        scale = np.divide(is_free, lengths, out=np.zeros_like(x), where=lengths > 0)
        jacobian *= scale[..., None]
        normal = jacobian @ jacobian.mT + damping[:, None, None] * np.eye(x.shape[1])
        trial = np.clip(x - scale * np.linalg.solve(normal, (scale * g)[..., None])[..., 0], lower, upper)
        is_lower = fits.objective(trial, fits.data)[0] < f
        x = np.where(is_lower[:, None], trial, x)
        damping = np.where(is_lower, np.maximum(damping / 10, 1e-12), damping * 10)
    return fits.objective(x, fits.data)[0]


def measure(fits: Fits, dtype: str, maxfun: int) -> tuple[object, ...]:
    data = fits.data.astype(dtype)
    with np.errstate(all="ignore"):
        result = cbbgpu.minimize_batch(
            fits.objective, fits.x0.astype(dtype), (data,), jac=True, bounds=fits.bounds, maxfun=maxfun
        )
        # The judge gets the data as they were rounded, since that is the problem that was solved.
        successes = fits._replace(data=data[result.success].astype(float))
        x = result.x[result.success].astype(float)
        f = successes.objective(x, successes.data)[0]
        false = np.count_nonzero(~(f - polished(successes, x) <= WRONG[dtype] * f))
    return f"{result.success.mean():.2%}", f"{false / len(data):.2%}", f"{result.nfev.mean():.0f}", result.nfev.max()


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--fits", nargs="+", choices=FITS, default=list(FITS))
    parser.add_argument("--rows", type=int, help="default: 2,000, or 20 with --quick")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--maxfun", type=int, default=2000, help="a row that needs more is no success")
    options = parser.parse_args()
    common.print_machine()
    count = options.rows or (20 if options.quick else 2000)
    rows = []
    for name in options.fits:
        draw, dtypes = FITS[name]
        fits = draw(count, options.seed)
        rows += [(name, dtype, *measure(fits, dtype, options.maxfun)) for dtype in dtypes]
    headings = "fit", "dtype", "succeed", "succeed falsely", "mean evaluations", "most"
    common.print_table(f"{count:,} fits of each kind, by the default test", headings, rows)


if __name__ == "__main__":
    main()
