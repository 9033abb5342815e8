"""Rounds that run away, and feasible sets that are hard to reach. The problems and their answers are the corpus's."""

import numpy as np
import pytest

import cbbgpu
from cbbgpu import Status
from tests.corpus import constrained
from tests.corpus.case import Outcome


def solve(case, **options):
    return cbbgpu.minimize(case.fun, case.x0, **{"jac": True, "method": "lbfgs"} | case.options | options)


@pytest.mark.parametrize("method", ["acbb", "lbfgs"])
@pytest.mark.parametrize(
    "make",
    [
        constrained.largest_area,
        constrained.far_feasible_set,
        constrained.twisted_lattice,
        constrained.pole_at_a_bound,
        constrained.large_limits,
        constrained.warm_start,
    ],
)
@np.errstate(divide="ignore")
def test_the_right_answer(make, method):
    assert [make(seed, "float64").endings({"method": method})[0][0] for seed in range(3)] == [Outcome.SOLVED] * 3


def test_the_largest_area_is_not_the_corner_at_zero():
    limit = cbbgpu.Constraint(lambda x: x[0] + 2 * x[1], upper=10, vjp=lambda x, v: v * np.array([1, 2]))
    result = cbbgpu.minimize(lambda x: (-x[0] * x[1], -x[::-1]), [5, 5], jac=True, bounds=(0, None), constraints=limit)
    assert (result.success, result.fun) == (True, pytest.approx(-12.5, rel=1e-6))


def test_an_equation_as_constraints_is_not_infeasible():
    case = constrained.equation_as_constraints(2, "float64")
    result = solve(case)
    assert (result.status != Status.INFEASIBLE, case.is_right(result.x)) == (True, True)


def test_an_answer_at_zero_costs_a_few_times_as_much_as_another():
    at_zero, elsewhere = (
        [solve(constrained._program(seed, "float64", 8, shift)) for seed in range(6)]
        for shift in (lambda program: -program.answer, None)
    )
    assert all(result.success for result in at_zero)
    assert sum(result.nfev for result in at_zero) < 4 * sum(result.nfev for result in elsewhere)


def test_the_apex_of_a_cone_is_named_as_a_kink():
    result = solve(constrained.apex_of_a_cone(0, "float64"))
    assert (result.status, result.nfev < 2500) == (Status.PRECISION, True)
    assert "has a kink" in result.message


def test_a_round_of_restoration_is_resumed(tmp_path):
    case = constrained.far_feasible_set(0, "float64")
    path = tmp_path / "run.npz"
    was_restoring = False
    for maxiter in range(1, solve(case).nit):
        solve(case, maxiter=maxiter, checkpoint=path, resume=True)
        with np.load(path) as saved:
            was_restoring |= "ignores_f" in saved
    result = solve(case, checkpoint=path, resume=True)
    assert (was_restoring, result.success, case.is_right(result.x)) == (True, True, True)
