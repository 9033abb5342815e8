"""cbbgpu and its peers behind one call, with one count of evaluations and one judge."""

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import cbbgpu
from cbbgpu._backends import Backend
from cbbgpu._types import Array

from .common import timed


@dataclass
class Task:
    """`fill(x, out)` writes the gradient and returns f. `value` gives f alone, where that is cheaper."""

    fill: Callable[[Array, Array], float]
    x0: Array
    gtol: float
    budget: int
    bounds: tuple[Array, Array] | None = None
    value: Callable[[Array], float] | None = None

    def grad_norm(self, x: Array) -> float:
        """The judge: the projected gradient, evaluated afresh."""
        g = np.empty_like(self.x0)
        self.fill(x, g)
        if self.bounds is not None:
            g = np.clip(-g, self.bounds[0] - x, self.bounds[1] - x)
            if ((x < self.bounds[0]) | (x > self.bounds[1])).any():
                return np.inf
        return float(np.abs(g).max())


class Outcome(NamedTuple):
    solved: bool  # says the judge
    claimed: bool  # says the solver
    evaluations: int
    seconds: float
    grad_norm: float
    cause: str


class _OverBudget(Exception):
    pass


class Counted:
    """Every call counts as one evaluation, whether it asks for f, the gradient or both."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self.count = 0
        self._scratch = np.empty_like(task.x0)

    def _spend(self) -> None:
        if self.count >= self._task.budget:
            raise _OverBudget
        self.count += 1

    def fill(self, x: Array, out: Array) -> float:
        self._spend()
        return self._task.fill(x, out)

    def pair(self, x: Array) -> tuple[float, Array]:
        g = np.empty_like(x)
        return self.fill(x, g), g

    def value(self, x: Array) -> float:
        if self._task.value is None:
            return self.fill(x, self._scratch)
        self._spend()
        return self._task.value(x)


# Each returns x, whether it claims success, and its own word on why it stopped.
Solver = Callable[[Task, Counted], tuple[Array, bool, str]]


def ours(method: Any, task: Task, f: Counted) -> tuple[Array, bool, str]:
    result = cbbgpu.minimize(
        f.fill, task.x0, jac="inplace", method=method, bounds=task.bounds, gtol=task.gtol, maxfun=task.budget
    )
    return result.x, result.success, result.status.name


def lbfgsb(task: Task, f: Counted, pairs: int = 10) -> tuple[Array, bool, str]:
    import scipy.optimize

    # ftol=0 leaves the gradient as the only test, as for the others.
    options = {"gtol": task.gtol, "ftol": 0, "maxfun": task.budget, "maxiter": task.budget, "maxcor": pairs}
    bounds = task.bounds and scipy.optimize.Bounds(*task.bounds)
    result = scipy.optimize.minimize(f.pair, task.x0, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return result.x, result.success, result.message


def with_copies(gpu: Backend, fill: Callable[[Array, Array], Any], size: int) -> Callable[[Array, Array], float]:
    """The usual way to give SciPy an objective on a GPU: x and the gradient cross at each evaluation."""
    x_there, g_there = (gpu.empty(size, np.float64) for _ in range(2))

    def on_the_host(x: Array, g: Array) -> float:
        x_there.set(x)
        f = fill(x_there, g_there)
        g_there.get(out=g)
        return float(f)

    return on_the_host


def _scipy_cg(task: Task, f: Counted) -> tuple[Array, bool, str]:
    import scipy.optimize

    options = {"gtol": task.gtol, "norm": np.inf, "maxiter": task.budget}
    result = scipy.optimize.minimize(f.pair, task.x0, jac=True, method="CG", options=options)
    return result.x, result.success, result.message


def _cg_descent(task: Task, f: Counted) -> tuple[Array, bool, str]:
    import pycgdescent

    def gradient(out: Array, x: Array) -> None:
        f.fill(x, out)

    result = pycgdescent.minimize(
        f.value,
        task.x0.copy(),
        jac=gradient,
        funjac=lambda out, x: f.fill(x, out),
        tol=task.gtol,
        options={"memory": 0, "StopRule": True, "StopFac": 0.0},
    )
    return result.x, result.success, result.message


def minimize_by_torch(x: Array, g: Array, evaluate: Callable[[], float], gtol: float, budget: int) -> None:
    """Moves the tensor x. `evaluate` writes the gradient there into g."""
    import torch

    x.requires_grad_().grad = g
    # Its docs advise a shorter history than the default of 100 for large problems; 10 is L-BFGS-B's.
    optimiser = torch.optim.LBFGS(
        [x],
        max_iter=budget,
        max_eval=budget,
        tolerance_grad=gtol,
        tolerance_change=0,
        history_size=10,
        line_search_fn="strong_wolfe",
    )
    optimiser.step(evaluate)


def _torch_lbfgs(task: Task, f: Counted) -> tuple[Array, bool, str]:
    import torch

    x = task.x0.copy()
    g = np.empty_like(x)
    minimize_by_torch(torch.from_numpy(x), torch.from_numpy(g), lambda: f.fill(x, g), task.gtol, task.budget)
    return x, False, "it reports no status"


class _Optax:
    """optax.lbfgs with its zoom line search. The step is compiled once per shape, so warm it up before timing it."""

    def __init__(self) -> None:
        self._steps: dict[tuple[int, ...], Any] = {}
        self._objective: Counted

    def __call__(self, task: Task, f: Counted) -> tuple[Array, bool, str]:
        import jax
        import optax

        jax.config.update("jax_enable_x64", True)
        self._objective = f
        x = jax.numpy.asarray(task.x0)
        if x.shape not in self._steps:
            self._steps[x.shape] = self._compile(x)
        # Copies, since the state's arrays start as one and each is given up to the step.
        state = jax.tree.map(jax.numpy.copy, optax.lbfgs().init(x))
        norm = np.inf
        while norm > task.gtol and f.count < task.budget - 25:  # a line search takes up to 20 evaluations
            x, state, norm = self._steps[x.shape](x, state)
        return x, norm <= task.gtol, ""

    def _compile(self, like: Array) -> Any:
        import jax
        import optax

        def on_host(x: Array) -> tuple[Array, Array]:
            f, g = self._objective.pair(np.asarray(x))
            return np.float64(f), g

        def both(x: Array) -> Any:
            return jax.pure_callback(on_host, (jax.ShapeDtypeStruct((), like.dtype), like), x)

        value = jax.custom_vjp(lambda x: both(x)[0])
        value.defvjp(both, lambda g, weight: (weight * g,))

        def step(x: Array, state: Any) -> Any:
            f, g = optax.value_and_grad_from_state(value)(x, state=state)
            updates, state = optax.lbfgs().update(g, state, x, value=f, grad=g, value_fn=value)
            return optax.apply_updates(x, updates), state, abs(optax.tree.get(state, "grad")).max()

        return jax.jit(step, donate_argnums=1)


METHODS: dict[str, Any] = {
    "L-BFGS": "lbfgs",
    "L-BFGS, 1 pair": cbbgpu.LBFGS(pairs=1),
    "ACBB": "acbb",
    "ABBmin": "abbmin",
    "BB": "bb",
    "CBB": "cbb",
    "SPG2": "spg",
    "CG": "cg",
    "PRP+": "prp+",
}
SOLVERS: dict[str, Solver] = {
    **{name: partial(ours, method) for name, method in METHODS.items()},
    "SciPy's CG": _scipy_cg,
    "pycgdescent": _cg_descent,
    "L-BFGS-B": lbfgsb,
    "torch LBFGS": _torch_lbfgs,
    "optax L-BFGS": _Optax(),
}
WITHOUT_BOUNDS = {"CG", "PRP+", "SciPy's CG", "pycgdescent", "torch LBFGS", "optax L-BFGS"}


def run(solver: Solver, task: Task) -> Outcome:
    counted = Counted(task)

    def attempt() -> Any:
        with warnings.catch_warnings(), contextlib.suppress(_OverBudget):
            warnings.simplefilter("ignore")
            return solver(task, counted)
        return None, False, "over the budget"

    seconds, (x, claimed, cause) = timed(attempt)
    norm = np.inf if x is None else task.grad_norm(np.asarray(x))
    return Outcome(norm <= task.gtol, bool(claimed), counted.count, seconds, norm, cause)
