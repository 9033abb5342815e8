import numpy as np
import pytest
import scipy.linalg
from functions import START, bowl, least_squares, rosenbrock
from sides import host_copy, with_bounds

import cbbgpu

DIAGONAL = np.geomspace(1, 1e9, 1000)
GUESS = 2 ** np.random.default_rng(0).uniform(-1, 1, 1000) / DIAGONAL


@pytest.mark.parametrize("method", ["acbb", "cbb", "bb", "spg", "abbmin", "lbfgs", "cg", "prp+"])
@pytest.mark.parametrize("form", ["diagonal", "callable"])
def test_condition_1e9_takes_under_100_evaluations(any_side, method, form):
    guess = any_side.array(GUESS)
    precondition = GUESS if form == "diagonal" else lambda g: guess * g
    result = any_side.solve(bowl(DIAGONAL), np.ones(1000), precondition=precondition, method=method, gtol=1e-6)
    assert result.success
    assert result.nfev < 100
    assert np.abs(DIAGONAL * result.x).max() <= 1e-6


@pytest.mark.parametrize("method", ["acbb", "abbmin", "cg", cbbgpu.LBFGS(diagonal=False)])
def test_a_callable_takes_the_steps_of_its_diagonal_even_from_one_buffer(side, method):
    weights, buffer = side.array([0.3, 2.0]), side.array([0.0, 0.0])

    def into_buffer(g):
        buffer[...] = weights * g
        return buffer

    def points(precondition):
        seen = []
        note = lambda state: seen.append(host_copy(state.x))  # noqa: E731
        side.solve(rosenbrock, START, precondition=precondition, method=method, maxiter=12, callback=note)
        return seen

    np.testing.assert_allclose(points(into_buffer), points(weights), rtol=1e-6 if isinstance(method, str) else 1e-3)


def test_the_exact_inverse_hessian_converges_at_once_and_never_sees_nan():
    fun, solution, (matrix, _) = least_squares()
    factor, calls = scipy.linalg.cho_factor(matrix.T @ matrix), iter(range(99))
    result = cbbgpu.minimize(
        lambda x: (fun(x)[0], fun(x)[1] * (np.nan if next(calls) == 1 else 1)),
        np.zeros(20),
        jac=True,
        precondition=lambda g: scipy.linalg.cho_solve(factor, g),
        rtol=1e-12,
    )
    assert result.nit == 2
    np.testing.assert_allclose(result.x, solution, atol=1e-12)


@with_bounds
def test_a_diagonal_with_bounds(solver):
    upper = np.linspace(0, 2, 1000)
    result = solver.solve(bowl(DIAGONAL, 1.0), np.zeros(1000), precondition=GUESS, bounds=(None, upper), gtol=1e-6)
    assert result.nfev < 100
    np.testing.assert_allclose(result.x, np.minimum(1, upper), atol=1e-6)


def test_a_callable_that_is_not_positive_definite(solver):
    result = solver.solve(rosenbrock, START, precondition=lambda g: -g)
    assert (result.status, result.x.tolist()) == (cbbgpu.Status.NOT_POSITIVE_DEFINITE, START.tolist())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"precondition": [1, 0]}, "positive and finite.*index 1.*equal lower and upper bounds"),
        ({"precondition": [np.nan, 1]}, "positive and finite.*index 0"),
        ({"precondition": np.eye(2)}, r"precondition.*\(2, 2\)"),
        ({"precondition": [1j, 1]}, "must be real"),
        ({"precondition": lambda g: g[:1]}, r"precondition has shape \(1,\)"),
    ],
)
def test_refusals(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        cbbgpu.minimize(rosenbrock, START, jac=True, **options)


@pytest.mark.parametrize("factor", [1e-40, 1e40])
@pytest.mark.parametrize("form", ["diagonal", "callable"])
def test_the_size_of_a_preconditioner_does_not_matter_to_lbfgs(side, factor, form):
    guess = side.array(factor * GUESS)
    precondition = factor * GUESS if form == "diagonal" else lambda g: guess * g
    result = side.solve(bowl(DIAGONAL), np.ones(1000), precondition=precondition, method="lbfgs", gtol=1e-6)
    assert result.success
    assert result.nfev < 50
