"""Constraints on variables whose units lie orders apart, with no preconditioner to say so."""

import numpy as np
import pytest
import scipy.linalg
from functions import stop_at
from programs import Program, draw_program
from sides import EVERY_SOLVER, marked

import cbbgpu
from cbbgpu import Constraint, Status
from cbbgpu._backends import to_numpy


def side_by_side(seed, size, count):
    """Two programs that share no variable. Their constraints are linear."""
    random = np.random.default_rng(seed)
    first, second = (draw_program(random, size, count) for _ in range(2))
    joined = {name: np.concatenate([getattr(first, name), getattr(second, name)]) for name in Program._fields[1:-1]}
    return Program(
        **joined | {"rows": scipy.linalg.block_diag(first.rows, second.rows), "bends": np.zeros(2 * count)},
        hessian=scipy.linalg.block_diag(first.hessian, second.hessian),
        bounds=tuple(np.concatenate([first.bounds, second.bounds], axis=1)),
    )


def posed(program, orders, dtype="float64"):
    size = program.answer.size
    return program.posed(np.zeros(size), np.repeat([10.0**-orders, 10.0**orders], size // 2), dtype=dtype)


def errors(program, x):
    c = program.values(x)
    return abs(c - np.clip(c, program.lower, program.upper)).max(), abs(program.fun(x)[0])


@pytest.mark.parametrize(("dtype", "orders"), [("float64", 3), ("float64", 5), ("float32", 2)])
def test_both_blocks_are_solved_before_a_success(dtype, orders):
    statuses = []
    for seed, (size, count) in enumerate(3 * [(4, 1), (8, 3), (50, 20)], start=20):
        program = side_by_side(seed, size, count)
        arguments, natural = posed(program, orders, dtype)
        result = cbbgpu.minimize(**arguments, method="lbfgs", maxfun=3000)
        statuses.append(result.status)
        if result.success:
            violation, excess = errors(program, natural(result.x))
            assert violation < (1e-6 if dtype == "float64" else 1e-3)
            assert excess < (1e-5 if dtype == "float64" else 2e-3)
    assert statuses.count(Status.CONVERGED) >= 6 and Status.INFEASIBLE not in statuses


@pytest.mark.parametrize(("seed", "size", "count", "weight"), [(1, 50, 20, 1e-6), (2, 50, 20, 1e-6), (24, 8, 3, 1)])
def test_what_a_wall_leaves_behind_hides_no_slope(seed, size, count, weight):
    """It leaves vast multipliers, which the penalty cancels, and a vast fall in the Lagrangian."""
    program = side_by_side(seed, size, count)
    weights = np.repeat([weight, 1], size)
    program = program._replace(hessian=weights * program.hessian, centre=weights * program.centre)
    arguments, natural = posed(program, orders=5)
    result = cbbgpu.minimize(**arguments, method="lbfgs")
    assert result.success
    np.testing.assert_allclose(natural(result.x)[size:], program.answer[size:], atol=1e-3)


@pytest.mark.parametrize("orders", [2, 4])
def test_a_limit_on_the_variables_in_large_units_is_not_called_infeasible(orders):
    """The nearest point to 0 whose first pair and whose second pair each sum to at least 2."""
    units = np.repeat([10.0**-orders, 10.0**orders], 2)
    rows = np.kron(np.eye(2), np.ones(2)) / units
    sums = Constraint(lambda x: rows @ x, lower=2, vjp=lambda _, v: v @ rows)
    fun = lambda x: (((x / units) ** 2).sum(), 2 * x / units**2)  # noqa: E731
    result = cbbgpu.minimize(fun, np.zeros(4), jac=True, constraints=sums, method="lbfgs")
    assert result.success
    np.testing.assert_allclose(result.x / units, 1, atol=1e-4)


def test_a_checkpoint_keeps_the_softened_penalties(tmp_path):
    arguments, _ = posed(side_by_side(0, 8, 3), orders=3)
    whole = cbbgpu.minimize(**arguments, method="lbfgs")
    options = {"method": "lbfgs", "checkpoint": tmp_path / "state", "resume": True}
    for nit in range(10, whole.nit, 10):
        cbbgpu.minimize(**arguments, **options, callback=stop_at(nit))
    with np.load(tmp_path / "state") as stored:
        assert "own_stiffnesses" in stored
    resumed = cbbgpu.minimize(**arguments, **options)
    assert (resumed.status, resumed.nfev) == (Status.CONVERGED, whole.nfev)
    np.testing.assert_array_equal(resumed.x, whole.x)


@pytest.mark.parametrize("any_solver", marked(name for name in EVERY_SOLVER if name.endswith("lbfgs")), indirect=True)
def test_every_library_softens_them(any_solver):
    program = side_by_side(0, 8, 3)
    arguments, natural = posed(program, orders=3)
    on_host = arguments["constraints"]
    constraint = Constraint(
        lambda x: any_solver.array(on_host.fun(to_numpy(x))),
        on_host.lower,
        on_host.upper,
        vjp=lambda x, v: any_solver.array(on_host.vjp(to_numpy(x), to_numpy(v))),
    )
    result = any_solver.solve(arguments["fun"], arguments["x0"], bounds=arguments["bounds"], constraints=constraint)
    assert result.success
    np.testing.assert_allclose(natural(result.x), program.answer, atol=1e-3)
