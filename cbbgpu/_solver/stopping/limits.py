"""Tolerances and budgets."""

import math
from dataclasses import dataclass
from typing import Any

from ... import _checks

# With no budget at all, a slowly diverging problem would never return.
_FALLBACK_MAXITER = 100_000


@dataclass(frozen=True)
class Limits:
    gtol: float | None
    rtol: float | None
    maxiter: float
    maxfun: float
    max_time: float
    ftol: float | None = None

    @classmethod
    def checked(cls, gtol: Any, rtol: Any, maxiter: Any, maxfun: Any, max_time: Any, ftol: Any = None) -> "Limits":
        if ftol is not None and not (gtol is None and rtol is None):
            raise ValueError(
                "ftol loosens the default test, and gtol and rtol replace that test, so they cannot be combined. Pass "
                "ftol alone for a share of f, or gtol or rtol for the size of the gradient."
            )
        if maxiter is None and maxfun is None and max_time is None:
            maxiter = _FALLBACK_MAXITER
        return cls(
            gtol=None if gtol is None else _checks.at_least("gtol", gtol, 0),
            rtol=None if rtol is None else _checks.at_least("rtol", rtol, 0),
            maxiter=_count_limit("maxiter", maxiter, 0),
            maxfun=_count_limit("maxfun", maxfun, 1),
            max_time=math.inf if max_time is None else _checks.at_least("max_time", max_time, 0),
            ftol=None if ftol is None else _checks.between("ftol", ftol, 0, 1),
        )

    @property
    def has_tolerance(self) -> bool:
        return self.gtol is not None or self.rtol is not None

    def tolerance(self, grad_norm_start: float) -> float:
        """The caller's, or 0 if there is none."""
        return max(self.gtol or 0.0, (self.rtol or 0.0) * grad_norm_start)


def _count_limit(name: str, value: Any, lowest: int) -> float:
    unlimited = value is None or (isinstance(value, float) and value == math.inf)
    return math.inf if unlimited else _checks.whole(name, value, lowest)
