"""What users pickled with an earlier release still loads. The sample must never be regenerated."""

import pickle

import numpy as np
from commands import DATA

import cbbgpu


def test_objects_pickled_by_the_first_release():
    stored = pickle.loads((DATA / "objects-v1.pickle").read_bytes())
    result, problem = stored["result"], stored["problem"]
    assert (result.status, result.nit, len(result.history)) == (cbbgpu.Status.MAXITER, 3, 4)
    assert "iteration limit" in repr(result.to_numpy())
    f, g = problem.fun(result.x, *problem.args)
    assert result.fun == f
    np.testing.assert_array_equal(result.jac, g)
    assert (stored["iterate"].nit, stored["iterate"].fun) == (3, result.history.fun[-1])
    assert stored["status"] is cbbgpu.Status.MAXFUN
    assert stored["check"].ok
    settings = cbbgpu.ACBB(max_cycle=6), cbbgpu.CBB(cycle=3), cbbgpu.BB(memory=5), cbbgpu.SPG(), cbbgpu.ABBmin(window=7)
    assert stored["settings"] == list(settings)
    for method in stored["settings"]:
        assert cbbgpu.minimize(problem.fun, problem.x0, problem.args, jac=True, method=method).success


def test_objects_pickled_by_the_second_release():
    stored = pickle.loads((DATA / "objects-v2.pickle").read_bytes())
    result, problem = stored["result"], stored["problem"]
    assert (result.status, len(result.history), result.aux) == (cbbgpu.Status.MAXITER, 4, {"note": 1})
    assert "iteration limit" in result.message
    assert result.fun == problem.fun(result.x["w"], *problem.args)[0]
    assert stored["settings"] == [cbbgpu.LBFGS(pairs=3, diagonal=False), cbbgpu.CG(), cbbgpu.PRP()]
    for method in stored["settings"]:
        assert cbbgpu.minimize(problem.fun, problem.x0, problem.args, jac=True, method=method).success
    assert stored["penalty"].weight == 0.5
    assert stored["scipy"].hess_inv.todense().shape == (6, 6)


def test_pickled_objects_of_constraints():
    """The least x.x with a sum of 3, and the same within bounds that allow only 1.5."""
    stored = pickle.loads((DATA / "objects-v3.pickle").read_bytes())
    result, infeasible, constraint = stored["result"].to_numpy(), stored["infeasible"], stored["constraint"]
    assert result.success
    np.testing.assert_allclose(result.multipliers, [[-2]], rtol=1e-6)
    assert infeasible.status is cbbgpu.Status.INFEASIBLE and "constraints[0]" in infeasible.message
    np.testing.assert_allclose(infeasible.violation, [[1.5]])
    assert (constraint.fun, constraint.lower, constraint.upper, constraint.vjp) == (np.sum, 3, 4, None)
