"""Finds penalties that are too stiff, and weakens them. Under a far stiffer penalty than f, any point passes the test.

Each method returns whether it has weakened some, and so begun the next round.
"""

from typing import NamedTuple

from .._log import log
from .._solver.loop import Kept
from .._solver.stopping.criteria import MUCH
from .._status import Status
from .balance import Balance, Tolerated
from .lagrangian import Lagrangian
from .nearby import Nearby
from .safeguards import Safeguards
from .scaling import Scaling, f_size
from .subproblem import Residual, Subproblem


class _Trust(NamedTuple):
    """What a point that passes the loop's test must also show."""

    balance: float  # L's gradient is at most this share of f's own
    level: float  # the penalty is at most this much stiffer than f
    repeat: float  # or f is within this share of its value at the last such point


_TRUST = {"float64": _Trust(1e-4, 1e3, 1e-6), "float32": _Trust(1e-2, 1e2, 1e-3)}


class Stiffness:
    def __init__(
        self, nearby: Nearby, lagrangian: Lagrangian, scaling: Scaling, subproblem: Subproblem, safeguards: Safeguards
    ) -> None:
        self._nearby = nearby
        self._lagrangian = lagrangian
        self._scaling = scaling
        self._subproblem = subproblem
        self._safeguards = safeguards
        self._trust = _TRUST[nearby.workspace.layout.real_name]

    def casts_doubt(self, residual: Residual) -> bool:
        """At a point that is feasible and complementary, and has passed the loop's test."""
        nearby = self._nearby
        units = self._scaling.state
        loop = self._subproblem.loop
        trust = self._trust
        self._subproblem.evaluate_objective()
        imbalance = nearby.stationarity() / trust.balance
        stiffness = units.stiffness
        is_balanced = imbalance <= nearby.rms(self._lagrangian.g, 0.5)
        if not is_balanced:  # f's own gradient may be 0 at the answer
            stiffness = self._scaling.stiffness_here(loop.budget)
            is_balanced = not 0 < stiffness * units.size < imbalance
        is_repeated = abs(loop.point.f - self._safeguards.state.doubted_f) <= trust.repeat * f_size(loop.point)
        if is_balanced and (units.level <= trust.level or is_repeated):
            return self.softens(units.level)
        self._relax(residual, is_balanced, stiffness or units.stiffness)
        return True

    def softens(self, level: float) -> bool:
        """Those that are too stiff, at this level, for their own variables."""
        subproblem = self._subproblem
        loop = subproblem.loop
        trust = self._trust
        size = abs(loop.point.f) or f_size(loop.point)  # L's fall so far can be vast under such a penalty
        subproblem.evaluate_objective()
        balance = Balance(self._nearby, self._lagrangian, self._scaling, loop.budget)
        own = balance.own_stiffnesses(Tolerated(trust.balance, trust.repeat * size, trust.level / level), size)
        if own is None:
            return False
        self._safeguards.count_a_setback(Status.BADLY_SCALED)
        log("round %d: some penalties are too stiff for their own variables", subproblem.round.number)
        self._scaling.soften(own)
        subproblem.begin_next(subproblem.residual(), Kept(loop.learnt))  # that fall is no measure of the next
        return True

    def _relax(self, residual: Residual, is_balanced: bool, stiffness: float) -> None:
        """x must be found again. If only the level is in doubt, some stays: where f is not convex, it may hold x."""
        loop = self._subproblem.loop
        lagrangian = self._lagrangian
        self._safeguards.count_a_setback(Status.PRECISION)
        self._safeguards.state.doubted_f = loop.point.f
        log(
            "round %d: the level %.3g may be all that holds x", self._subproblem.round.number, self._scaling.state.level
        )
        lagrangian.multipliers = lagrangian.estimate(lagrangian.gap(self._nearby.values()))
        self._scaling.relax(self._trust.level / MUCH if is_balanced else 1.0, stiffness)
        self._subproblem.begin_next(residual, Kept(loop.learnt, fall=True))
