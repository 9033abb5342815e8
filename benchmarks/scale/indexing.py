"""Runs the fused kernels past 2^31 elements, and checks the results exactly. It needs 17 GiB on the device.

`step_conjugate` and `store_pair` write several vectors, which would need more. They index as their neighbours do.
"""

import math
from collections.abc import Sequence

import numpy as np

from cbbgpu._backends import Backend, choose_backend
from cbbgpu._kernels import Box, Kernels, Move, fused_kernels
from cbbgpu._kernels.interface import Gate, Pairs
from cbbgpu._records.coefficients import Residual, Scales
from cbbgpu._types import Array

from ..support import common


def check(name: str, got: Sequence[float], wanted: Sequence[float]) -> None:
    if list(got) != list(wanted):
        raise AssertionError(f"{name}: got {got}, wanted {wanted}")
    print(f"{name}: right", flush=True)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--backend", default="numpy")
    options = parser.parse_args()
    check_all(choose_backend(options.backend, None), past_the_limit(options.quick))


def past_the_limit(quick: bool) -> int:
    return 2 ** (16 if quick else 31) + 1027


def check_all(backend: Backend, n: int) -> None:
    with backend.activate():
        kernels = fused_kernels(backend, n, "float32")
        u = backend.empty(n, np.float32)
        v = backend.empty(n, np.float32)
        boxed = kernels.bound_to(Box(0.0, 2.0))
        # Ones, but for a 4 at the very end, which only a 64-bit index reaches.
        u[...] = 1
        v[...] = math.nan
        ones = n - 1
        u[-1] = 4
        print(f"n = {n:,} on {backend.name}")

        kernels.step(u, u, 0.5, v)  # v is 0.5, ..., 2
        check("step, products", kernels.products(u, v), [ones + 16, ones / 2 + 8, ones / 4 + 4, 4])
        check("measure", kernels.measure(0.0, v, u), [0, ones + 16, ones / 4 + 4, ones / 4 + 4, 4, 4])
        scaled = kernels.measure_scaled(0.0, u, v, u, v, u, 1.0)
        check("measure_scaled", scaled, [0, ones / 4 + 4, ones / 4 + 4, ones / 4 + 4, ones + 16, 4, 4, 0])
        # From v along -u, every component lands on 0: s = -v and y = v - u.
        wanted = [0, -ones / 2 - 8, ones / 4 + 4, ones / 4 + 4, ones / 4 + 4, 0, 0, 1]
        check("measure_box", boxed.measure_box(0.0, v, u, v, 1.0, 1.0), wanted)
        boxed.step_box(u, u, 0.25, 1.0, v)  # v is 0.75, ..., 2
        check("step_box", kernels.products(v, u), [ones * 9 / 16 + 4, ones * 3 / 4 + 8, ones + 16, 2])
        check_later_methods(kernels, u, v, ones)


def check_later_methods(kernels: Kernels, u: Array, v: Array, ones: int) -> None:
    """u is 1, ..., 4. It stands in for every vector that is only read, and for the one stored pair."""
    uu = ones + 16
    pairs = Pairs(u[None, :], u[None, :], 1, u, u, None)
    kernels.step(u, u, 0.5, v)
    check("measure_line", kernels.measure_line(0.0, v, u, u, None, None), [0, uu, uu / 2, uu, uu / 2, uu / 4, 4, 4])
    check("sizes", kernels.sizes(u, u, u, None, 1.0, True), [uu, uu, 0, 0])
    totals = kernels.measure_pairs(0.0, Move(v, u, v, u), pairs, Scales(2.0, 2.0), None)
    check("measure_pairs", [totals.sy, totals.ss, totals.Sq[0], totals.grad_norm], [uu / 4, uu, 2 * uu, 4])
    _, formed = kernels.residual(u, u, pairs, Residual(1.0, 0, 0.5, np.zeros(1, np.float32)), v)  # v is u / 2
    check("residual", [formed.yr, formed.r_norm], [uu / 2, 2])
    _, (wr, _, yy, _, Yr, r_norm) = kernels.adopt_residual(v, u, None, u, u, pairs, 2.0)  # v is 2 u
    check("adopt_residual", [wr, yy, Yr[0], r_norm], [uu, 2 * uu, 2 * uu, 8])
    kernels.step_pairs(u, u, v, pairs, np.ones(1, np.float32), 1.0)  # v is -2 u
    check("step_pairs", kernels.products(v, u), [4 * uu, -2 * uu, uu, 8])
    gate = Gate(u, u, None, None)
    kernels.gate(gate, u, None, None, 0.5, False, v)  # v is u / 2
    kernels.aim_along(u, v, u, 2.0)  # v is -u
    check("gate, aim_along, sizes_along", kernels.sizes_along(gate, v, 1.0, 1.0), [-uu, uu, uu, 0])


if __name__ == "__main__":
    main()
