"""A preconditioner that is no diagonal: beside bounds, blocks, constraints and checkpoints, and when it is at fault."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import two_units
from functions import bowl, rosenbrock
from sides import with_bounds

import cbbgpu
from cbbgpu import Status

SIZE = 200
STRING = 2 * np.eye(SIZE) - np.eye(SIZE, k=1) - np.eye(SIZE, k=-1)
COMPLIANCE = np.linalg.inv(STRING)
LOAD = np.full(SIZE, 8 / SIZE**2)


def string(x):
    pull = STRING @ x
    return x @ (pull / 2 - LOAD), pull - LOAD


@with_bounds
def test_a_callable_beside_bounds_finds_the_obstacle(solver):
    ceiling = 0.8 + 0.1 * np.sin(np.linspace(0, 9, SIZE))
    root = scipy.linalg.cholesky(STRING)
    gaps = scipy.optimize.nnls(root, root @ (ceiling - COMPLIANCE @ LOAD))[0]
    nearby = solver.array(np.linalg.inv(STRING + 0.01 * np.eye(SIZE)))
    result = solver.solve(string, np.zeros(SIZE), bounds=(None, ceiling), precondition=lambda g: nearby @ g)
    assert result.success
    assert 0 < np.count_nonzero(gaps) < SIZE
    np.testing.assert_allclose(result.x, ceiling - gaps, atol=1e-5)


@pytest.mark.parametrize("method", ["acbb", "abbmin", "spg", "lbfgs"])
@pytest.mark.parametrize("seed", range(10))
def test_any_definite_callable_beside_any_bounds(method, seed):
    random = np.random.default_rng(seed)
    matrix, mixing = random.standard_normal((2, 30, 12))
    target = random.standard_normal(30)
    inverse = mixing.T @ mixing + 50 * np.outer(mixing[0], mixing[0])

    def fun(x):
        residual = matrix @ x - target
        return residual @ residual / 2, matrix.T @ residual

    options = {"bounds": (0, 0.2), "method": method, "precondition": lambda g: inverse @ g}
    result = cbbgpu.minimize(fun, random.random(12), jac=True, **options)
    assert result.success
    np.testing.assert_allclose(result.x, scipy.optimize.lsq_linear(matrix, target, (0, 0.2), "bvls").x, atol=1e-5)


def string_and_gain(x):
    f, g = string(x["field"])
    error = x["gain"] / 1e6 - 2 - x["field"][SIZE // 2]
    g[SIZE // 2] -= 1e-3 * error[0]
    return f + 1e-3 * error[0] ** 2 / 2, {"field": g, "gain": 1e-9 * error}


@pytest.mark.parametrize(
    "precondition",
    [
        {"field": lambda g: COMPLIANCE @ g, "gain": None},
        lambda g: {"field": COMPLIANCE @ g["field"], "gain": g["gain"]},
    ],
)
def test_the_scale_of_a_gain_is_learnt_beside_a_callable(precondition):
    x0 = {"field": np.zeros(SIZE), "gain": np.array([1e6])}
    result = cbbgpu.minimize(string_and_gain, x0, jac=True, method="lbfgs", precondition=precondition)
    assert result.success
    assert result.nfev < 50
    np.testing.assert_allclose(result.x["gain"], 1e6 * (2 + (COMPLIANCE @ LOAD)[SIZE // 2]), rtol=1e-5)


def test_a_nest_may_mix_callables_and_diagonals(side, family):
    compliance = side.array(COMPLIANCE)

    def fun(x):
        f, g = string_and_gain({name: np.array(cbbgpu._backends.to_numpy(leaf)) for name, leaf in x.items()})
        return f, {name: side.array(leaf) for name, leaf in g.items()}

    x0 = {"field": side.array(np.zeros(SIZE)), "gain": side.array([1e6])}
    precondition = {"field": lambda g: compliance @ g, "gain": 1e15}
    result = cbbgpu.minimize(fun, x0, jac=True, precondition=precondition, **side.options | {"method": family})
    assert result.success
    assert result.nfev < 50
    np.testing.assert_allclose(result.to_numpy().x["field"], COMPLIANCE @ LOAD, atol=1e-5)


def test_one_callable_for_a_branch_is_refused():
    x0 = {"pair": {"a": np.ones(2), "b": np.ones(3)}, "other": np.ones(1)}
    with pytest.raises(ValueError, match=r"precondition\['pair'\] is one callable for a whole branch"):
        cbbgpu.minimize(abs, x0, jac=True, precondition={"pair": abs, "other": 1})


@pytest.mark.parametrize("method", ["acbb", "lbfgs", "cg"])
@pytest.mark.parametrize("seed", range(8))
def test_a_diagonal_gives_the_same_verdict_as_a_callable(method, dtype, seed):
    random = np.random.default_rng(seed)
    units = 10 ** random.uniform(-5, 5, 8)
    weights = (units**2 * 2 ** random.uniform(-2, 2, 8)).astype(dtype)

    def fun(x):
        f, g = rosenbrock(x / units)
        return 1 + f, (g / units).astype(dtype)

    x0 = (units * random.uniform(0.5, 1.5, 8)).astype(dtype)
    forms = weights, lambda g: weights * g
    as_array, as_callable = (cbbgpu.minimize(fun, x0, jac=True, method=method, precondition=form) for form in forms)
    assert (as_array.success, as_callable.success) == (True, True)
    assert as_callable.fun == pytest.approx(as_array.fun, rel=1e-8 if dtype == "float64" else 1e-3)


@pytest.mark.parametrize("method", ["acbb", "lbfgs"])
def test_a_diagonal_costs_the_same_as_a_callable_under_constraints(method):
    counts = []
    for seed in range(6):
        random = np.random.default_rng(seed)
        units = 10 ** random.uniform(-3, 3, 40)
        fun = bowl(random.uniform(1, 5, 40) / units**2, units * random.uniform(0, 2, 40))
        total = scipy.optimize.LinearConstraint(random.random((2, 40)) / units, 5, 5)
        options = {"jac": True, "method": method, "constraints": total}
        results = [cbbgpu.minimize(fun, units, precondition=form, **options) for form in (units**2, (units**2).__mul__)]
        assert all(result.success for result in results)
        np.testing.assert_allclose(results[0].x / units, results[1].x / units, atol=1e-4)
        counts.append([result.nfev for result in results])
    as_array, as_callable = np.sum(counts, axis=0)
    assert as_callable < 1.25 * as_array


@pytest.mark.parametrize("method", ["acbb", "lbfgs", "cg"])
@pytest.mark.parametrize("interruption", [1, 4, 11])
def test_a_resumed_solve_has_the_same_bits(side, tmp_path, method, interruption):
    fun, x0, _ = two_units.posed(two_units.product(20), 1e-3)
    mixing = side.array(np.diag(np.geomspace(1, 1e3, 40)) + 1)
    options = {"method": method, "precondition": lambda g: mixing @ g, "bounds": None if method == "cg" else (0, 1.5)}
    whole = side.solve(fun, x0, maxiter=20, **options)
    side.solve(fun, x0, maxiter=interruption, checkpoint=tmp_path / "saved", **options)
    resumed = side.solve(fun, x0, maxiter=20, checkpoint=tmp_path / "saved", resume=True, **options)
    assert (resumed.x.tobytes(), resumed.nfev) == (whole.x.tobytes(), whole.nfev)


@pytest.mark.parametrize("forms", [(2.0, lambda g: 2 * g), (lambda g: 2 * g, 2.0)])
def test_another_kind_of_preconditioner_is_refused_on_resuming(tmp_path, family, forms):
    options = {"jac": True, "method": family, "checkpoint": tmp_path / "saved", "resume": True, "maxiter": 3}
    cbbgpu.minimize(rosenbrock, np.zeros(4), precondition=forms[0], **options)
    with pytest.raises(ValueError, match=r"written with operator = .*a callable"):
        cbbgpu.minimize(rosenbrock, np.zeros(4), precondition=forms[1], **options)


@pytest.mark.parametrize("gtol", [None, 1e-6])
@pytest.mark.parametrize(
    ("entry", "status", "words"),
    [(0, Status.NOT_POSITIVE_DEFINITE, "equal lower and upper"), (np.inf, Status.NOT_FINITE_AT_START, "NaN or inf")],
)
def test_a_callable_that_is_0_or_inf_somewhere_is_named_at_once(solver, gtol, entry, status, words):
    weights = solver.array(np.where(np.arange(SIZE) % 9, 1.0, entry))
    result = solver.solve(string, np.zeros(SIZE), precondition=lambda g: weights * g, gtol=gtol)
    assert (result.status, result.nfev) == (status, 1)
    assert result.message.startswith("precondition")
    assert words in result.message


def test_a_0_that_shows_only_later_is_no_success(family):
    """With so many variables that no Newton step can move the last one in the preconditioner's stead."""
    x0 = np.r_[np.ones(64), 0, 0.5, 0.25, 0.0625]
    assert rosenbrock(x0)[1][-1] == 0
    result = cbbgpu.minimize(rosenbrock, x0, jac=True, method=family, precondition=np.r_[np.ones(67), 0].__mul__)
    assert result.status == Status.NOT_POSITIVE_DEFINITE
    assert result.nfev < 500


def test_a_0_by_chance_is_no_fault(family):
    matrix = np.array([[2.0, -1], [-1, 2]])
    fun = bowl(np.ones(2), -np.array([1.0, 2]))
    assert cbbgpu.minimize(fun, np.zeros(2), jac=True, method=family, precondition=matrix.__matmul__).success
