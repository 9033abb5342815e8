"""The constants that depend on the dtype."""

import math
from typing import NamedTuple


class Precision(NamedTuple):
    eps: float
    gtol: float
    rtol: float
    near_rounding: float  # f is near its rounding error once it changes by less than this fraction
    allowance: float  # and may then rise by this fraction
    flat: float  # a Wolfe search goes by the slopes alone where f changes by less than this fraction
    exponent: int  # 2 to this power, and its inverse, are ordinary numbers

    @property
    def largest(self) -> float:
        return 2.0**self.exponent

    def scale_to_one(self, size: float) -> float:
        """The power of two that brings `size` nearest to 1 from below, as far as this dtype can hold it."""
        return 2.0 ** max(-self.exponent, min(-math.frexp(size)[1], self.exponent))


# The float32 search constants keep about the same share of the digits as the float64 ones.
PRECISIONS = {
    "float64": Precision(
        eps=2.0**-52, gtol=1e-6, rtol=1e-12, near_rounding=1e-8, allowance=1e-6, flat=1e-10, exponent=1020
    ),
    "float32": Precision(
        eps=2.0**-23, gtol=1e-4, rtol=1e-6, near_rounding=1e-4, allowance=1e-3, flat=1e-5, exponent=125
    ),
}
