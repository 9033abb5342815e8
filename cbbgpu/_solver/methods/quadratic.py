"""Step rules for a quadratic, from sections 3 and 4.1 of Dai, Hager, Schittkowski and Zhang (2006).

With h = A g, the exact step is g.g / g.h, and the BB step is that of the iteration before. Their m is `cycle`.
"""

import math
from typing import Any

from ... import _checks

_DEFAULT_CYCLES = {"sd": 1, "csd": 4, "bb": 1, "cbb": 4, "acbb": 10}
_COSINE = 0.95  # from here on, the adaptive rule takes g for an eigenvector


class QuadraticSteps:
    def __init__(self, method: Any, cycle: Any, first_step: Any) -> None:
        self._method = _checks.one_of("method", method, _DEFAULT_CYCLES)
        if cycle is not None and self._method in ("sd", "bb"):
            raise ValueError(f"method {self._method!r} has no cycle; use 'c{self._method}' with cycle={cycle!r}")
        self._cycle = _DEFAULT_CYCLES[self._method] if cycle is None else _checks.whole("cycle", cycle, 1)
        self._step = None if first_step is None else _checks.between("first_step", first_step, 0)
        self._last_exact = 0.0
        self._uses = 0

    def next(self, gg: float, gh: float, hh: float) -> float:
        """From the products of g and h = Ag."""
        exact = gg / gh
        aligned = self._method == "acbb" and self._uses > 0 and gh >= _COSINE * math.sqrt(gg) * math.sqrt(hh)
        if self._step is None:
            self._step = exact
        elif self._uses >= self._cycle or aligned:
            self._step = exact if self._method in ("sd", "csd") else self._last_exact
            self._uses = 0
        self._last_exact = exact
        self._uses += 1
        return self._step
