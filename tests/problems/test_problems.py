import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import cbbgpu
from cbbgpu import problems
from cbbgpu._backends import backend_of, move, to_numpy
from cbbgpu.problems._catalogue import CATALOGUE


def solve(problem, **options):
    result = cbbgpu.minimize(problem.fun, problem.x0, problem.args, jac=True, **options)
    assert result.success
    return result


def elsewhere(problem):
    return problem.x0 + np.random.default_rng(0).uniform(-1, 1, problem.x0.shape).astype(problem.x0.dtype)


@pytest.mark.parametrize("name", CATALOGUE)
def test_one_objective_serves_every_library(any_side, name, dtype):
    problem = CATALOGUE[name].make(35, dtype=dtype)
    x = any_side.array(elsewhere(problem))
    f, g = problem.fun(x, *move(problem.args, backend_of(x)))
    expected_f, expected_g = problem.fun(elsewhere(problem), *problem.args)
    assert to_numpy(g).dtype == dtype
    assert float(f) == pytest.approx(expected_f, rel=1e-5)
    np.testing.assert_allclose(to_numpy(g), expected_g, rtol=1e-5, atol=1e-4 if dtype == "float32" else 1e-12)


@pytest.mark.parametrize("name", ["quadratic", "rosenbrock", "pde"])
@pytest.mark.parametrize("n", [1, 2, 101])
def test_closed_forms(name, n):
    problem = CATALOGUE[name].make(n)
    np.testing.assert_allclose(solve(problem, gtol=1e-9).x, problem.solution, atol=1e-7)


def test_the_definitions():
    x = np.array([0.3, -1.0, 2.0, 0.5])
    assert problems.rosenbrock(4).fun(x)[0] == pytest.approx(scipy.optimize.rosen(x[:2]) + scipy.optimize.rosen(x[2:]))
    assert np.linalg.cond(np.diag(problems.quadratic(9, condition=50).args[0])) == pytest.approx(50)
    image = np.array([[0.0, 3.0], [4.0, 0.0]])
    lengths = np.hypot([5, 3, 4, 0], 0.5).sum()
    assert problems.denoise(image).fun(image, image + 1, 2.0, 0.5)[0] == pytest.approx(2 + 2 * lengths)


def test_the_pde_solution_satisfies_the_five_point_equation():
    problem = problems.pde(36)
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(6, 6))
    u, (source, reaction) = problem.solution.ravel(), problem.args
    np.testing.assert_allclose(scipy.sparse.kronsum(line, line) @ u + reaction * (u + u**3), source.ravel(), atol=1e-12)


def test_logistic_regression_is_scikit_learns():
    from sklearn.linear_model import LogisticRegression

    problem = problems.logistic(80, penalty=0.5)
    values, offsets, labels, _ = problem.args
    design = sum(np.roll(np.diag(row), offset, axis=1) for row, offset in zip(values, offsets, strict=True))
    peer = LogisticRegression(C=2, fit_intercept=False, solver="newton-cholesky", tol=1e-12).fit(design, labels)
    np.testing.assert_allclose(solve(problem, gtol=1e-10).x, peer.coef_[0], atol=1e-8)


@pytest.mark.parametrize(
    "shape", [(1,), (2,), (7,), (16385,), (1, 1), (1, 9), (9, 1), (5, 7), (3, 6, 5), (40, 1100), (3, 37, 630)]
)
@pytest.mark.parametrize("library", ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def test_fused_forms_match_the_array_api_forms(shape, dtype, library):
    image = np.random.default_rng(0).random(shape)
    problem = problems.rosenbrock(*shape, dtype=dtype) if len(shape) == 1 else problems.denoise(image, dtype=dtype)
    backend = cbbgpu._backends.choose_backend("numpy" if library == "cpu" else "cupy", None)
    x, out, args = move((elsewhere(problem), np.full(shape, np.nan, dtype), problem.args), backend)
    f = getattr(problems._problem._fused_module(None if library == "cpu" else 0, dtype), problem.name)(x, out, *args)
    expected_f, expected_g = problem.fun(elsewhere(problem), *problem.args)
    eps = float(np.finfo(dtype).eps)
    assert float(f) == pytest.approx(expected_f, rel=100 * eps)
    np.testing.assert_allclose(to_numpy(out), expected_g, rtol=10 * eps, atol=10 * eps)


def test_inplace_is_right_for_threads_and_for_arrays_that_compiled_code_cannot_take():
    problem = problems.denoise(np.random.default_rng(0).random((2, 333, 400)))
    x = elsewhere(problem)
    for point, args in ((x, problem.args), (np.asfortranarray(x), problem.args), (x, (x[0], 0.1, 0.01))):
        out = np.empty_like(point)
        assert problem.inplace(point, out, *args) == pytest.approx(problem.fun(point, *args)[0])
        np.testing.assert_allclose(out, problem.fun(point, *args)[1], atol=1e-14)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: problems.rosenbrock(0), "n must be"),
        (lambda: problems.pde(9, dtype="float16"), "dtype must be"),
        (lambda: problems.quadratic(9, condition=0.5), "condition must be"),
        (lambda: problems.denoise(np.ones(5)), "image must have shape"),
        (lambda: problems.denoise(9, smoothing=0), "smoothing must be"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(ValueError, match=words):
        make()


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1), (2, 2), (8, 30), (9, 31), (45, 100), (40, 1100)])
@pytest.mark.parametrize("library", ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def test_the_fused_pde_matches_the_array_api_form(shape, dtype, library):
    u, source = np.random.default_rng(0).standard_normal((2, *shape)).astype(dtype)
    backend = cbbgpu._backends.choose_backend("numpy" if library == "cpu" else "cupy", None)
    x, out, data = move((u, np.full(shape, np.nan, dtype), source), backend)
    f = problems._problem._fused_module(None if library == "cpu" else 0, dtype).pde(x, out, data, 0.3)
    (expected_f, expected_g), eps = problems.pde(1).fun(u, source, 0.3), float(np.finfo(dtype).eps)
    assert float(f) == pytest.approx(expected_f, rel=100 * eps)
    np.testing.assert_allclose(to_numpy(out), expected_g, rtol=10 * eps, atol=20 * eps)
