"""L-BFGS behind the options, stopping tests and results of SciPy's L-BFGS-B."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._constraints.reading import as_list
from .._minimize.front import arguments
from .._minimize.prepare import solve
from .._minimize.run import Run
from .._result import Iterate, Result
from .._solver.methods import LBFGS
from .._solver.methods.lbfgs import MOST_PAIRS, QuasiNewton
from .._solver.point import Point
from .._status import Status, Stop
from .._types import Array
from .scipy import CODES, OPTIONS
from .scipy_calls import Calls, adapt_callback, as_sides, backend_for, known_options, known_to_shgo_as, warn_of_hessians

_EPS = float(np.finfo(float).eps)
_FLAT = 100 * _EPS  # a relative decrease in f that is rounding
# Callers match on these texts, so they are SciPy's.
_BY_GTOL = 0, "CONVERGENCE: NORM OF PROJECTED GRADIENT <= PGTOL"
_BY_FTOL = 0, "CONVERGENCE: RELATIVE REDUCTION OF F <= FACTR*EPSMCH"
_BY_MAXITER = 1, "STOP: TOTAL NO. OF ITERATIONS REACHED LIMIT"
_BY_MAXFUN = 1, "STOP: TOTAL NO. OF F,G EVALUATIONS EXCEEDS LIMIT"
_BY_CALLBACK = 99, "`callback` raised `StopIteration`."
_AT_A_CLIFF = 2, "ABNORMAL: f has stopped falling where its gradient is far steeper than at x0. Rescale x, or smooth f."


@dataclass(frozen=True, kw_only=True)
class _WithSearchLimit(LBFGS):
    maxls: int = 20

    @property
    def _most_trials(self) -> int:
        return self.maxls


class _Tests:
    """L-BFGS-B's tests after each iteration, besides that of the gradient."""

    def __init__(self, calls: Calls, ftol: float, maxiter: float, maxfun: float) -> None:
        self._calls = calls
        self._ftol = ftol
        self._maxiter = maxiter
        self._maxfun = maxfun
        self._f = math.inf
        self._was_small = False
        self._is_flat = False
        self.outcome: tuple[int, str] | None = None

    def __call__(self, point: Point) -> None:
        # One small decrease may be chance, so it takes two in a row.
        decrease = (self._f - point.f) / max(abs(point.f), abs(self._f), 1)
        is_small = decrease <= self._ftol and self._ftol > 0
        self._is_flat = decrease <= _FLAT
        if is_small and self._was_small:
            self.outcome = _BY_FTOL
        elif point.nit >= self._maxiter:
            self.outcome = _BY_FTOL if is_small else _BY_MAXITER
        elif self._calls.count > self._maxfun:
            self.outcome = _BY_FTOL if is_small else _BY_MAXFUN
        self._f = point.f
        self._was_small = is_small
        if self.outcome:
            raise Stop(Status.CALLBACK)

    def noting_a_stop(self, callback: Callable[[Iterate], Any]) -> Callable[[Iterate], None]:
        """SciPy reports a callback's stop even at a point that passes its tests."""

        def noted(state: Iterate) -> None:
            self.outcome = _BY_CALLBACK
            callback(state)
            self.outcome = None

        return noted

    def conclude(self, result: Result, first_grad_norm: float) -> tuple[int, str]:
        if self.outcome == _BY_CALLBACK:
            return self.outcome
        if result.success:
            return _BY_GTOL
        if self.outcome not in (None, _BY_FTOL):
            return self.outcome
        # With ftol=0, SciPy succeeds at the first step that leaves f as it was. We go on until x stands still too.
        is_exhausted = result.status == Status.PRECISION and self._ftol >= 0 and self._is_flat
        if self._was_small or is_exhausted:
            is_steep = result.grad_norm > 10 * first_grad_norm and result.grad_norm * abs(result.x).max() > abs(
                result.fun
            )
            return _AT_A_CLIFF if is_steep else _BY_FTOL
        return CODES.get(
            result.status, 2
        ), f"{'STOP' if result.status == Status.MAX_TIME else 'ABNORMAL'}: {result.message}"


@known_to_shgo_as("l-bfgs-b")
def scipy_lbfgsb(
    fun: Callable[..., Any],
    x0: Array,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    *,
    maxcor: int = 10,
    ftol: float | None = None,
    gtol: float | None = None,
    eps: Any = 1e-8,
    maxfun: float = 15000,
    maxiter: float = 15000,
    maxls: int = 20,
    finite_diff_rel_step: Any = None,
    workers: Any = None,
    iprint: Any = None,
    disp: Any = None,
    backend: str | None = None,
    **options: Any,
) -> Any:
    """Pass this as `method=` to `scipy.optimize.minimize`, in place of "L-BFGS-B".

    It takes the options of L-BFGS-B with their defaults, among them ftol=2.2e-9 and gtol=1e-5, and returns its fields.
    As there, a small enough decrease in f is a success; `message` says which test held. `iprint` and `disp` do nothing.
    `options={"backend": "cupy"}` moves x0 and `args` to a GPU, where `fun` and `jac` then run. Other keywords of
    `cbbgpu.minimize`, such as `checkpoint`, may be options too.
    """
    from scipy.optimize import OptimizeResult

    from .inverse_hessian import InverseHessian

    if as_list(constraints):
        raise ValueError("cbbgpu.scipy_lbfgsb does not support constraints, only bounds; use cbbgpu.scipy_method")
    warn_of_hessians(hess, hessp)
    options = known_options(options, OPTIONS - {"method", "rtol"})
    ftol = (1e7 * _EPS if tol is None else tol) if ftol is None else ftol
    gtol = (1e-5 if tol is None else tol) if gtol is None else gtol
    x0 = np.asarray(x0, np.float64).ravel()
    bounds = as_sides(bounds)
    if bounds is not None:
        _check_bounds(bounds, x0.size)
    if not _checks.at_least("maxls", maxls, -math.inf) > 0:
        raise ValueError("maxls must be positive.")
    method = _WithSearchLimit(pairs=min(_checks.whole("maxcor", maxcor, 1), MOST_PAIRS), maxls=math.ceil(maxls))
    differences = {"method": "2-point", "abs_step": eps, "rel_step": finite_diff_rel_step}
    if finite_diff_rel_step is not None and np.all(eps == 1e-8):
        differences["abs_step"] = None
    calls = Calls(fun, jac, x0.size, bounds, differences | ({"workers": workers} if workers else {}))
    limits = (_checks.at_least(*pair, -math.inf) for pair in (("ftol", ftol), ("maxiter", maxiter), ("maxfun", maxfun)))
    tests = _Tests(calls, *limits)

    runs: list[Run] = []

    def prepared(run: Run) -> None:
        runs.append(run)
        run.stopping_tests.append(tests)

    options |= {"backend": backend_for(backend, calls.uses_differences), "gtol": gtol, "maxiter": math.inf}
    options["callback"] = None if callback is None else tests.noting_a_stop(adapt_callback(callback))
    result = solve(arguments(calls, x0, args, jac=True, method=method, bounds=bounds, **options), prepared).to_numpy()
    loop = runs[0].loop
    assert isinstance(loop.direction, QuasiNewton)
    status, message = tests.conclude(result, loop.point.grad_norm_start)
    if status == 0 and bounds is not None and np.all(bounds.lb == bounds.ub):
        message = "All independent variables were fixed by bounds."
    if calls.uses_differences and bounds is not None:
        result.jac[np.broadcast_to(np.ravel(bounds.lb == bounds.ub), x0.shape)] = math.nan  # as SciPy marks the unknown
    return OptimizeResult(
        fun=result.fun,
        jac=result.jac,
        nfev=calls.count,
        njev=result.njev,
        nit=result.nit,
        status=status,
        message=message,
        x=result.x,
        success=status == 0,
        hess_inv=InverseHessian(x0.size, loop.direction.stored_pairs()),
        **({} if result.history is None else {"history": result.history}),
    )


def _check_bounds(bounds: Any, size: int) -> None:
    """In SciPy's words, which its callers may look for."""
    if {np.size(bounds.lb), np.size(bounds.ub)} - {1, size}:
        raise ValueError("The number of bounds is not compatible with the length of `x0`.")
    if np.any(np.greater(bounds.lb, bounds.ub)):
        raise ValueError("An upper bound is less than the corresponding lower bound.")


def fmin_l_bfgs_b(
    func: Callable[..., Any],
    x0: Array,
    fprime: Callable[..., Any] | None = None,
    args: Any = (),
    approx_grad: Any = 0,
    bounds: Any = None,
    m: int = 10,
    factr: float = 1e7,
    pgtol: float = 1e-5,
    epsilon: float = 1e-8,
    iprint: Any = None,
    maxfun: float = 15000,
    maxiter: float = 15000,
    disp: Any = None,
    callback: Callable[..., Any] | None = None,
    maxls: int = 20,
    *,
    backend: str | None = None,
) -> tuple[Array, float, dict[str, Any]]:
    """`scipy.optimize.fmin_l_bfgs_b`, with its arguments, on `scipy_lbfgsb`.

    Returns x, f, and a dict with `grad`, `task`, `funcalls`, `nit` and `warnflag`.
    """
    args = tuple(args) if np.iterable(args) else args  # here SciPy unpacks any sequence, and in `minimize` only a tuple
    jac = None if approx_grad else True if fprime is None else fprime
    if bounds is not None and not hasattr(bounds, "lb") and len(bounds) != np.size(x0):
        raise ValueError("length of x0 != length of bounds")
    limits: dict[str, Any] = {
        "maxcor": m,
        "ftol": factr * _EPS,
        "gtol": pgtol,
        "maxfun": maxfun,
        "maxiter": maxiter,
        "maxls": maxls,
    }
    result = scipy_lbfgsb(func, x0, args, jac, bounds=bounds, callback=callback, eps=epsilon, backend=backend, **limits)
    details = {"grad": result.jac, "task": result.message, "funcalls": result.nfev, "nit": result.nit}
    return result.x, result.fun, details | {"warnflag": min(result.status, 2)}
