"""Checks the arguments of `minimize`, places the data, builds the parts and runs them."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import asdict
from types import SimpleNamespace
from typing import Any

from . import _checks
from ._backends import choose_backend, move
from ._checkpoint import Checkpoints
from ._kernels import KERNEL_CHOICES
from ._objective import Objective
from ._ranks import Team, make_team, require_agreement
from ._result import Result
from ._run import Run
from ._solver.limits import Limits
from ._solver.methods import Method, choose_method
from ._types import Array
from ._vectors.bounds import l1_weights, make_box
from ._vectors.families import WORKSPACES
from ._vectors.layout import Layout
from ._vectors.memory import Demand
from ._vectors.nested import read_start
from ._vectors.penalty import L1, Prox
from ._vectors.preconditioner import as_matvec
from ._vectors.probed import ProbedWorkspace
from ._vectors.workspace import Needs


def solve(given: SimpleNamespace, prepared: Callable[[Run], None] = lambda run: None) -> Result:
    """`given` has the arguments of `minimize`. An adapter that needs more than the result gets the run first."""
    team = make_team(given.comm)
    with ExitStack() as stack:
        stack.callback(team.close)
        run, shared = team.together(lambda: _prepare(given, team, stack))
        require_agreement(team, shared)
        prepared(run)
        return run.solve(given.callback, given.history, given.progress)


def _prepare(given: SimpleNamespace, team: Team, stack: ExitStack) -> tuple[Run, dict[str, Any]]:
    """The run, and the settings that all ranks must share."""
    settings = choose_method(given.method)
    first_step = None if given.first_step is None else _checks.between("first_step", given.first_step, 0)
    limits = Limits.checked(given.gtol, given.rtol, given.maxiter, given.maxfun, given.max_time)
    every = _checks.at_least("checkpoint_every", given.checkpoint_every, 0)
    _check_options(given)
    workspace, objective, needs = _place(given, settings, team, stack)
    checkpoints = None
    if given.checkpoint is not None:
        problem = {
            "bounds": given.bounds is not None,
            "precondition": given.precondition is not None,
            "penalty": needs.prox.kind if needs.prox else None if given.penalty is None else "L1",
            "nest": workspace.layout.nest,
        }
        checkpoints = Checkpoints(given.checkpoint, every, given.resume, team, workspace, settings, **problem)
    shared = {
        "method": settings,
        "first_step": first_step,
        **asdict(limits),
        "the precision of x0": workspace.layout.real_name,
        "keep_best": given.keep_best,
        "checkpoint_every, and whether there is a checkpoint,": checkpoints and every,
        "resume": given.resume,
    }
    return Run(settings, first_step, limits, team, workspace, objective, checkpoints), shared


def _place(
    given: SimpleNamespace, settings: Method, team: Team, stack: ExitStack
) -> tuple[ProbedWorkspace, Objective, Needs]:
    kernel_choice = _checks.one_of("kernels", given.kernels, KERNEL_CHOICES)
    start, layout_on = read_start("x0", given.x0, needs_autodiff=given.jac is None)
    where = choose_backend(given.backend, start, given.args)
    stack.enter_context(where.activate())
    layout = layout_on(where)
    operator, diagonal = _split_preconditioner(layout, given)
    objective = Objective(given.fun, given.jac, given.args, layout, bool(given.has_aux), given.comm is not None)
    needs = Needs(settings, bool(given.keep_best), operator, _read_prox(layout, given))
    family = WORKSPACES[settings._vectors]
    vectors, remedies = family.demand(needs, layout)
    demand = Demand(layout, vectors, [*remedies, "splitting x over devices with comm="])
    demand.require_room()
    with demand.explained():
        if given.backend is not None:
            objective.args = move(objective.args, where)
        box = make_box(layout, given.bounds, diagonal)
        l1 = l1_weights(layout, given.penalty.weight) if isinstance(given.penalty, L1) else None
    demand.require_room()  # now that the problem's data has taken its share
    with demand.explained():
        kernels = stack.enter_context(closing(layout.kernels(kernel_choice)))
        workspace = family(needs, layout, kernels, team, objective, start, box, l1)
    stack.enter_context(demand.annotated())
    return workspace, objective, needs


def _check_options(given: SimpleNamespace) -> None:
    for name in ("keep_best", "progress", "history", "resume", "has_aux"):
        _checks.flag(name, getattr(given, name))
    if given.callback is not None:
        _checks.function("callback", given.callback)
    if given.resume and given.checkpoint is None:
        raise ValueError("resume=True needs checkpoint=, the file to resume from")


def _split_preconditioner(layout: Layout, given: SimpleNamespace) -> tuple[Callable[[Array], Array] | None, Any]:
    """As a callable and as a diagonal, of which at most one is not None."""
    precondition = given.precondition
    if hasattr(precondition, "matvec"):
        precondition = as_matvec(layout, "precondition", precondition)
    if not callable(precondition):
        return None, precondition
    if given.bounds is not None or given.penalty is not None:
        raise ValueError(
            "a callable precondition cannot be combined with bounds or a penalty: once projected, its step need not "
            "descend. Pass the diagonal as an array."
        )
    return precondition, None


def _read_prox(layout: Layout, given: SimpleNamespace) -> Prox | None:
    if given.penalty is not None and given.project is not None:
        raise ValueError("penalty and project cannot be combined: pass one penalty whose prox does both")
    if given.project is None and (given.penalty is None or isinstance(given.penalty, L1)):
        return None
    name = "project" if given.penalty is None else "a penalty other than cbbgpu.L1"
    reasons = {
        "bounds": "apply them inside it",
        "precondition": "its step would have to be taken in the preconditioner's metric",
        "comm": "it would need the other ranks' blocks",
    }
    for option, reason in reasons.items():
        if getattr(given, option) is not None:
            raise ValueError(f"{name} cannot be combined with {option}: {reason}")
    return Prox(layout, given.penalty, given.project)
