"""Every way in which a solve with constraints may end, and going on from a checkpoint."""

import shutil

import numpy as np
import pytest
from commands import DATA
from functions import stop_at
from programs import draw_program

import cbbgpu
from cbbgpu import Constraint, Status

PROGRAM = draw_program(np.random.default_rng(0), 20, 8)
ARGUMENTS, _ = PROGRAM.posed(np.zeros(20))
TOTAL = Constraint(np.sum, lower=10, vjp=lambda x, v: np.full_like(x, v))
BALL = Constraint(lambda x: x @ x, upper=1, vjp=lambda x, v: 2 * v * x)


def bowl(x):
    return ((x - 1) ** 2).sum(), 2 * (x - 1)


@pytest.mark.parametrize("method", ["acbb", "lbfgs"])
@pytest.mark.parametrize("stop", ["maxfun", "maxiter", "callback", "max_time"])
def test_on_any_stop_all_belongs_to_one_point(method, stop):
    for count in [1] if stop == "max_time" else [1, 2, 3, 4, *range(5, 40, 3)]:
        calls = []

        def fun(x, calls=calls):
            calls.append(1)
            return *PROGRAM.fun(x), x.copy()

        limit = {"callback": stop_at(count), "max_time": 0}.get(stop, count)
        result = cbbgpu.minimize(**ARGUMENTS | {"fun": fun, stop: limit}, method=method, has_aux=True)
        f, g = PROGRAM.fun(result.x)
        c = PROGRAM.values(result.x)
        lagrangian = g + PROGRAM.vjp(result.x, result.multipliers[0])
        is_held = (result.x == PROGRAM.bounds[0]) & (lagrangian > 0)
        assert result.status.name == stop.upper()
        assert result.nfev == len(calls) <= (count if stop == "maxfun" else np.inf)
        assert result.fun == f
        np.testing.assert_array_equal([result.jac, result.aux], [g, result.x])
        np.testing.assert_array_equal(result.violation[0], abs(c - np.clip(c, PROGRAM.lower, PROGRAM.upper)))
        assert result.grad_norm == pytest.approx(abs(lagrangian[~is_held]).max())


def test_watchers_see_the_callers_own_function(capsys):
    seen = []

    def callback(state):
        f, g = PROGRAM.fun(state.x)
        assert state.fun == f
        np.testing.assert_array_equal(state.jac, g)
        seen.append(f)

    result = cbbgpu.minimize(**ARGUMENTS, callback=callback, history=True, progress=True)
    assert result.success and len(seen) == result.nit
    assert result.history.fun[1:].tolist() == seen
    assert "100%" in capsys.readouterr().err
    assert result.nfev == cbbgpu.minimize(**ARGUMENTS).nfev


@pytest.mark.parametrize("method", ["acbb", "lbfgs"])
@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"constraints": [BALL], "bounds": (2, None)}, "constraints[0] is still 15 beyond"),
        ({"constraints": [Constraint(BALL.fun, upper=1e3, vjp=BALL.vjp), TOTAL], "bounds": (0, 1)}, "constraints[1] "),
        ({"constraints": [BALL, TOTAL]}, "constraints["),
        ({"constraints": Constraint(BALL.fun, -1, -1, vjp=BALL.vjp)}, "constraints[0] is still 1 beyond"),
        (
            {"constraints": Constraint(lambda x: x, [0, 0, 3, 0], vjp=lambda _, v: v), "bounds": (0, 1)},
            "constraints[0] at index 2 is still 2 beyond",
        ),
    ],
)
def test_infeasible_is_local_and_names_the_constraint(method, options, name):
    result = cbbgpu.minimize(bowl, np.arange(4.0), jac=True, method=method, **options)
    assert (result.status, result.success) == (Status.INFEASIBLE, False)
    assert name in result.message and "local" in result.message
    assert result.nfev < 1000


def test_unbounded_only_if_it_is_so_where_the_constraints_hold():
    first = Constraint(lambda x: x[0], 1, 1, vjp=lambda x, v: v * np.eye(2)[0])
    result = cbbgpu.minimize(lambda x: (-x[1], -np.eye(2)[1]), np.ones(2), jac=True, constraints=first, method="lbfgs")
    assert result.status == Status.UNBOUNDED
    # A cubic falls faster than any penalty rises.
    each = Constraint(lambda x: x, upper=1, vjp=lambda _, v: v)
    result = cbbgpu.minimize(lambda x: (-(x**3).sum(), -3 * x * x), np.array([0.5, 0.1]), jac=True, constraints=each)
    assert result.success and result.fun == pytest.approx(-2)


@pytest.mark.parametrize("x0", [np.zeros(4), np.arange(4.0)])
@pytest.mark.parametrize(
    "vjp", [lambda x, v: v * x, lambda x, v: -2 * v * x, lambda x, v: 2 * v * x * [1, 1, 1, 0], lambda x, v: 0 * x]
)
def test_a_wrong_vjp_is_named(vjp, x0, dtype):
    wrong = Constraint(BALL.fun, upper=1, vjp=vjp)
    slack = Constraint(np.sum, upper=100, vjp=TOTAL.vjp)
    result = cbbgpu.minimize(bowl, x0.astype(dtype), jac=True, constraints=[slack, wrong], method="lbfgs")
    assert result.status == Status.BAD_GRADIENT
    assert "vjp of constraints[1] is wrong" in result.message
    check = cbbgpu.check_gradient(wrong, np.arange(4, dtype=dtype))
    assert check.verdict == "wrong" and "vjp" in check.message
    assert cbbgpu.check_gradient(BALL, np.arange(4, dtype=dtype))


@pytest.mark.parametrize(
    ("fun", "slope", "least"),
    [
        (lambda x: x * np.log(x), lambda x: np.log(x) + 1, 1e-30),
        (lambda x: -np.sqrt(x), lambda x: -0.5 / np.sqrt(x), 1e-20),
        (lambda x: -(x**-3), lambda x: 3 * x**-4, 1e-7),
    ],
)
def test_a_right_vjp_is_not_blamed_where_it_is_steep_beside_a_bound(fun, slope, least):
    slack = Constraint(lambda x: fun(x).sum(), upper=100, vjp=lambda x, v: v * slope(x))
    centre = np.array([-1.0, -2, 1, 2])
    options = {"jac": True, "bounds": (least, None), "constraints": slack, "method": "lbfgs"}
    for x0 in (np.full(4, 3.0), np.array([0.0, 0, 3, 3])):
        result = cbbgpu.minimize(lambda x: bowl(x - centre + 1), x0, **options)
        assert result.success
        np.testing.assert_allclose(result.x, [0, 0, 1, 2], atol=1e-6)


def test_a_wrong_gradient_is_not_blamed_on_the_constraint():
    result = cbbgpu.minimize(
        lambda x: (bowl(x)[0], -bowl(x)[1]), np.zeros(4), jac=True, constraints=BALL, method="lbfgs"
    )
    assert result.status == Status.BAD_GRADIENT and "vjp" not in result.message


@np.errstate(all="ignore")
def test_a_constraint_may_have_a_domain():
    entropy = Constraint(lambda x: np.log(x).sum(), upper=-4, vjp=lambda x, v: v / x)
    result = cbbgpu.minimize(bowl, -np.ones(4), jac=True, constraints=entropy)
    assert result.status == Status.NOT_FINITE_AT_START and "constraint" in result.message
    product = Constraint(entropy.fun, lower=4, vjp=entropy.vjp)
    result = cbbgpu.minimize(bowl, np.array([0.01, 1, 5, 30]), jac=True, constraints=product)
    assert result.success
    np.testing.assert_allclose(result.x, np.e, rtol=1e-5)


@pytest.mark.parametrize("method", ["abbmin", "lbfgs"])
@pytest.mark.parametrize("count", [8, 36])
def test_a_checkpoint_resumes_to_the_same_bits(tmp_path, method, count):
    arguments, _ = draw_program(np.random.default_rng(1), 80, count).posed(np.zeros(80))
    whole = cbbgpu.minimize(**arguments, method=method)
    options = {"method": method, "checkpoint": tmp_path / "state", "resume": True}
    for nit in range(1, whole.nit, 3):
        assert cbbgpu.minimize(**arguments, **options, callback=stop_at(nit)).nit == nit
    resumed = cbbgpu.minimize(**arguments, **options)
    assert (resumed.status, resumed.nit, resumed.nfev) == (Status.CONVERGED, whole.nit, whole.nfev)
    np.testing.assert_array_equal(resumed.x, whole.x)
    np.testing.assert_array_equal(resumed.multipliers, whole.multipliers)
    with pytest.raises(ValueError, match="written with constraints"):
        cbbgpu.minimize(**arguments | {"constraints": None}, **options)


def on_two_planes(**options):
    """The nearest point to (1, 1, 1, 1) with x0 + x1 = 1 and x1 + x2 = 4, and a slack ball."""
    rows = np.array([[1.0, 1, 0, 0], [0, 1, 1, 0]])
    planes = Constraint(lambda x: rows @ x, [1, 4], [1, 4], vjp=lambda _, v: v @ rows)
    constraints = [planes, Constraint(BALL.fun, upper=100, vjp=BALL.vjp)]
    return cbbgpu.minimize(bowl, np.arange(4.0), jac=True, constraints=constraints, method="lbfgs", **options)


def test_a_stored_checkpoint_resumes(tmp_path):
    shutil.copy(DATA / "checkpoint-v4-constraints.npz", tmp_path / "state")
    result = on_two_planes(checkpoint=tmp_path / "state", resume=True, history=True)
    assert result.success and len(result.history) == result.nit + 1 - 5
    np.testing.assert_allclose(result.x, [-1 / 3, 4 / 3, 8 / 3, 1], atol=1e-6)
