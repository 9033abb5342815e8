"""The constants that depend on the dtype."""

import math
from dataclasses import dataclass, replace


@dataclass(slots=True)
class Precision:
    eps: float
    gtol: float  # the paper's stopping test
    rtol: float
    loose: float  # the gradient to reach, as a share of the stiffest one at x's size, in ordinary units
    tight: float  # and in any others
    floor: float  # and the share that is rounding
    nearby: float  # the distance left to a minimiser, as a share of x, in ordinary units or at a stall
    near: float  # and otherwise
    probe: float  # the length of a probe, as a share of x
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

    def narrow(self) -> None:
        """Takes on float32's digits and keeps its own range, for an objective that rounds x to float32."""
        single = replace(_SINGLE, exponent=self.exponent)
        for name in self.__slots__:
            setattr(self, name, getattr(single, name))


_DOUBLE = Precision(
    eps=2.0**-52,
    gtol=1e-6,
    rtol=1e-12,
    loose=1e-6,
    tight=1e-7,
    floor=2e-14,
    near=1e-5,
    nearby=1e-3,
    probe=1e-3,
    near_rounding=1e-8,
    allowance=1e-6,
    flat=1e-10,
    exponent=1020,
)
# These keep about the same share of the digits.
_SINGLE = Precision(
    eps=2.0**-23,
    gtol=1e-4,
    rtol=1e-6,
    loose=1e-5,
    tight=1e-6,
    floor=1e-6,
    near=3e-3,
    nearby=3e-2,
    probe=3e-2,
    near_rounding=1e-4,
    allowance=1e-3,
    flat=1e-5,
    exponent=125,
)


def precision_of(real: str) -> Precision:
    """A copy, since a solve may narrow it."""
    return replace(_DOUBLE if real == "float64" else _SINGLE)
