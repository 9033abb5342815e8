"""Checks the arguments of `minimize`, places the data, builds the parts and runs them."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import asdict
from functools import partial
from typing import NamedTuple

from .. import _checks
from .._backends import choose_backend, move
from .._checkpoint import Checkpoints
from .._constraints.reading import Part, read_constraints
from .._constraints.system import System
from .._kernels import KERNEL_CHOICES
from .._kernels.notice import announcing
from .._metric.reading import Preconditioner, read_preconditioner
from .._nests.depth import require_shallow
from .._nests.layout import read_start
from .._objective import Objective
from .._ranks import Ranks, Replicas, ranks_of, require_agreement
from .._result import Result
from .._solver.methods import AnyMethod, choose_method
from .._solver.methods.cg import ConjugateMethod
from .._solver.stopping.limits import Limits
from .._types import Array
from .._vectors.bounds import BoxFacts, make_box
from .._vectors.labels import refuse_other_order
from .._vectors.layout import Layout
from .._vectors.memory import Demand
from .._vectors.penalty import L1, Prox
from .._workspaces.families import workspace_for
from .._workspaces.workspace import Needs, Problem
from .constrained_run import ConstrainedRun, IdleConstraintsRun
from .options import Options
from .run import Run

_VECTORS_OF_VALUES = 10  # that a solve with constraints holds at most


class _Checked(NamedTuple):
    """One rank's arguments, checked and placed on its device."""

    first_step: float | None
    limits: Limits
    checkpoint_every: float
    needs: Needs
    demand: Demand
    objective: Objective
    problem: Problem
    facts: BoxFacts
    constraints: list[Part]
    ctol: float | None


def solve(given: Options, prepared: Callable[[Run], None] = lambda run: None) -> Result:
    """An adapter that needs more than the result gets the run first."""
    with ExitStack() as stack:
        run = _prepare(given, stack)
        prepared(run)
        return run.solve(given.callback, given.history, given.progress)


def prepare(given: Options) -> Run:
    """For an adapter that keeps the workspace, and runs loops of its own on it."""
    with ExitStack() as stack:
        return _prepare(given, stack)


def _prepare(given: Options, stack: ExitStack) -> Run:
    ranks = ranks_of(given.comm)
    stack.callback(ranks.close)
    checked = ranks.together(lambda: _check_and_place(given, stack))
    require_agreement(ranks, _shared_settings(given, checked))
    facts = BoxFacts.joined(ranks.gather(checked.facts))
    is_called = any(ranks.gather(checked.needs.preconditioner.function is not None))
    run = ranks.together(partial(_build, given, _with_a_function(checked) if is_called else checked, facts, ranks))
    if isinstance(run, ConstrainedRun | IdleConstraintsRun):
        require_agreement(ranks, run.system.shared_settings)
    stack.enter_context(checked.demand.annotated())
    return run


def _check_and_place(given: Options, stack: ExitStack) -> _Checked:
    method = choose_method(given.method)
    first_step = None if given.first_step is None else _checks.between("first_step", given.first_step, 0)
    limits = Limits.checked(given.gtol, given.rtol, given.maxiter, given.maxfun, given.max_time, given.ftol)
    every = _checks.at_least("checkpoint_every", given.checkpoint_every, 0)
    ctol = None if given.ctol is None else _checks.at_least("ctol", given.ctol, 0)
    _check_options(given)
    stack.enter_context(announcing(given.progress))
    kernel_choice = _checks.one_of("kernels", given.kernels, KERNEL_CHOICES)
    l1 = given.penalty if isinstance(given.penalty, L1) else None
    require_shallow(x0=given.x0, bounds=given.bounds, precondition=given.precondition, penalty=l1 and l1.weight)
    refuse_other_order(given.x0, bounds=given.bounds, precondition=given.precondition, penalty=l1 and l1.weight)
    x0, layout_on = read_start("x0", given.x0, needs_autodiff=given.jac is None)
    backend = choose_backend(given.backend, x0, given.args)
    stack.enter_context(backend.activate())
    layout = layout_on(backend)
    preconditioner = read_preconditioner(layout, given.precondition)
    _require_served(preconditioner, method, given)
    if given.comm is None:  # else another rank may have a grid
        preconditioner = preconditioner.without_idle_grids()
    objective = Objective(given.fun, given.jac, given.args, layout, bool(given.has_aux), given.comm is not None)
    constraints = read_constraints(given.constraints, layout, moves=given.backend is not None)
    needs = Needs(method, bool(given.keep_best), preconditioner, _read_prox(layout, given, bool(constraints)))
    vectors, remedies = workspace_for(method).demand(needs, layout)
    vectors += preconditioner.own_vectors(layout) + 2 * bool(constraints)  # f's own gradient, and a vjp's
    demand = Demand(layout, vectors, [*remedies, "splitting x over devices with comm="])
    demand.require_room()
    with demand.explained():
        if given.backend is not None:
            objective.args = move(objective.args, backend)
        box = make_box(layout, given.bounds, preconditioner.diagonal, l1)
    demand.require_room()  # now that the problem's data has taken its share
    with demand.explained():
        kernels = stack.enter_context(closing(layout.kernels(kernel_choice)))
        problem = Problem(layout, kernels, objective, x0, box)
        facts = BoxFacts.of(layout, box)
    return _Checked(first_step, limits, every, needs, demand, objective, problem, facts, constraints, ctol)


def _shared_settings(given: Options, checked: _Checked) -> dict[str, object]:
    """Those on which all ranks must agree, by the words of the error if they do not."""
    method = checked.needs.method
    return {
        "method": method,
        "first_step": checked.first_step,
        **asdict(checked.limits),
        "the precision of x0": checked.problem.layout.real_name,
        "keep_best": given.keep_best,
        "checkpoint_every, and whether there is a checkpoint,": given.checkpoint is not None
        and checked.checkpoint_every,
        "resume": given.resume,
        "ctol": checked.ctol,
        "whether precondition has a Grid": checked.needs.preconditioner.grids is not None,
        "the number of constraints": len(checked.constraints),
    }


def _with_a_function(checked: _Checked) -> _Checked:
    """The ranks measure an operator together, so one that was given no callable takes the identity."""
    needs = checked.needs
    preconditioner = needs.preconditioner._replace(function=needs.preconditioner.function or (lambda g: g))
    return checked._replace(needs=needs._replace(preconditioner=preconditioner))


def _build(given: Options, checked: _Checked, facts: BoxFacts, ranks: Ranks) -> Run:
    needs = checked.needs
    _require_served(needs.preconditioner, needs.method, given)  # again, since another rank may have brought a callable
    layout = checked.problem.layout
    free = layout.backend.free_bytes() if checked.constraints and checked.demand.is_worth_asking else None
    with checked.demand.explained():
        workspace = workspace_for(needs.method)(needs, checked.problem, facts, ranks)
    system = None
    if checked.constraints:
        workspace.x = workspace.plain.projected(workspace.x)
        system = System(checked.constraints, workspace.layout, workspace.kernels, ranks, workspace.x)
        more = round(_VECTORS_OF_VALUES * system.size / (layout.size or 1), 2)  # only now is their number known
        checked.demand._replace(vectors=checked.demand.vectors + more).require_within(free)
    checkpoints = None
    if given.checkpoint is not None:
        problem: dict[str, object] = {
            "bounds": given.bounds is not None,
            "precondition": given.precondition is not None,
            "operator": needs.preconditioner.kind,
            "penalty": needs.prox.kind if needs.prox else None if given.penalty is None else "L1",
            "nest": workspace.layout.nest,
            "constraints": system and [list(shape) for shape in system.shapes],
        }
        checkpoints = Checkpoints(
            given.checkpoint, checked.checkpoint_every, given.resume, workspace, needs.method, problem
        )
    parts = needs.method, checked.first_step, checked.limits, workspace, checked.objective, checkpoints
    if system is None:
        return Run(*parts)
    if not system.size:
        return IdleConstraintsRun(*parts, system=system)

    def first_point() -> Array:
        return workspace.layout.copy_of(read_start("x0", given.x0, needs_autodiff=given.jac is None)[0])

    return ConstrainedRun(*parts, system=system, box=checked.problem.box, ctol=checked.ctol, first_point=first_point)


def _check_options(given: Options) -> None:
    for name in ("keep_best", "progress", "history", "resume", "has_aux"):
        _checks.flag(name, getattr(given, name))
    if given.callback is not None:
        _checks.function("callback", given.callback)
    if given.ctol is not None and given.constraints is None:
        raise ValueError("ctol is the tolerance of constraints=, and there are none")
    if given.resume and given.checkpoint is None:
        raise ValueError("resume=True needs checkpoint=, the file to resume from")


def _require_served(preconditioner: Preconditioner, method: AnyMethod, given: Options) -> None:
    name = "precondition=Grid()" if preconditioner.grids else "a callable precondition"
    if preconditioner.has_operator and (given.penalty is not None or given.project is not None):
        raise ValueError(
            f"{name} cannot be combined with a penalty or a projection, which would have to be taken in its metric. "
            "Write a box as bounds=, or smooth the penalty and add it to f."
        )
    if preconditioner.grids and isinstance(method, ConjugateMethod):
        raise ValueError(
            f"{name} cannot serve method {method.name!r}, whose directions are conjugate only in a metric that does "
            'not change. Use method="lbfgs", or cbbgpu.LBFGS(pairs=1) for less memory.'
        )


def _read_prox(layout: Layout, given: Options, has_constraints: bool) -> Prox | None:
    if given.penalty is not None and given.project is not None:
        raise ValueError("penalty and project cannot be combined: pass one penalty whose prox does both")
    if given.project is None and (given.penalty is None or isinstance(given.penalty, L1)):
        return None
    name = "project" if given.penalty is None else "a penalty other than cbbgpu.L1"
    reasons = {
        "bounds": "apply them inside it",
        "precondition": "its step would have to be taken in the preconditioner's metric",
    }
    if has_constraints:
        reasons["constraints"] = "write the set as bounds or as one more constraint"
    if not isinstance(given.comm, Replicas):
        reasons["comm"] = "it would need the other ranks' blocks"
    for option, reason in reasons.items():
        if getattr(given, option) is not None:
            raise ValueError(f"{name} cannot be combined with {option}: {reason}")
    return Prox(layout, given.penalty, given.project)
