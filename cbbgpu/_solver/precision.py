"""The constants that depend on the dtype."""

import math
from dataclasses import dataclass, replace

LAX = 10.0  # how much looser `stiff_share` is where no step has been taken


@dataclass(slots=True)
class Precision:
    eps: float  # the machine epsilon
    stiff_share: float  # the gradient to reach, as a share of the stiffest one at a distance of x's size
    flat_share: float  # and of the flattest, which makes it the error left in x, as a share of that size
    negligible: float  # a fall in f that is not worth having, as a share of |f|
    vanished: float  # f counts as 0 below this share of its fall so far
    beyond_f: float  # a fall that is negligible whatever x is, as such a share: far below the last digit of f
    floor: float  # the share of the stiffest gradient that is rounding
    probe: float  # the length of a probe, as a share of x
    near_rounding: float  # f is near its rounding error once it changes by less than this fraction
    allowance: float  # and may then rise by this fraction
    flat: float  # a Wolfe search goes by the slopes alone where f changes by less than this fraction
    exponent: int  # 2 to this power, and its inverse, are normal numbers
    largest: float  # that power
    ftol: float = 0.0  # the caller's, which the shares above allow for

    def scale_to_one(self, size: float) -> float:
        """The power of two that brings `size` nearest to 1 from below, as far as this dtype can hold it."""
        power = -math.frexp(size)[1]
        limit = self.exponent
        return math.ldexp(1.0, power if -limit < power < limit else limit if power > 0 else -limit)

    def narrow(self) -> None:
        """Takes on float32's digits and keeps its own range, for an objective that rounds x to float32."""
        ftol = self.ftol
        single = replace(_SINGLE, exponent=self.exponent, largest=self.largest)
        for name in self.__slots__:
            setattr(self, name, getattr(single, name))
        self.loosen(ftol)

    def loosen(self, ftol: float) -> None:
        """So that f is left within about this share of its least value. The error in x goes as the root of that.

        The steps overestimate the flattest curvature, and so the fall that they foresee needs a margin.
        """
        self.ftol = ftol
        self.negligible = max(self.negligible, ftol / 10)
        self.flat_share = max(self.flat_share, math.sqrt(ftol))
        self.stiff_share = max(self.stiff_share, math.sqrt(ftol) / 10)


_DOUBLE = Precision(
    eps=2.0**-52,
    stiff_share=1e-7,
    flat_share=2e-6,
    floor=2e-14,
    negligible=1e-10,
    vanished=1e-13,
    beyond_f=3e-24,
    probe=1e-3,
    near_rounding=1e-8,
    allowance=1e-6,
    flat=1e-10,
    exponent=1020,
    largest=2.0**1020,
)
# These keep about the same share of the digits.
_SINGLE = Precision(
    eps=2.0**-23,
    stiff_share=5e-6,
    flat_share=3e-3,
    floor=1e-6,
    negligible=1e-6,
    vanished=2.5e-10,
    beyond_f=4e-11,
    probe=3e-2,
    near_rounding=1e-4,
    allowance=1e-3,
    flat=1e-5,
    exponent=125,
    largest=2.0**125,
)


def precision_of(real: str, ftol: float | None = None) -> Precision:
    """A copy, since a solve may narrow it."""
    precision = replace(_DOUBLE if real == "float64" else _SINGLE)
    precision.loosen(ftol or 0.0)
    return precision
