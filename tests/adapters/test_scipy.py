from functools import partial

import numpy as np
import pytest
import scipy.optimize
from functions import START, recording, rosenbrock
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning, rosen, rosen_der

import cbbgpu

minimize = partial(scipy.optimize.minimize, method=cbbgpu.scipy_method)


@pytest.mark.parametrize(("fun", "jac"), [(rosen, rosen_der), (rosenbrock, True), (rosen, None), (rosen, "2-point")])
@pytest.mark.parametrize(
    "bounds", [None, [(None, 0.5), (0, None)], Bounds(-2, 0.5), [(0.5, 0.5), (-1, 1)], [(-2, 0.5)]]
)
def test_it_agrees_with_lbfgsb(fun, jac, bounds):
    fun = recording(fun)
    ours = minimize(fun, START, jac=jac, bounds=bounds)
    theirs = scipy.optimize.minimize(rosenbrock, START, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-14)
    assert type(ours) is OptimizeResult
    assert (ours.success, ours.status, ours.nfev) == (True, 0, len(fun.points))
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-5)
    assert bounds is None or np.array(fun.points)[:, 0].max() <= 0.5


def test_args_tol_and_options():
    def solve(**keywords):
        return minimize(
            lambda x, c: np.sum((x - c) ** 4), np.zeros(3), 2.0, jac=lambda x, c: 4 * (x - c) ** 3, **keywords
        )

    assert 1e-4 < solve(tol=1e-2).grad_norm <= 1e-2
    assert solve(tol=1e-2, options={"gtol": 1e-12}).grad_norm <= 1e-12
    limited = solve(options={"maxiter": 3, "method": "abbmin", "history": True})
    assert (limited.nit, limited.success, limited.status, len(limited.history)) == (3, False, 1, 4)
    assert solve(options={"maxfun": 4}).nfev <= 4


def test_maxfun_counts_the_calls_for_differences():
    fun = recording(rosen)
    assert 35 <= minimize(fun, START, options={"maxfun": 47}).nfev == len(fun.points) <= 47
    assert minimize(rosen, START, options={"maxfun": 4}).nfev == 5  # the first gradient is always taken


def test_both_callback_forms_get_points_to_keep():
    points, results = [], []

    def stop_at_five(intermediate_result):
        results.append(intermediate_result)
        if len(results) == 5:
            raise StopIteration

    whole = minimize(rosenbrock, START, jac=True, callback=points.append)
    stopped = minimize(rosenbrock, START, jac=True, callback=stop_at_five)
    assert (len(points), stopped.status, stopped.success, stopped.nit) == (whole.nit, 99, False, 5)
    np.testing.assert_array_equal([result.x for result in results], points[:5])
    assert [result.fun for result in results] == [rosen(x) for x in points[:5]]
    np.testing.assert_array_equal(stopped.x, points[4])


def test_fun_may_write_into_its_x_as_under_lbfgsb():
    def fun(x):
        x -= 3
        return x @ x, 2 * x

    x0 = np.zeros(2)
    np.testing.assert_allclose(minimize(fun, x0, jac=True).x, 3)
    assert not x0.any()


def test_basinhopping_finds_the_lower_well():
    def fun(x):
        return np.sum((x * x - 1) ** 2 + 0.3 * x), 4 * x * (x * x - 1) + 0.3

    keywords = {"method": cbbgpu.scipy_method, "jac": True}
    result = scipy.optimize.basinhopping(fun, [1.0], 20, stepsize=2, minimizer_kwargs=keywords, rng=0)
    assert result.x[0] == pytest.approx(np.roots([4, 0, -4, 0.3]).min(), abs=1e-6)


def test_refusals_and_warnings():
    with pytest.raises(TypeError, match=r"constraints\[0\]\['fun'\] must be callable"):
        minimize(rosen, START, constraints={"type": "eq"})
    with pytest.raises(ValueError, match=r"\(min, max\) pairs"):
        minimize(rosen, START, bounds=[0, 1])
    with pytest.warns(OptimizeWarning, match="Unknown solver options: maxcor, ftol") as caught:
        assert minimize(rosenbrock, START, jac=True, options={"maxcor": 5, "ftol": 0, "disp": False}).success
    assert caught[0].filename == __file__
    with pytest.warns(RuntimeWarning, match="does not use Hessian"):
        minimize(rosenbrock, START, jac=True, hess=scipy.optimize.rosen_hess)
    with pytest.warns(RuntimeWarning, match="2,001 calls"):
        minimize(lambda x: x @ x, np.zeros(1000))


@pytest.mark.gpu
def test_the_backend_option(cupy):
    problem, points = cbbgpu.problems.quadratic(40), []

    def fun(x, diagonal):
        assert isinstance(x, cupy.ndarray)
        return problem.fun(x, diagonal)

    result = minimize(fun, problem.x0, problem.args, jac=True, callback=points.append, options={"backend": "cupy"})
    assert type(result.x) is type(points[0]) is np.ndarray
    np.testing.assert_allclose(result.x, 1, atol=1e-5)
