# mypy: disable-error-code="empty-body"
"""The objectives that have a CUDA form, each in the `.cu` file of its name. Each writes its gradient to `out`."""

from typing import NamedTuple

from .._kernels.definition import declared
from .._records.totals import Sum
from .._types import Array


class Energy(NamedTuple):
    f: Sum


class Objectives:
    @declared(writes="out")
    def rosenbrock(self, x: Array, out: Array) -> tuple[Array, Energy]:
        """On independent pairs."""

    @declared(writes="out", heavy=True, disjoint=True)
    def denoise(
        self, u: Array, noisy: Array, lines: int, rows: int, columns: int, weight: float, floor: float, out: Array
    ) -> tuple[Array, Energy]:
        """The image has `lines` lines, in planes of `rows`. `floor` is the square of the smoothing."""

    @declared(writes="out", heavy=True, disjoint=True)
    def pde(
        self, u: Array, source: Array, rows: int, columns: int, reaction: float, out: Array
    ) -> tuple[Array, Energy]:
        """u is 0 outside the grid."""
