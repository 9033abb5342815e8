"""No success on the floor of a narrow valley: the Newton step of a small problem, and a large one's smooth probes."""

import tracemalloc

import numpy as np
import pytest
from batches import solve_together
from functions import recording
from sides import Side, marked

import cbbgpu
from cbbgpu import Status
from tests.corpus import batches, fine_grids, nist, rough, valleys
from tests.corpus.case import Outcome


@pytest.mark.parametrize("seed", [0, 2])  # over a week, and over an hour
def test_a_line_against_unix_time(any_solver, seed):
    case = valleys.unix_time(seed, "float64")
    result = any_solver.solve(case.fun, case.x0)
    assert (result.success, case.is_right(result.x)) == (True, True)


@pytest.mark.parametrize("make", [valleys.calendar_years, valleys.collinear])
def test_regressions_with_a_valley(make, dtype):
    """In float32, ACBB may end where rounding x alone moves f by more than the judge allows."""
    for seed in range(100, 108):
        case = make(seed, dtype)
        assert case.endings({"method": "lbfgs"})[0][0] == Outcome.SOLVED
        assert dtype == "float32" or case.endings({"method": "acbb"})[0][0] != Outcome.FALSE_CLAIM


@pytest.mark.parametrize("seed", range(4))
def test_gains_do_not_starve_acbb_on_rosenbrocks_function(seed, dtype):
    assert valleys.rosenbrock(seed, dtype).endings({"method": "acbb"})[0][0] == Outcome.SOLVED


def test_the_newton_step_follows_a_valley_as_far_as_a_bound():
    """With the slope held at half of its free value, the best intercept is the mean of what is left."""
    times = 1.7e9 + np.linspace(0, 3600, 50)
    data = 1e5 + (times - times[0]) / 1000 + np.cos(times)

    def fun(x):
        residual = x[0] + x[1] * times - data
        return residual @ residual / 2, np.array([residual.sum(), residual @ times])

    result = cbbgpu.minimize(fun, np.zeros(2), jac=True, method="lbfgs", bounds=(None, np.array([np.inf, 5e-4])))
    assert result.success
    assert result.fun == pytest.approx(np.var(data - 5e-4 * times) * 25, rel=1e-6)


@pytest.mark.parametrize("start", [0, 1])
@np.errstate(all="ignore")
def test_a_curved_valley_of_nists(start):
    case = nist.regression(2 * list(nist.MODELS).index("Bennett5") + start, "float64")
    assert case.is_right(cbbgpu.minimize(case.fun, case.x0, jac=True, method="lbfgs", maxfun=2000).x)


@pytest.mark.parametrize("side", marked(["numpy-portable", "numpy-fused", "cupy-fused"]), indirect=True)
def test_lines_against_unix_time_in_a_batch(side):
    cases = [valleys.unix_time(seed, "float64") for seed in range(6)]
    for case, x, status, _ in solve_together(side, cases, [None] * 6):
        assert (status, case.is_right(x)) == (Status.CONVERGED, True)


def test_narrow_quadratics_in_a_batch():
    outcomes = [outcome for outcome, _ in batches.narrow_quadratics(100, "float64").endings({})]
    assert Outcome.FALSE_CLAIM not in outcomes
    assert outcomes.count(Outcome.SOLVED) >= 0.99 * len(outcomes)


def stiff_spline(n):
    """From the mean of the data, the steps see only its roughness, which is far stiffer than its misfit."""
    data = 5 + np.cos(np.linspace(-3, 3, n)) + np.random.default_rng(0).normal(0, 0.1, n)

    def fun(x):
        bends = np.diff(x, 2)
        g = 1e15 * np.diff(np.pad(bends, 2), 2) + (x - data)
        return ((x - data) @ (x - data) + 1e15 * bends @ bends) / 2, g

    return fun, np.full(n, data.mean())


def test_a_smooth_probe_finds_the_valley_on_every_kernel_set(any_side):
    fun, x0 = stiff_spline(6000)  # more than one slab
    result = any_side.solve(fun, x0, history=True, maxfun=12)
    assert not result.success
    assert "smooth" in result.history.rule


@pytest.mark.parametrize("method", ["acbb", "lbfgs"])
def test_a_hopeless_valley_ends_soon_and_names_the_cure(method):
    case = fine_grids.spline(2, "float64")
    result = cbbgpu.minimize(case.fun, case.x0, jac=True, method=method)
    assert (result.status, result.nfev < 100) == (Status.BADLY_SCALED, True)
    assert all(words in result.message for words in ("smooth change of x", "cbbgpu.Grid()"))


def test_with_grid_the_string_is_solved(dtype):
    case = fine_grids.string(1, dtype)
    assert case.endings({"method": "lbfgs", "precondition": cbbgpu.Grid()})[0][0] == Outcome.SOLVED


@pytest.mark.parametrize("bounds", [None, (0, 10)])
def test_a_smooth_probe_takes_no_further_vector(bounds):
    x0 = np.ones(400_000)
    weights = np.linspace(1, 2, x0.size)

    def fun(x, out):
        np.subtract(x, 2, out=out)
        out *= weights
        return x @ out / 2 - out.sum() + 1

    def peak(**options):
        tracemalloc.start()
        try:
            assert cbbgpu.minimize(fun, x0, jac="inplace", bounds=bounds, **options).success
            return tracemalloc.get_traced_memory()[1] / x0.nbytes
        finally:
            tracemalloc.stop()

    peak()  # compiles
    assert peak() < peak(gtol=1e-6) + 0.25


@pytest.mark.parametrize("seed", range(4))
def test_no_probe_goes_far_beyond_where_the_solve_has_been(seed):
    case = rough.fragile_simulator(seed, "float64")
    fun = recording(case.fun)
    assert Side("numpy-portable-lbfgs").solve(fun, case.x0).success
    assert np.abs(fun.points).max() < 3 * np.abs(case.x0).max()
