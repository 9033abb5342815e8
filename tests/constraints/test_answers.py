"""Solves whose answers and multipliers are known from mathematics."""

import numpy as np
import pytest
import scipy.optimize
from array_api_compat import array_namespace
from programs import draw_program
from sides import Side, every_solver_but

import cbbgpu
from cbbgpu import Constraint

CENTRE = np.linspace(-1, 2, 12)


def distance(x, centre=CENTRE):
    return ((x - centre) ** 2).sum() / 2, x - centre


def on_the_sphere(**limits):
    return Constraint(lambda x: x @ x, **limits or {"lower": 1, "upper": 1}, vjp=lambda x, v: 2 * v * x)


@every_solver_but("prp+", "lbfgs1", "portable-cg", "fused-cg")
def test_the_nearest_point_of_a_ball(any_solver):
    centre = any_solver.array(CENTRE)
    xp = array_namespace(centre)
    ball = Constraint(lambda x: xp.sum(x * x), upper=1, vjp=lambda x, v: 2 * v * x)
    result = cbbgpu.minimize(
        lambda x: (xp.sum((x - centre) ** 2) / 2, x - centre),
        0 * centre,
        jac=True,
        constraints=ball,
        **any_solver.options,
    )
    assert result.success
    assert type(result.multipliers[0]) is type(result.violation[0]) is type(centre)
    result = result.to_numpy()
    radius = np.linalg.norm(CENTRE)
    np.testing.assert_allclose(result.x, CENTRE / radius, atol=1e-6)
    np.testing.assert_allclose(result.multipliers, [(radius - 1) / 2], rtol=1e-5)


@pytest.mark.parametrize("method", ["acbb", "abbmin", "cbb", "bb", "spg", "lbfgs", "cg", "prp+"])
@pytest.mark.parametrize("count", [6, 40])
def test_every_method_on_every_kind_of_limit(method, count, dtype):
    program = draw_program(np.random.default_rng(count), 90, count, has_bounds=method not in ("cg", "prp+"))
    result = cbbgpu.minimize(**program.posed(np.zeros(90), dtype=dtype)[0], method=method)
    error = 1e-4 if dtype == "float64" else 2e-2
    assert result.success
    assert result.x.dtype == result.multipliers[0].dtype == dtype
    np.testing.assert_allclose(result.x, program.answer, atol=error)
    np.testing.assert_allclose(result.multipliers[0], program.multipliers, atol=error)
    assert not result.multipliers[0][program.multipliers == 0].any()


@pytest.mark.parametrize("kind", ["units", "two units", "offset", "far", "warm"])
def test_no_unit_and_no_start_gives_a_false_success(kind, dtype):
    orders = 9 if dtype == "float64" else 3
    successes = 0
    for seed in range(100, 116):
        random = np.random.default_rng(seed)
        size = random.choice([2, 5, 20])
        count = random.integers(1, max(2, size // 2))
        program = draw_program(random, size, count)
        x0 = {
            "far": random.normal(size=size) * 10 ** (orders / 2),
            "warm": program.answer + random.normal(size=size) * 10 ** random.uniform(-12, -2),
        }.get(kind, np.full(size, seed % 2))
        units = 10 ** random.uniform(-orders, orders, 3 + count)
        arguments, natural = program.posed(
            x0,
            x_unit=np.where(np.arange(size) % 2, *units[:2] ** 0.6) if kind == "two units" else units[0],
            f_unit=units[2],
            c_unit=units[3:],
            x_offset=10 ** (orders / 2) * (kind == "offset"),
            f_offset=random.choice([0, 1, 100]),
            dtype=dtype,
        )
        result = cbbgpu.minimize(**arguments, method="lbfgs", maxfun=2000)
        if result.success:
            successes += 1
            c = program.values(natural(result.x))
            assert abs(c - np.clip(c, program.lower, program.upper)).max() < (1e-6 if dtype == "float64" else 1e-3)
            assert abs(program.fun(natural(result.x))[0]) < (1e-5 if dtype == "float64" else 2e-3)
    assert successes >= (14 if kind == "two units" else 16)


@pytest.mark.parametrize(
    "change", [{"f_unit": 1e6}, {"x_unit": 1e-6}, {"x_unit": 1e6}, {"c_unit": np.geomspace(1e-6, 1e6, 8)}]
)
def test_units_hardly_change_the_cost(change):
    program = draw_program(np.random.default_rng(1), 50, 8)
    plain, changed = (
        cbbgpu.minimize(**program.posed(np.zeros(50), **each)[0], method="lbfgs") for each in ({}, change)
    )
    assert changed.success
    assert changed.nfev <= 1.2 * plain.nfev


@pytest.mark.parametrize("size", [0.0, 1e-9, 1.0, 1e4])
def test_the_least_eigenvalue_from_a_start_of_any_size(size, family):
    """At 0 the constraint is flat, and from far away f pulls x there."""
    eigenvalues = np.linspace(1, 9, 12)
    fun = lambda x: (x @ (eigenvalues * x), 2 * eigenvalues * x)  # noqa: E731
    result = cbbgpu.minimize(fun, np.full(12, size), jac=True, constraints=on_the_sphere(), method=family)
    assert result.success
    assert (result.fun, result.multipliers[0]) == pytest.approx((1, -1), rel=1e-5)


@pytest.mark.parametrize("size", [0.0, 1e-9, 1e-3, 0.1, 10.0])
def test_many_constraints_that_are_flat_at_the_start(size, family):
    """The nearest point with each pair of variables in the unit disc."""
    centre, x0 = np.random.default_rng(0).normal(size=(2, 2000, 2))
    discs = Constraint(lambda x: (x * x).sum(axis=1), upper=1, vjp=lambda x, v: 2 * v[:, None] * x)
    result = cbbgpu.minimize(distance, size * x0, centre, jac=True, constraints=discs, method=family, maxfun=1000)
    assert result.success
    np.testing.assert_allclose(result.x, centre / np.linalg.norm(centre, axis=1, keepdims=True).clip(1), atol=1e-5)


def test_as_many_constraints_as_variables():
    """A rising sequence, which pools adjacent violators."""
    values = np.linspace(0, 3, 300) + np.random.default_rng(0).normal(0, 0.05, 300)
    rising = Constraint(np.diff, lower=0, vjp=lambda _, v: -np.diff(v, prepend=0, append=0))
    result = cbbgpu.minimize(distance, np.zeros(300), values, jac=True, constraints=rising, method="lbfgs")
    assert result.success
    np.testing.assert_allclose(result.x, scipy.optimize.isotonic_regression(values).x, atol=1e-5)


def test_nearly_parallel_and_repeated_equalities():
    rows = np.linspace(0, 1, 12) ** np.array([0, 1, 2, 3, 4, 5, 1])[:, None]
    sums = rows @ np.ones(12)
    result = cbbgpu.minimize(
        distance, np.zeros(12), jac=True, constraints=scipy.optimize.LinearConstraint(rows, sums, sums), method="lbfgs"
    )
    assert result.success and result.nfev < 100
    np.testing.assert_allclose(result.x, CENTRE - np.linalg.pinv(rows) @ (rows @ CENTRE - sums), atol=1e-5)


def test_a_slack_constraint_changes_nothing(family):
    result = cbbgpu.minimize(distance, np.ones(12), jac=True, constraints=on_the_sphere(upper=1e3), method=family)
    assert result.success
    assert result.multipliers == result.violation == [0]
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-6)


def test_a_linear_program_with_its_answer_at_0():
    positive = Constraint(lambda x: x, lower=0, vjp=lambda _, v: v)
    costs = np.arange(1.0, 5)
    result = cbbgpu.minimize(lambda x: (costs @ x, costs), np.ones(4), jac=True, constraints=positive, method="lbfgs")
    assert result.success
    np.testing.assert_allclose(result.x, 0, atol=1e-9)
    np.testing.assert_allclose(result.multipliers[0], -costs, rtol=1e-6)


@pytest.mark.parametrize("method", ["lbfgs", "abbmin"])
def test_basis_pursuit_recovers_a_sparse_vector(method):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(25, 60))
    sparse = np.where(np.arange(60) % 15 == 0, 2.0, 0)
    exact = scipy.optimize.LinearConstraint(matrix, matrix @ sparse, matrix @ sparse)
    options = {"jac": True, "penalty": cbbgpu.L1(1.0), "constraints": exact, "method": method}
    result = cbbgpu.minimize(lambda x: (0.0, 0 * x), np.zeros(60), **options)
    assert result.success and result.fun == pytest.approx(8)
    np.testing.assert_allclose(result.x, sparse, atol=1e-6)


@pytest.mark.parametrize("method", ["acbb", "lbfgs", "cg"])
def test_a_preconditioner_states_the_units(method):
    program = draw_program(np.random.default_rng(2), 20, 8, has_bounds=False)
    units = np.geomspace(1e-6, 1e6, 20)
    arguments, natural = program.posed(np.ones(20), x_unit=units)
    result = cbbgpu.minimize(**arguments, precondition=units**2, method=method, maxfun=1000)
    assert result.success
    np.testing.assert_allclose(natural(result.x), program.answer, atol=1e-4)


def test_complex_variables():
    centre = CENTRE + 1j * CENTRE[::-1]
    unit = Constraint(lambda x: np.vdot(x, x).real, 1, 1, vjp=lambda x, v: 2 * v * x)
    result = cbbgpu.minimize(
        lambda x: ((abs(x - centre) ** 2).sum(), 2 * (x - centre)), centre, jac=True, constraints=unit
    )
    assert result.success
    np.testing.assert_allclose(result.x, centre / np.linalg.norm(centre), atol=1e-6)


@pytest.mark.parametrize("library", ["torch", "jax"])
def test_autodiff_on_a_nest_with_two_constraints(library):
    """Each row of w sums to 1, and the mean of b is at least 2."""
    array = Side(f"{library}-portable").array
    centre = array(CENTRE.reshape(3, 4))
    result = cbbgpu.minimize(
        lambda x: ((x["w"] - centre) ** 2).sum() / 2 + (x["b"] ** 2).sum() / 2,
        {"w": 0 * centre, "b": array(np.zeros(2))},
        constraints=[Constraint(lambda x: x["w"].sum(1), 1, 1), {"type": "ineq", "fun": lambda x: x["b"].mean() - 2}],
    ).to_numpy()
    excess = (CENTRE.reshape(3, 4).sum(axis=1) - 1) / 4
    assert result.success
    np.testing.assert_allclose(result.x["w"], CENTRE.reshape(3, 4) - excess[:, None], atol=1e-6)
    np.testing.assert_allclose(result.multipliers[0], excess, atol=1e-5)
    assert result.multipliers[1] == pytest.approx(-4, rel=1e-5)


def test_the_tolerances_are_absolute(family):
    program = draw_program(np.random.default_rng(3), 30, 8, has_bounds=False)
    arguments, _ = program.posed(np.zeros(30))
    loose, tight = (cbbgpu.minimize(**arguments, gtol=each, ctol=each, method=family) for each in (1e-2, 1e-10))
    assert loose.nfev < tight.nfev / 2
    for result, tolerance in ((loose, 1e-2), (tight, 1e-10)):
        c = program.values(result.x)
        (multipliers,) = result.multipliers
        assert result.success
        assert abs(result.jac + program.vjp(result.x, multipliers)).max() <= 1.001 * tolerance
        assert result.violation[0].max() <= tolerance
        assert abs(c - np.where(multipliers > 0, program.upper, program.lower))[multipliers != 0].max() <= tolerance


def test_a_loose_gtol_leaves_the_constraints_tight():
    result = cbbgpu.minimize(distance, np.ones(12), jac=True, constraints=on_the_sphere(), gtol=1e3)
    assert result.success and result.violation[0] < 1e-7
