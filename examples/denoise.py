"""Adds noise to a photograph of two million pixels, and removes it by smoothed total variation."""

import sys
import time

import numpy as np
import photographs

import cbbgpu


def main() -> cbbgpu.Result:
    parser = photographs.parser(__doc__, "denoised.png")
    parser.add_argument("--noise", type=float, default=0.1, help="to add (default 0.1); 0 if the picture has its own")
    parser.add_argument("--weight", type=float, default=0.1, help="of the variation; about the noise (default 0.1)")
    parser.add_argument("--colour", action="store_true", help="keep the three colours")
    parser.add_argument("--method", default="acbb", help="acbb (the default), abbmin, lbfgs or another")
    parser.add_argument("--gtol", type=float, help="default: 1e-5 in float64, and the solver's own test in float32")
    options = parser.parse_args()
    if options.gtol is None and options.dtype == "float64":
        options.gtol = 1e-5
    if not 0 <= options.noise <= 1:
        parser.error("--noise must be from 0 to 1")

    original = photographs.load(options.image, "retina", options.colour)
    noisy = original + options.noise * np.random.default_rng(0).standard_normal(original.shape)
    problem = cbbgpu.problems.denoise(noisy, weight=options.weight, dtype=options.dtype)

    settings = {"jac": "inplace", "method": options.method, "backend": options.backend}
    cbbgpu.minimize(problem.inplace, problem.x0, problem.args, maxiter=3, **settings)  # compiles, before the clock
    started = time.perf_counter()
    result = cbbgpu.minimize(
        problem.inplace, problem.x0, problem.args, gtol=options.gtol, progress=sys.stderr.isatty(), **settings
    ).to_numpy()
    seconds = time.perf_counter() - started
    print(f"{result}\n{noisy.size:,} variables in {result.nfev} evaluations and {seconds:.2f} s, without compilation")

    panels = [("original", original), ("denoised", result.x)]
    if options.noise:
        before = photographs.psnr(noisy, original)
        after = photographs.psnr(result.x, original)
        print(f"PSNR: {before:.2f} dB before, {after:.2f} dB after")
        panels[1:] = [(f"noisy, {before:.1f} dB", noisy), (f"denoised, {after:.1f} dB", result.x)]
    photographs.save_side_by_side(options.output, panels)
    return result


if __name__ == "__main__":
    photographs.run(main)
