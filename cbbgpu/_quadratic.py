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
from ._solver.limits import Limits
from ._solver.methods.quadratic import QuadraticSteps
from ._solver.precision import precision_of
from ._status import Status, Stop, advice_on_precision
from ._types import Array
from ._vectors.layout import Layout, as_numeric_array
from ._vectors.linear_system import LinearSystem

# The recurrence for g has no digits left once g is this many rounding errors of its own peak.
_DRIFT = 10.0
# This many true residuals in a row that fail to halve make a stall.
_FAILED_CONFIRMATIONS = 5
_RETURNING_BEST = (Status.MAXITER, Status.MAX_TIME)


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

    The other arguments are those of `minimize`. With no tolerance given, the residual is set against b. On a budget the
    result is the point of lowest f. Its `jac` is the true Ax - b, which alone decides `success`, and `nfev` counts the
    products with A.
    """
    steps = QuadraticSteps(method, cycle, first_step)
    limits = Limits.checked(gtol, rtol, maxiter, None, max_time)
    kernels = _checks.one_of("kernels", kernels, KERNEL_CHOICES)
    if callback is not None:
        _checks.function("callback", callback)
    b = as_numeric_array("b", b)
    where = choose_backend(backend, b)
    with where.activate():
        layout = Layout(where, b, "b")
        system = LinearSystem(layout, kernels, A, b, x0)
        with closing(system.kernels):
            return _Descent(system, steps, limits, callback).solve()


class _Descent:
    def __init__(
        self, system: LinearSystem, steps: QuadraticSteps, limits: Limits, callback: Callable[[Iterate], Any] | None
    ) -> None:
        self._system, self._steps, self._limits, self._callback = system, steps, limits, callback
        self._precision = precision_of(system.layout.real_name)
        self._deadline = time.perf_counter() + limits.max_time
        self._nit = self._failed_confirmations = 0
        self._f, self._norm = system.true_residual()
        self._peak = self._lowest_true_norm = self._norm
        self._is_true = True
        self._above_best = 0.0  # f less the lowest f, which the sum of small changes keeps exact
        self._tolerance = self._confirm_at = self._choose_tolerance()

    def _choose_tolerance(self) -> float:
        """By default, the paper's test as from x0 = 0, so that neither the start nor a small b decides."""
        limits, precision = self._limits, self._precision
        if limits.is_literal:
            return limits.tolerance(precision, self._norm)
        return limits.in_any_units(precision, self._system.b_norm or self._norm)

    def solve(self) -> Result:
        system, status = self._system, Status.NOT_FINITE_AT_START
        if math.isfinite(self._f) and math.isfinite(self._norm):
            try:
                self._iterate()
            except Stop as stop:
                status = stop.status
            if status in _RETURNING_BEST and self._above_best > 0:
                system.return_to_best()
                self._is_true = False
            if not self._is_true:
                self._f, self._norm = system.true_residual()
            if self._norm <= self._tolerance and status != Status.NOT_POSITIVE_DEFINITE:
                status = Status.CONVERGED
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

    def _iterate(self) -> None:
        system, step = self._system, 0.0
        while True:
            gg, gh, hh, self._norm = system.measure()
            self._peak = max(self._peak, self._norm)
            if not self._is_true and self._norm <= max(self._confirm_at, self._drift()):
                self._confirm()
                if self._norm > self._tolerance:
                    gg, gh, hh, self._norm = system.measure()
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
            self._check(gg, gh, hh)
            step = self._steps.next(gg, gh, hh)
            change = step * (0.5 * step * gh - gg)
            system.step(step, set_aside=self._above_best == 0 and change > 0)
            self._f, self._above_best = self._f + change, max(0.0, self._above_best + change)
            self._nit, self._is_true = self._nit + 1, False

    def _drift(self) -> float:
        return _DRIFT * self._precision.eps * self._peak

    def _confirm(self) -> None:
        """Replaces the recurrence's g by the true one."""
        recurred, after_spike = self._norm, self._drift() > self._lowest_true_norm
        self._f, self._norm = self._system.true_residual()
        # Where the two disagree the floor may be near, so look again soon.
        self._confirm_at = max(self._tolerance, 0.01 * self._norm if self._norm > 2 * recurred else 0.0)
        self._peak, self._is_true = self._norm, True
        if self._norm < 0.5 * self._lowest_true_norm:
            self._lowest_true_norm, self._failed_confirmations = self._norm, 0
        elif not after_spike and self._norm > 2 * recurred:
            self._failed_confirmations += 1

    def _check(self, gg: float, gh: float, hh: float) -> None:
        if self._norm <= self._tolerance:
            raise Stop(Status.CONVERGED)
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
