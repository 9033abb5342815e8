"""The constants that depend on the dtype."""

from typing import NamedTuple


class Precision(NamedTuple):
    eps: float
    gtol: float
    rtol: float
    near_rounding: float  # f is near its rounding error once it changes by less than this fraction
    allowance: float  # and may then rise by this fraction


# The float32 search constants keep about the same share of the digits as the float64 ones.
PRECISIONS = {
    "float64": Precision(eps=2.0**-52, gtol=1e-6, rtol=1e-12, near_rounding=1e-8, allowance=1e-6),
    "float32": Precision(eps=2.0**-23, gtol=1e-4, rtol=1e-6, near_rounding=1e-4, allowance=1e-3),
}
