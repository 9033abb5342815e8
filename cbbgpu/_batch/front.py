"""`minimize_batch`, the front door."""

import functools
import inspect
import math
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import fields
from typing import Any, ParamSpec

from array_api_compat import is_jax_array

from .. import _checks
from .._backends import Backend, choose_backend, is_traced, move, place
from .._kernels import KERNEL_CHOICES, fused_kernels
from .._kernels.notice import announcing
from .._minimize.options import Options
from .._nests.depth import require_shallow
from .._nests.structure import leaves_of
from .._solver.methods import LBFGS
from .._solver.precision import precision_of
from .._solver.stopping.limits import Limits
from .._solver.stopping.progress import WINDOW
from .._solver.stopping.valleys import FEW
from .._types import Array
from .._vectors.labels import refuse_other_order
from .._vectors.layout import Layout
from .._vectors.memory import Demand
from .._watch.progress import RowsBar
from .data import count_rows, refuse_lists_of_rows, values_per_row
from .driver import Driver
from .inputs import read_bounds, read_starts
from .objective import BatchObjective
from .result import BatchResult
from .rule.row import Budget, Row, Settings
from .steps.choice import choose_steps
from .steps.interface import Answers, Plan

Arguments = ParamSpec("Arguments")
# A piece's state takes at most this share of the free memory. The rest is for the objective, and for dropping rows.
_MEMORY_SHARE = 0.25
_HOST_PIECE = 1 << 28  # bytes of state. On a CPU, a larger piece only makes the objective's temporaries slower
_VECTORS = 16  # of a row, besides its pairs: the state, the bounds, and the temporaries of the start
# A drop takes a GPU's host about ten launches. It repays them if each later call reads this many values fewer.
_WORTH_DROPPING = 1 << 20
_MOST = 2**31 - 1  # of a row's counts


def _refusing_the_options_of_minimize(function: Callable[Arguments, BatchResult]) -> Callable[Arguments, BatchResult]:
    lacking = {field.name for field in fields(Options)} - set(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*args: Arguments.args, **options: Arguments.kwargs) -> BatchResult:
        if refused := lacking & set(options):
            names = ", ".join(sorted(refused))
            raise TypeError(
                f"minimize_batch takes no {names}; for that, call cbbgpu.minimize on each problem or on their sum"
            )
        return function(*args, **options)

    return checked


@_refusing_the_options_of_minimize
def minimize_batch(
    fun: Callable[..., Any],
    x0: Array,
    args: Any = (),
    *,
    shared: Any = (),
    jac: bool | Callable[..., Any] | None = None,
    method: str | LBFGS = "lbfgs",
    backend: str | None = None,
    kernels: str = "auto",
    bounds: Any = None,
    gtol: float | None = None,
    rtol: float | None = None,
    ftol: float | None = None,
    maxiter: float | None = None,
    maxfun: float | None = None,
    max_time: float | None = None,
    progress: bool = False,
    drop: bool | None = None,
    batch_size: int | None = None,
    constraints: None = None,
) -> BatchResult:
    """Minimises many independent problems by L-BFGS, with one call of `fun` for a trial of every one.

    Each has its own line search, pairs, bounds, budget and status. With JAX arrays it works under `jit` and `vmap`.

    Args:
        fun: `fun(x, *args, *shared)` returns f, with one value for each row of x. x is on loan, and may have fewer
            rows than x0.
        x0: The starts, with a row of any shape for each problem: float32, float64 or integers. Never changed.
            A single row serves every row of `args`.
        args: Data with a row for each problem. Its arrays and DataFrames lose the same rows as x.
        shared: Data for all problems, which is passed whole.
        jac: True if `fun` returns (f, g); a callable like `fun` that returns g; None for autodiff of torch and JAX.
        method: "lbfgs", or its settings, such as `LBFGS(pairs=5)`.
        backend, kernels: As in `minimize`. `backend` moves x0, the bounds, `args` and `shared`.
        bounds: A pair (lower, upper), each None or anything that broadcasts to x0.
        gtol, rtol, ftol, maxiter, maxfun: As in `minimize`, for each problem by itself.
        max_time: Seconds for the whole batch.
        progress: Show a bar of the problems that have ended.
        drop: Whether to stop evaluating the rows that have ended. By default where it pays, and not on JAX.
        batch_size: The rows to solve at a time. By default as many as fit, on a CPU in 256 MiB if rows are dropped.
        constraints: Refused: a batch takes only bounds.
    """
    started = time.perf_counter()
    if constraints is not None:
        raise TypeError(
            "minimize_batch takes bounds, but no constraints. Use cbbgpu.minimize on the sum of the problems, with "
            "one Constraint that has a value for each"
        )
    settings = _read_method(method)
    limits = Limits.checked(gtol, rtol, maxiter, maxfun, max_time, ftol)
    choice = _checks.one_of("kernels", kernels, KERNEL_CHOICES)
    _checks.flag("progress", progress)
    _checks.flag("drop", False if drop is None else drop)
    batch_size = None if batch_size is None else _checks.whole("batch_size", batch_size, 1)
    args, shared = (value if isinstance(value, tuple) else (value,) for value in (args, shared))
    require_shallow(x0=x0, args=args, bounds=bounds, shared=shared if backend is None else ())
    refuse_other_order(x0, bounds=bounds)
    x0 = read_starts(x0)
    count = count_rows(args, tuple(x0.shape))
    where = _backend_for(backend, x0, (args, shared))
    with where.activate(), announcing(progress), ExitStack() as stack:
        if where.library == "jax":
            x0 = place(x0, where)  # which narrows it, unless JAX has float64 enabled
        layout = Layout(where, x0).with_shape((count, *x0.shape[1:]))
        Demand(layout, 2, ["fewer rows of x0 and args in one call"]).require_room()  # for the result's x and jac
        name, make_steps = choose_steps(choice, where, layout.real_name)
        objective = BatchObjective(fun, jac, shared if backend is None else move(shared, where), layout)
        if name == "fused":
            stack.enter_context(closing(fused_kernels(where, 1, layout.real_name)))  # it ends the threads
        driver = Driver(
            layout=layout,
            objective=objective,
            box=read_bounds(bounds, layout.shape, where, layout.real_name),
            plan=_plan(layout, settings, limits),
            make_steps=make_steps,
            least_drop=_least_drop(layout, settings.pairs, drop, args, shared),
            moves_args=backend is not None,
            deadline=started + limits.max_time,
            report=stack.enter_context(closing(RowsBar(count))) if progress else None,
        )
        drops = driver.least_drop < math.inf
        size, demand = _piece(layout, settings.pairs, batch_size, is_capped=where.on_host and drops)
        if drops or size < count:
            refuse_lists_of_rows(args, count)
        with demand.annotated():
            answers = driver.solve(x0, args, size) if count else _no_answers(layout)
        if driver.report is not None:
            driver.report(count)
        x, g = (where.xp.reshape(each, layout.shape) for each in (answers.x, answers.jac))
        return BatchResult(*answers._replace(x=x, jac=g), backend=where.name, kernels=name)


def _read_method(method: Any) -> LBFGS:
    if isinstance(method, LBFGS):
        return method
    if not (isinstance(method, str) and method.lower() == "lbfgs"):
        raise ValueError(
            f'method must be "lbfgs" or cbbgpu.LBFGS(...) in minimize_batch; got {method!r}. The other methods fail on '
            "ordinary small fits, and are only in cbbgpu.minimize."
        )
    return LBFGS()


def _backend_for(name: str | None, x0: Array, data: Any) -> Backend:
    """Under `jit` or `vmap` any input may be traced, and then so is the solve."""
    is_jax = is_traced(x0) or (name is None and (is_jax_array(x0) or any(map(is_traced, leaves_of(data)))))
    if not is_jax:
        return choose_backend(name, x0, data)
    if name not in (None, "auto"):
        raise ValueError(f"backend={name!r} cannot move arrays that JAX is tracing")
    from .._backends.jax import TracingBackend
    from .steps import traced  # noqa: F401  # it makes the result a pytree

    return TracingBackend(x0)


def _plan(layout: Layout, settings: LBFGS, limits: Limits) -> Plan:
    n = math.prod(layout.shape[1:])
    counts = limits.maxiter, limits.maxfun, WINDOW * n
    precision = precision_of(layout.real_name, limits.ftol)
    directions = min(n, settings.pairs) if n < FEW else 0
    return Plan(
        pairs=settings.pairs,
        settings=Settings.of(precision, not limits.has_tolerance, settings.diagonal, directions),
        budget=Budget._make(min(each, _MOST) for each in counts),
        gtol=limits.gtol or 0.0,
        rtol=limits.rtol or 0.0,
    )


def _least_drop(layout: Layout, pairs: int, drop: bool | None, args: tuple[Any, ...], shared: tuple[Any, ...]) -> float:
    """The fewest rows that are worth dropping. JAX would compile its step again for each number of rows."""
    if drop is not None:
        return 1 if drop else math.inf
    if layout.backend.library == "jax":
        return math.inf
    if layout.backend.on_host:
        return 1
    state = (_VECTORS + 2 * pairs) * math.prod(layout.shape[1:]) + len(fields(Row))
    return _WORTH_DROPPING / (state + values_per_row(args, shared))


def _piece(layout: Layout, pairs: int, batch_size: int | None, is_capped: bool) -> tuple[int, Demand]:
    """The rows to solve at a time, and the memory that they take."""
    count = max(1, layout.shape[0])
    n = math.prod(layout.shape[1:])
    vectors = _VECTORS + 2 * pairs + 2 * (len(fields(Row)) + pairs) / n  # the scalars are float64 on the CPU
    row_bytes = vectors * layout.with_shape((n,)).nbytes
    size = min(batch_size or count, count)
    if batch_size is None and count * row_bytes >= 1 << 20:
        if (free := layout.backend.free_bytes()) is not None:  # the results need room too
            size = min(size, int(_MEMORY_SHARE * (free - 4 * layout.nbytes) / row_bytes))
        if is_capped:
            size = min(size, int(_HOST_PIECE / row_bytes))
        size = max(size, 1)
    demand = Demand(layout.with_shape((size, n)), round(vectors), ["a smaller batch_size", "fewer pairs"])
    demand.require_room()
    return size, demand


def _no_answers(layout: Layout) -> Answers:
    xp = layout.backend.xp
    device = layout.backend.device
    reals, counts = (xp.zeros(0, dtype=dtype, device=device) for dtype in (layout.real, xp.int32))
    return Answers(reals, reals, reals, reals, counts, counts, counts)
