"""The product takes the steps that the mathematics says, and ends where other solvers do."""

import numpy as np
import pytest
import scipy.optimize
from functions import START, bowl, double_wells, least_squares, recording, rosenbrock
from sides import Side, host_copy
from transcription import iterates

import cbbgpu
from cbbgpu._solver.searches import nonmonotone

METHODS = ["acbb", "cbb", "bb", "spg", "abbmin"]
STIFF = np.geomspace(1, 300, 12)
CASES = {
    "rosenbrock": (rosenbrock, START, 30, {}),
    "chain": (rosenbrock, np.linspace(-2, 2, 6), 40, {}),
    "stiff": (bowl(STIFF), np.linspace(5, 30, 12), 55, {}),
    "offset": (lambda x: (bowl(STIFF)(x)[0] - 500, STIFF * x), np.ones(12), 40, {}),
    "concave": (double_wells, np.array([1e-3, -2e-3, 0.01]) * 10, 12, {}),
    "box": (rosenbrock, np.linspace(-2, 2, 6), 20, {"lower": -1.0, "upper": np.linspace(0.3, 1.5, 6)}),
    "late bound": (bowl(STIFF, 3.0), np.zeros(12), 10, {"upper": np.linspace(5, 2, 12)}),
    "scaled": (bowl(STIFF, 3.0), np.zeros(12), 14, {"c": STIFF**-0.5, "upper": np.linspace(1, 5, 12)}),
    "short streak": (bowl(STIFF), np.linspace(5, 30, 12), 40, {"P": 4, "M": 5, "L": 2, "cycle": 3}),
}


def product_iterates(side, method, fun, x0, count, lower=None, upper=None, c=None, cycle=4, L=3, M=8, P=40):
    if method == "acbb":
        method = cbbgpu.ACBB(max_cycle=cycle, patience=L, memory=M, streak=P)
    points = []
    options = {"bounds": (lower, upper), "precondition": c, "gtol": 0, "maxiter": count}
    side.solve(fun, x0, method=method, callback=lambda state: points.append(host_copy(state.x)), **options)
    return np.array(points)


@pytest.mark.parametrize("case", CASES)
def test_acbb_takes_the_steps_of_the_transcription(side, case):
    fun, x0, count, options = CASES[case]
    expected, _ = iterates(fun, x0, count, **options)
    np.testing.assert_allclose(product_iterates(side, "acbb", fun, x0, count, **options), expected, 1e-5, 1e-7)


def test_those_cases_fire_every_branch():
    fired = set().union(*(iterates(fun, x0, count, **options)[1] for fun, x0, count, options in CASES.values()))
    assert fired == {
        *("R1", "R2", "R3", "R4", "R4 at a bound", "T1", "T2"),
        *("f_r = f_c", "f_r = f_max after L", "f_r = f_max after P", "tighter on reuse"),
    }


@pytest.mark.parametrize("method", METHODS[1:])
def test_the_other_methods_take_the_steps_of_the_transcription(side, method):
    fired = set()
    for case, count in {"rosenbrock": 15, "stiff": 25, "concave": 6, "box": 10, "scaled": 8}.items():
        fun, x0, _, options = CASES[case]
        expected, branches = iterates(fun, x0, count, method, **options)
        np.testing.assert_allclose(product_iterates(side, method, fun, x0, count, **options), expected, 1e-5, 1e-7)
        fired |= branches
    assert fired >= ({"grow", "BB2"} if method == "abbmin" else {"grow"})


@pytest.mark.parametrize("method", METHODS)
def test_least_squares_has_its_closed_form(any_side, method, dtype):
    fun, solution, _ = least_squares(dtype=dtype)
    result = any_side.solve(fun, np.zeros(20, dtype), method=method)
    assert result.success
    assert result.x.dtype == result.jac.dtype == dtype
    np.testing.assert_allclose(result.x, solution, atol=1e-6 if dtype == "float64" else 1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_nonlinear_minimiser_is_scipys(method):
    matrix = least_squares()[2][0]

    def fun(x):
        terms = np.exp(matrix @ x)
        return np.log(terms.sum()) + np.cosh(x - 1).sum(), matrix.T @ terms / terms.sum() + np.sinh(x - 1)

    theirs = scipy.optimize.minimize(fun, np.zeros(20), jac=True, method="BFGS", tol=1e-8)
    ours = cbbgpu.minimize(fun, np.zeros(20), jac=True, method=method, gtol=1e-9)
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-7)


def test_t2_lengthens_the_step_on_a_concave_function():
    # T2 as printed would cross the box in unit steps.
    result = cbbgpu.minimize(
        lambda x: (-np.sum(x) - 1e-9 * x @ x, -1 - 2e-9 * x), np.zeros(3), jac=True, bounds=(0, 1e6)
    )
    assert result.success
    assert (result.x == 1e6).all()
    assert result.nfev < 50


def test_skipping_hopeless_trials_saves_evaluations_and_keeps_the_iterates(monkeypatch):
    fun, x0 = bowl(np.geomspace(1, 1e7, 5)), np.ones(5)

    def run():
        return cbbgpu.minimize(fun, x0, jac=True, maxiter=60, gtol=0, history=True).history

    monkeypatch.setattr(nonmonotone, "_TRUST", 0)
    skipping = run()
    monkeypatch.setattr(nonmonotone, "_TRUST", 10**9)
    plain = run()
    first_saving = np.flatnonzero(skipping.nfev < plain.nfev)[0]
    np.testing.assert_allclose(skipping.fun[: first_saving + 3], plain.fun[: first_saving + 3], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"gtol": 1e-6, "rtol": 1e-12}, 1e-3),
        ({"gtol": 1e-7}, 1e-7),
        ({"rtol": 1e-4}, 1e5),
        ({"gtol": 10, "rtol": 1e-10}, 10),
    ],
)
def test_it_stops_at_the_first_point_within_the_tolerance(options, expected):
    result = cbbgpu.minimize(bowl(np.geomspace(1e7, 1e9, 30)), np.ones(30), jac=True, history=True, **options)
    assert result.success
    assert result.grad_norm <= expected < result.history.grad_norm[:-1].min()


def test_rtol_alone_has_no_absolute_floor():
    result = cbbgpu.minimize(bowl(1e-9 * STIFF), np.ones(12), jac=True, rtol=1e-8)
    assert result.success
    assert np.abs(result.x).max() < 1e-5


def test_settings_objects_and_names_in_any_case():
    def points(method):
        fun = recording(rosenbrock)
        Side("numpy-portable").solve(fun, START, method=method, maxiter=20)
        return np.array(fun.points).tolist()

    assert points("ABBmin") == points(cbbgpu.ABBmin())
    assert points(cbbgpu.CBB(cycle=1)) == points("BB") != points("cbb")
    assert points(cbbgpu.ACBB(max_cycle=6)) != points("acbb")


@pytest.mark.parametrize(
    "settings",
    [{"max_cycle": 0}, {"max_cycle": 2.5}, {"cosine": 1.5}, {"c1": np.nan}, {"min_step": 1e31}, {"shrink_min": 0.95}],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        cbbgpu.ACBB(**settings)
