"""The ways to write a constraint, and what is refused."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from scipy.optimize import LinearConstraint, NonlinearConstraint

import cbbgpu
from cbbgpu import Constraint

ROWS = np.array([[1.0, 1, 0], [0, 1, 1]])
ANSWER = [1 / 3, 2 / 3, 1 / 3]  # the shortest x with both sums at least 1
SUMS = Constraint(lambda x: ROWS @ x, lower=1, vjp=lambda _, v: v @ ROWS)
FORMS = {
    "ours": SUMS,
    "dense": LinearConstraint(ROWS, lb=1),
    "sparse": LinearConstraint(scipy.sparse.csr_array(ROWS), lb=1),
    "nonlinear": NonlinearConstraint(lambda x: ROWS @ x, 1, np.inf, lambda _: ROWS),
    "sparse jac": NonlinearConstraint(lambda x: ROWS @ x, 1, np.inf, lambda _: scipy.sparse.coo_matrix(ROWS)),
    "operator jac": NonlinearConstraint(SUMS.fun, 1, np.inf, lambda _: scipy.sparse.linalg.aslinearoperator(ROWS)),
    "dict": {"type": "ineq", "fun": lambda x, a: a @ x - 1, "jac": lambda x, a: a, "args": (ROWS,)},
    "scalar dicts": [
        {"type": "eq", "fun": lambda x: x[0] + x[1] - 1, "jac": lambda _: [1, 1, 0]},
        {"type": "ineq", "fun": lambda x: [x[1] + x[2] - 1], "jac": lambda _: ROWS[1]},
    ],
}


def square(x):
    return (x * x).sum() / 2, x


def solve(constraints, x0=(3.0, 0.0, 0.0), **options):
    return cbbgpu.minimize(square, x0, jac=True, constraints=constraints, **options)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_directly_and_through_scipy(form):
    through = scipy.optimize.minimize(square, [3, 0, 0], jac=True, constraints=FORMS[form], method=cbbgpu.scipy_method)
    for result in (solve(FORMS[form]), through):
        assert result.success
        np.testing.assert_allclose(result.x, ANSWER, atol=1e-6)
        np.testing.assert_allclose(np.hstack(result.multipliers), -1 / 3, atol=1e-5)


def test_a_linear_constraint_may_hold_an_operator():
    constraint = LinearConstraint(ROWS, lb=1)
    constraint.A = scipy.sparse.linalg.aslinearoperator(ROWS)
    np.testing.assert_allclose(solve(constraint).x, ANSWER, atol=1e-6)


@pytest.mark.gpu
@pytest.mark.parametrize("form", ["dense", "sparse", "dict"])
def test_backend_moves_matrices_and_args(cupy, form):
    result = solve(FORMS[form], backend="cupy")
    assert isinstance(result.multipliers[0], cupy.ndarray)
    np.testing.assert_allclose(result.to_numpy().x, ANSWER, atol=1e-6)


def test_scipys_functions_get_their_own_x():
    def sums(x):
        x *= 2
        return ROWS @ x / 2

    constraint = NonlinearConstraint(sums, 1, np.inf, lambda _: ROWS)
    assert scipy.optimize.minimize(
        square, [3, 0, 0], jac=True, constraints=constraint, method=cbbgpu.scipy_method
    ).success


def test_values_keep_their_shapes_and_buffers_may_be_reused():
    values, product, gradient = np.empty((2, 1)), np.empty((2, 3)), np.empty((2, 3))

    def fun(x, out):
        out[...] = x
        return square(x)[0]

    def spread(_, v):
        product[...] = v
        return product

    rows = Constraint(lambda x: x.sum(axis=1, keepdims=True, out=values), [[3], [6]], vjp=spread)
    corner = Constraint(
        lambda x: x[0, 0], upper=0, vjp=lambda _, v: np.multiply(v, np.arange(6).reshape(2, 3) == 0, gradient)
    )
    result = cbbgpu.minimize(fun, np.ones((2, 3)), jac="inplace", constraints=(rows, corner))
    np.testing.assert_allclose(result.x, [[0, 1.5, 1.5], [2, 2, 2]], atol=1e-6)
    assert [each.shape for each in (*result.multipliers, *result.violation)] == [(2, 1), ()] * 2
    assert "violation" in repr(pickle.loads(pickle.dumps(result)))


@pytest.mark.parametrize("none", [None, [], ()])
def test_no_constraints_is_the_plain_solve(none):
    result = solve(none)
    assert result.multipliers is result.violation is None
    assert result.nfev == cbbgpu.minimize(square, (3.0, 0.0, 0.0), jac=True).nfev


@pytest.mark.parametrize(
    ("constraints", "options", "words"),
    [
        (Constraint(SUMS.fun, 1), {}, "needs a derivative.*vjp="),
        ({"type": "eq", "fun": np.sum}, {}, "differences.*callable jac"),
        (NonlinearConstraint(np.sum, 0, 1), {}, "differences"),
        (NonlinearConstraint(np.sum, 0, 1, "3-point"), {}, "differences"),
        (LinearConstraint(ROWS, 1, keep_feasible=True), {}, "keep_feasible"),
        (LinearConstraint(ROWS[:, :2], 1), {}, "3 variables"),
        (NonlinearConstraint(np.sum, 0, 1, lambda _: ROWS), {}, "2 rows, for 1 values"),
        (LinearConstraint(ROWS, 1), {"x0": {"a": np.ones(3)}}, "one real array"),
        ({"type": ">=", "fun": np.sum}, {}, "'eq', 'ineq'"),
        ({"type": "eq", "fun": np.sum, "vjp": np.sum}, {}, "key 'vjp'"),
        ([SUMS, np.sum], {}, r"constraints\[1\] is a"),
        (Constraint(SUMS.fun, [0, 2], 1, vjp=SUMS.vjp), {}, "at index 1 has lower = 2.0, upper = 1.0"),
        (Constraint(SUMS.fun, np.nan, vjp=SUMS.vjp), {}, "lower = nan"),
        (Constraint(SUMS.fun, [0, 0, 0], vjp=SUMS.vjp), {}, r"lower limit.*shape \(3,\)"),
        (Constraint(SUMS.fun, 1, vjp=lambda _, v: v), {}, r"vjp of constraints\[0\] has shape \(2,\)"),
        (Constraint(lambda x: x > 0, 1, vjp=SUMS.vjp), {}, "real numbers"),
        (Constraint(lambda x: x[x != 0], 1, vjp=lambda x, _: 1 + x), {}, "had shape"),
        (SUMS, {"project": abs}, "project cannot be combined with constraints"),
        (SUMS, {"ctol": -1}, "ctol must be"),
        (None, {"ctol": 1e-3}, "there are none"),
    ],
)
def test_refusals(constraints, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        solve(constraints, **options)


def test_doors_that_take_none():
    with pytest.raises(ValueError, match="needs a limit"):
        Constraint(np.sum)
    with pytest.raises(TypeError, match="no constraints"):
        cbbgpu.minimize_batch(square, np.ones((2, 3)), jac=True, constraints=SUMS)
    with pytest.raises(TypeError, match="fit takes no constraints"):
        cbbgpu.fit([], lambda: 0, constraints=SUMS)
    with pytest.raises(ValueError, match=r"use cbbgpu\.scipy_method"):
        scipy.optimize.minimize(square, np.ones(3), jac=True, constraints=FORMS["dict"], method=cbbgpu.scipy_lbfgsb)
