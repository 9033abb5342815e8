import numpy as np
import pytest
from functions import recording, rosenbrock

import cbbgpu
from cbbgpu.problems._catalogue import CATALOGUE

X = np.random.default_rng(0).uniform(-1, 1, 50)


def check(side, fun, x):
    return cbbgpu.check_gradient(side.wrap(fun), side.array(x), jac=True)


def test_right_and_wrong(any_side, dtype):
    x = X.astype(dtype)
    assert check(any_side, rosenbrock, x)
    doubled = check(any_side, lambda x: (rosenbrock(x)[0], 2 * rosenbrock(x)[1]), x)
    assert (bool(doubled), doubled.verdict) == (False, "wrong")
    assert doubled.error == pytest.approx(0.5, rel=0.05)
    assert "2 times the true gradient" in str(doubled) or dtype == "float32"


@pytest.mark.parametrize("name", CATALOGUE)
@pytest.mark.parametrize("n", [1, 7, 200_000])
def test_the_problems_gradients_are_right(name, n, dtype):
    problem = CATALOGUE[name].make(n, dtype=dtype)
    x = problem.x0 + np.random.default_rng(1).uniform(-0.3, 0.3, problem.x0.shape).astype(dtype)
    verdict = cbbgpu.check_gradient(problem.fun, x, problem.args, jac=True).verdict
    assert verdict == "right"


def test_one_wrong_component_in_many_is_found_in_few_evaluations():
    x = np.random.default_rng(0).uniform(1, 2, 100_000)
    right = recording(lambda x: (np.sum(x**3), 3 * x * x))
    wrong = recording(lambda x: (np.sum(x**3), np.r_[3 * x[:-1] ** 2, 0]))
    assert [cbbgpu.check_gradient(fun, x, jac=True).verdict for fun in (right, wrong)] == ["right", "wrong"]
    assert len(right.points) == 9
    assert len(wrong.points) < 75


@pytest.mark.parametrize(
    ("fun", "x", "verdict"),
    [
        (lambda x: (rosenbrock(x)[0], np.zeros_like(x)), X, "wrong"),
        (lambda x: (1.0, np.ones_like(x)), X, "wrong"),
        (lambda x: (np.nan, x), X, "wrong"),
        (lambda x: (rosenbrock(x)[0] + 1e20, rosenbrock(x)[1]), X, "inconclusive"),
        (rosenbrock, np.ones(5), "inconclusive"),
        (lambda x: (np.sum(np.log(x)), 1 / x), np.full(5, 1e-6), "right"),
        (lambda x: (np.sum(np.sin(1e4 * x)), 1e4 * np.cos(1e4 * x)), X, "right"),
        (lambda x: (np.sum(np.abs(x) ** 4), 4 * np.abs(x) ** 2 * x), X + 1j * X[::-1], "right"),
        (lambda x: (np.sum(np.abs(x) ** 4), 4 * np.abs(x) ** 2 * x.conj()), X + 1j * X[::-1], "wrong"),
    ],
)
def test_verdicts(fun, x, verdict):
    with np.errstate(all="ignore"):
        assert cbbgpu.check_gradient(fun, x, jac=True).verdict == verdict


@pytest.mark.gpu
def test_no_vector_comes_home(softgpu):
    problem = cbbgpu.problems.rosenbrock(30_000)
    softgpu.reset()
    assert cbbgpu.check_gradient(problem.inplace, problem.x0, jac="inplace", backend="cupy")
    assert softgpu.counters()["d2h_bytes"] < 2000


def cosh_in_float32(x):
    return np.cosh(x.astype("float32")).sum(), np.sinh(x.astype("float32"))


def rounded_to(digits):
    return lambda x: (float(f"{np.cosh(x).sum():.{digits - 1}e}"), np.sinh(x))


@pytest.mark.parametrize(
    ("fun", "unit", "kind"),
    [
        (cosh_in_float32, 1, "float64"),
        *((rounded_to(digits), 1, "float64") for digits in (4, 6, 8, 11)),
        (lambda x: (np.cosh(1e6 * x).sum(), 1e6 * np.sinh(1e6 * x)), 1e-6, "float32"),
        (lambda x: (np.hypot(1e-6, x).sum(), x / np.hypot(1e-6, x)), 1e-6, "float32"),
        (lambda x: (np.cosh(x - 1).sum(), np.sinh(x - 1)), 1e-6, "float32"),
    ],
)
@np.errstate(over="ignore", invalid="ignore")
def test_a_coarse_f_or_a_tiny_x_never_makes_a_right_gradient_wrong(fun, unit, kind):
    for seed in range(20):
        x = (unit * np.random.default_rng(seed).uniform(-1, 1, 1 + 3 * seed)).astype(kind)
        assert cbbgpu.check_gradient(fun, x, jac=True).verdict != "wrong"
    doubled = cbbgpu.check_gradient(lambda x: (fun(x)[0], 2 * fun(x)[1]), x, jac=True)
    assert doubled.verdict == "wrong"
