"""Gradient methods for x.Ax / 2 - b.x, with no line search (sections 3 and 4.1 of the paper)."""

import math
import time
from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np

from . import _checks
from ._backends import choose_backend
from ._kernels import KERNEL_CHOICES
from ._result import Iterate, Result, call_back
from ._solver.methods.quadratic import QuadraticSteps
from ._solver.point import Point, Start
from ._solver.precision import LAX, precision_of
from ._solver.rounding import Rounding
from ._solver.stopping.confirmation import Candidate, Confirmation
from ._solver.stopping.curvature import Seen
from ._solver.stopping.limits import Limits
from ._solver.stopping.probes import Gain, Probes, Verdict
from ._solver.stopping.progress import Progress
from ._status import Status, Stop, advice_on_precision
from ._types import Array
from ._vectors.layout import Layout, as_numeric_array
from ._workspaces.linear_system import LinearSystem

# The recurrence for g has no digits left once g is this many rounding errors of its own peak.
_DRIFT = 10.0
# This many true residuals in a row that fail to halve make a stall.
_FAILED_CONFIRMATIONS = 5
_LEAST_SHARE = 1e-3  # x is measured again by the time that the residual has fallen to this share


def quadratic(
    A: Any,
    b: Array,
    x0: Array = None,
    *,
    method: str = "acbb",
    cycle: int | None = None,
    first_step: float | None = None,
    backend: str | None = None,
    gtol: float | None = None,
    rtol: float | None = None,
    maxiter: float | None = None,
    max_time: float | None = None,
    callback: Callable[[Iterate], Any] | None = None,
    kernels: str = "auto",
) -> Result:
    """Minimises x.Ax / 2 - b.x, and so solves Ax = b, with one product with A per iteration.

    Args:
        A: Symmetric positive definite: a diagonal as a 1-D array, a dense or sparse matrix, a LinearOperator, or a
            callable v -> Av on arrays of b's shape.
        b: It sets the shape and dtype of x, and the backend if none is given.
        x0: The start; zero by default.
        method: "sd" (steepest descent), "csd" (cyclic SD), "bb", "cbb" (cyclic BB) or "acbb" (the adaptive rule).
        cycle: Uses of each step for "csd" and "cbb" (default 4), or the most uses for "acbb" (default 10).
        first_step: Replaces the exact step in the first cycle.

    The other arguments are those of `minimize`. With no tolerance given, the residual must also be small beside b.
    Without a success, the result is the best point met. Its `jac` is the true Ax - b, which alone decides `success`,
    and `nfev` counts the products with A.
    """
    steps = QuadraticSteps(method, cycle, first_step)
    limits = Limits.checked(gtol, rtol, maxiter, None, max_time)
    kernels = _checks.one_of("kernels", kernels, KERNEL_CHOICES)
    if callback is not None:
        _checks.function("callback", callback)
    b = as_numeric_array("b", b)
    where = choose_backend(backend, b)
    if where.shardings:
        raise ValueError("b is on several devices, which quadratic does not support: use cbbgpu.minimize")
    with where.activate():
        layout = Layout(where, b, "b")
        system = LinearSystem(layout, kernels, A, b, x0)
        with closing(system.kernels):
            return _Descent(system, steps, limits, callback).solve()


class _Best:
    """The point of lowest f or, among values that differ only by rounding, of the smallest residual.

    Where A is singular, f seems to fall for ever along its null space, but by less than the rounding of those steps.
    """

    def __init__(self, norm: float) -> None:
        self.is_here = True
        self._norm = norm
        self._rise = self._rounding = 0.0  # of f since that point, as a sum of small changes

    def move(self, change: float, rounding: float) -> None:
        self._rise = self._rise + change
        self._rounding = self._rounding + rounding

    def judge(self, norm: float) -> None:
        self.is_here = self._rise < -self._rounding or (self._rise <= self._rounding and norm <= self._norm)
        if self.is_here:
            self._norm = norm
            self._rise = 0.0
            self._rounding = 0.0


class _Descent:
    def __init__(
        self, system: LinearSystem, steps: QuadraticSteps, limits: Limits, callback: Callable[[Iterate], Any] | None
    ) -> None:
        self._system = system
        self._steps = steps
        self._limits = limits
        self._callback = callback
        self._precision = precision_of(system.layout.real_name)
        self._deadline = time.perf_counter() + limits.max_time
        self._nit = self._failed_confirmations = 0
        self._f, self._norm = system.true_residual()
        self._peak = self._lowest_true_norm = self._norm
        self._is_true = True
        self._best = _Best(self._norm)
        self._shortest = math.inf  # of the inverse curvatures met so far
        self._longest = 0.0
        # -b is the gradient at 0, so neither the start nor the units decide.
        self._beside_b = LAX * self._precision.stiff_share * (system.b_norm or self._norm)
        self._confirm_at = 0.0
        self._tolerance = limits.tolerance(self._norm) if limits.has_tolerance else self._beside_b
        self._point = Point.at_start(Start(self._f, self._norm, True), 0.0, 1.0)  # as the confirmation reads it
        self._probes = Probes(self._precision, self._point, system, spend=lambda: None)
        self._confirmation = Confirmation(self._precision, self._point, Rounding(), self._probes)
        self._progress = Progress.starting_at(self._point)

    def solve(self) -> Result:
        system = self._system
        status = Status.NOT_FINITE_AT_START
        if math.isfinite(self._f) and math.isfinite(self._norm):
            status = self._descend()
        return Result(
            x=system.layout.shaped(system.x),
            fun=self._f,
            jac=system.layout.shaped(system.g),
            grad_norm=self._norm,
            status=status,
            nit=self._nit,
            nfev=system.products,
            njev=system.products,
            backend=system.layout.backend.name,
            kernels=system.kernels.name,
            history=None,
            _advice=advice_on_precision(system.layout.real_name) if status == Status.PRECISION else "",
        )

    def _descend(self) -> Status:
        while True:
            try:
                self._iterate()
            except Stop as stop:
                status = stop.status
            if status not in (Status.CONVERGED, Status.CALLBACK) and not self._best.is_here:
                self._system.return_to_best()
                self._is_true = False
            if not self._is_true:
                self._renew_residual()
            if status in (Status.CONVERGED, Status.NOT_POSITIVE_DEFINITE, Status.BADLY_SCALED):
                return status
            # At a stall, rounding may keep the residual from falling beside b.
            is_stuck = status == Status.PRECISION
            verdict = self._verdict(is_stuck)
            if not (is_stuck and isinstance(verdict, Gain)):
                return Status.CONVERGED if verdict is True else status
            if not self._take(verdict):
                return Status.BADLY_SCALED if verdict.is_neglected else status

    def _iterate(self) -> None:
        system = self._system
        step = 0.0
        while True:
            gg, gh, hh, self._norm = system.measure()
            self._peak = max(self._peak, self._norm)
            if gh > 0 and hh > 0 and math.isfinite(gg + hh):
                self._shortest = min(self._shortest, gh / hh)
                self._longest = max(self._longest, gg / gh)
            if self._norm <= self._tolerance:
                self._tighten()
            if not self._is_true and self._norm <= max(self._tolerance, self._confirm_at, self._drift()):
                self._check_the_recurrence()
            verdict = self._is_true and self._verdict(is_stuck=False)
            if isinstance(verdict, Gain) and not self._take(verdict):
                raise Stop(Status.BADLY_SCALED)
            is_solved = verdict is True or self._norm == 0
            if self._is_true and not is_solved and not system.has_product:
                gg, gh, hh, self._norm = system.measure()
            self._best.judge(self._norm)
            if self._callback is not None and self._nit:
                call_back(
                    self._callback,
                    system.layout,
                    system.x,
                    system.g,
                    None,
                    self._nit,
                    system.products,
                    self._f,
                    self._norm,
                    step,
                )
            if is_solved:
                raise Stop(Status.CONVERGED)
            self._check(gg, gh, hh)
            step = self._steps.next(gg, gh, hh)
            change = step * (0.5 * step * gh - gg)
            system.step(step, set_aside=self._best.is_here)
            self._f += change
            self._best.move(change, _DRIFT * self._precision.eps * step * gg * (step / self._shortest))
            self._nit = self._nit + 1
            self._is_true = False

    def _verdict(self, is_stuck: bool) -> Verdict:
        """On a true residual."""
        is_small = self._norm <= self._tolerance
        if self._limits.has_tolerance or not (self._norm and (is_small or is_stuck)):
            return is_small
        seen = Seen(self._shortest, self._longest)
        self._best = _Best(self._norm)  # the probes take its vector
        candidate = Candidate.STUCK if is_stuck else Candidate.NEAR
        verdict = self._confirmation.verdict(candidate if self._system.b_norm else Candidate.TO_ZERO, seen)
        self._tolerance = min(self._tolerance, self._norm / 2) if verdict is False else self._tolerance
        return verdict

    def _take(self, gain: Gain) -> bool:
        self._system.accept_probe()
        self._renew_residual()
        self._best = _Best(self._norm)
        self._lowest_true_norm = self._norm
        self._failed_confirmations = 0
        self._tolerance = max(self._tolerance, self._beside_b)
        return self._progress.note_gain(self._precision, gain, self._point, 0.0, is_cured=gain.rule == "origin")

    def _tighten(self) -> None:
        """To a residual at which x would be near, by the steps so far."""
        if self._limits.has_tolerance or not (self._system.b_norm and self._norm):
            return
        self._point.f = self._f
        self._point.grad_norm = self._norm
        slope = self._probes.slope()
        share = 1.0
        while share > self._precision.eps and not self._confirmation.is_near(
            slope, Seen(self._shortest, self._longest)
        ):
            slope = slope._replace(scale=2 * slope.scale, rate=slope.rate / 2)
            share /= 2
        if share < 1:
            self._tolerance = max(share, _LEAST_SHARE) * self._norm

    def _renew_residual(self) -> None:
        self._f, self._norm = self._system.true_residual()
        self._point.f = self._f
        self._point.grad_norm = self._peak = self._norm
        self._is_true = True

    def _drift(self) -> float:
        return _DRIFT * self._precision.eps * self._peak

    def _check_the_recurrence(self) -> None:
        """Replaces the recurrence's g by the true one."""
        recurred = self._norm
        after_spike = self._drift() > self._lowest_true_norm
        self._renew_residual()
        # Where the two disagree the floor may be near, so look again soon.
        self._confirm_at = 0.01 * self._norm if self._norm > 2 * recurred else 0.0
        if self._norm < 0.5 * self._lowest_true_norm:
            self._lowest_true_norm = self._norm
            self._failed_confirmations = 0
        elif not after_spike and self._norm > 2 * recurred:
            self._failed_confirmations += 1

    def _check(self, gg: float, gh: float, hh: float) -> None:
        if not math.isfinite(gg + gh + hh):
            raise Stop(Status.NOT_FINITE)
        if self._failed_confirmations >= _FAILED_CONFIRMATIONS:
            raise Stop(Status.PRECISION)
        if gh <= 0:
            underflow = gg < float(np.finfo(self._system.layout.real_name).smallest_normal) / self._precision.eps
            raise Stop(Status.PRECISION if underflow and gh == 0 else Status.NOT_POSITIVE_DEFINITE)
        if self._nit >= self._limits.maxiter:
            raise Stop(Status.MAXITER)
        if time.perf_counter() >= self._deadline:
            raise Stop(Status.MAX_TIME)
