"""How small each constraint's gap must be. With no `ctol`, it must be small by three measures, and none has a unit.

1. The constraint's *reach*: its change when every variable moves by its own size. An offset in x misleads this one.
2. The range over which its values have been seen, which a start from far away misleads.
3. What the gaps are worth in f, by their multipliers, which a constant in f misleads.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._backends import to_numpy
from .._solver.stopping.criteria import ULPS
from .._types import Array
from .nearby import Nearby
from .survey import Rows


class _Shares(NamedTuple):
    of_reach: float
    of_range: float
    of_f: float


_SHARES = {"float64": _Shares(1e-8, 1e-7, 1e-6), "float32": _Shares(2e-6, 1e-3, 1e-3)}
_STAND_IN = 1e-2  # of its range: the most that a constraint's reach may borrow from x as a whole


@dataclass(slots=True, kw_only=True)
class Ranges:
    seen: list[float]  # for each of a few values. Many share one for each constraint, as a distance in x


class Tolerances:
    def __init__(self, nearby: Nearby, ctol: float | None) -> None:
        system = nearby.system
        self._nearby = nearby
        self.are_relative = ctol is None
        self.values = system.full(ctol or 0.0)
        self.state = Ranges(seen=[0.0] * (system.size if system.is_few else len(system.parts)))

    def renew(self, c: Array, rows: Rows, multipliers: Array, pushes: Array, least_size: float, f_size: float) -> None:
        """`pushes` is how far f would move each value against a penalty as stiff as itself."""
        if not self.are_relative:
            return
        nearby = self._nearby
        xp = nearby.backend.xp
        shares = _SHARES[nearby.workspace.layout.real_name]
        ranges = xp.maximum(xp.abs(c), self.widened(nearby.system.excess(c), rows.lengths))
        # Where a constraint's own variables vanish, x as a whole stands in for them.
        size = self.size_of_x(least_size)
        reaches = xp.maximum(rows.reaches, xp.minimum(size * rows.lengths, _STAND_IN * ranges))
        values = xp.minimum(shares.of_reach * reaches, shares.of_range * xp.maximum(ranges, xp.abs(pushes)))
        worth = float(xp.sum(xp.abs(multipliers) * values))
        rounding = ULPS * nearby.eps * (reaches + xp.abs(c))
        self.values = min(shares.of_f * f_size / worth if worth else 1.0, 1.0) * values + rounding

    def size_of_x(self, least_size: float) -> float:
        return max(self._nearby.rms(self._nearby.workspace.x, -0.5), least_size)

    def widened(self, changes: Array, lengths: Array) -> Array:
        """The ranges, once they include these changes. Among many rows, any one may stay near its limit by chance."""
        system = self._nearby.system
        backend = self._nearby.backend
        seen = self.state.seen
        if system.is_few:
            seen[:] = np.fmax(seen, np.abs(to_numpy(changes))).tolist()
            return system.from_host(seen)
        ranges = []
        for index, part in enumerate(system.places):
            if part.start < part.stop:
                seen[index] = max(seen[index], float(backend.xp.max(abs(changes[part]) / lengths[part])))
                ranges.append(seen[index] * lengths[part])
        return backend.in_a_row(ranges)
