"""`scipy_method` where SLSQP would stand."""

import numpy as np
import pytest
import scipy.optimize
from functions import recording
from scipy.optimize import LinearConstraint, NonlinearConstraint

import cbbgpu

TARGET = np.array([3.0, 4.0])


def distance(x):
    return (x - TARGET) @ (x - TARGET)


def minimize(constraints, x0=(0.5, 0.0), method=cbbgpu.scipy_method, **options):
    return scipy.optimize.minimize(distance, x0, method=method, constraints=constraints, **options)


@pytest.mark.parametrize(
    "in_the_disc",
    [
        {"type": "ineq", "fun": lambda x, radius: radius - x @ x, "args": (1,)},
        {"type": "ineq", "fun": lambda x: [1 - x @ x], "jac": None, "name": "which SLSQP ignores"},
        *(NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac) for jac in ("2-point", "3-point", "cs")),
        NonlinearConstraint(lambda x: x @ x, -np.inf, 1, finite_diff_rel_step=[1e-4, 1e-5]),
        cbbgpu.Constraint(lambda x: np.full((2, 2), x @ x), upper=1),
    ],
)
@pytest.mark.parametrize("jac", [None, lambda x: 2 * (x - TARGET)])
def test_a_constraint_with_no_derivative_is_differenced(in_the_disc, jac):
    result = minimize(in_the_disc, np.float32([0.5, 0.1]), jac=jac)
    assert result.success
    np.testing.assert_allclose(result.x, TARGET / 5, atol=1e-6)


def test_the_differences_stay_within_the_bounds():
    room = recording(lambda x: 1 - x @ x)
    result = minimize({"type": "ineq", "fun": room}, bounds=[(0, 1), (0, 0)])
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-6)
    assert np.all((np.array(room.points) >= 0) & (np.array(room.points) <= [1, 0]))


def test_differences_are_refused_on_a_gpu(monkeypatch):
    monkeypatch.setattr("cbbgpu._adapters.scipy_calls.choose_backend", lambda *_: type("Gpu", (), {"name": "cupy"}))
    with pytest.raises(ValueError, match="NumPy only"):
        minimize({"type": "eq", "fun": np.sum}, jac=lambda x: 2 * (x - TARGET), options={"backend": "cupy"})


@pytest.mark.parametrize("sampling", ["simplicial", "sobol"])
def test_shgo_keeps_the_constraints(sampling):
    result = scipy.optimize.shgo(
        distance,
        [(-2, 5)] * 2,
        constraints={"type": "ineq", "fun": lambda x: 1 - x @ x},
        n=64,
        sampling_method=sampling,
        minimizer_kwargs={"method": cbbgpu.scipy_method},
    )
    np.testing.assert_allclose(result.x, TARGET / 5, atol=1e-5)


LINE = LinearConstraint([[1, 1]], ub=1)
NO_ROWS = [
    LinearConstraint(np.empty((0, 2)), [], []),
    {"type": "eq", "fun": lambda x: [], "jac": lambda x: np.empty((0, 2))},
]


def directly(constraints):
    return cbbgpu.minimize(lambda x: (distance(x), 2 * (x - TARGET)), [0.5, 0], jac=True, constraints=constraints)


@pytest.mark.parametrize("solve", [minimize, directly])
@pytest.mark.parametrize("container", [np.array, iter, set, lambda items: dict(enumerate(items)).values()])
def test_constraints_in_any_iterable(solve, container):
    np.testing.assert_allclose(solve(container([LINE, LinearConstraint([[1, 0]], lb=-9)])).x, [0, 1], atol=1e-6)
    np.testing.assert_allclose(solve(container([])).x, TARGET, atol=1e-6)


@pytest.mark.parametrize("solve", [minimize, directly])
@pytest.mark.parametrize("idle", NO_ROWS)
def test_a_constraint_with_no_rows(solve, idle):
    for others, answer in (([], TARGET), ([LINE], [0, 1])):
        result = solve([idle, *others])
        assert (result.success, result.multipliers[0].shape, result.violation[0].shape) == (True, (0,), (0,))
        np.testing.assert_allclose(result.x, answer, atol=1e-6)


@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_the_multipliers_have_the_opposite_sign_to_slsqps(kind):
    ours, theirs = (
        minimize({"type": kind, "fun": lambda x: 1 - x.sum()}, method=each) for each in (cbbgpu.scipy_method, "SLSQP")
    )
    np.testing.assert_allclose(np.hstack(ours.multipliers), -theirs.multipliers, rtol=1e-5)
