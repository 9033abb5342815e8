"""Budgets, callbacks and exceptions, and what the result says after each."""

import pickle
import time

import numpy as np
import pytest
from functions import START, bowl, recording, rosenbrock
from sides import every_solver_but, host_copy

import cbbgpu
from cbbgpu import Status

STIFF = bowl(np.geomspace(1, 1e4, 10))


def assert_one_point(result, fun, gtol=1e-6):
    f, g = fun(result.x)
    assert result.fun == f
    np.testing.assert_array_equal(result.jac, g)
    assert result.grad_norm == np.abs(g).max()
    assert result.success == (result.grad_norm <= gtol)


@pytest.mark.parametrize("keep_best", [True, False])
def test_every_maxfun_is_kept_and_returns_the_right_point(side, keep_best):
    left_behind = 0
    for budget in range(1, 45, 1 if side.library == "numpy" else 4):
        fun, values = recording(STIFF), [STIFF(np.ones(10))[0]]
        note = lambda state, values=values: values.append(state.fun)  # noqa: E731
        result = side.solve(fun, np.ones(10), maxfun=budget, keep_best=keep_best, callback=note)
        assert budget - 1 <= len(fun.points) == result.nfev <= budget
        assert (result.status, result.nit) == (Status.MAXFUN, len(values) - 1)
        assert result.fun == (min(values) if keep_best else values[-1])
        assert_one_point(result, STIFF)
        left_behind += min(values) < values[-1]
    assert left_behind


def test_maxiter_returns_the_lowest_point_so_far(any_side):
    values = any_side.solve(STIFF, np.ones(10), maxiter=40, history=True).history.fun
    for count in [0, *np.flatnonzero(values > np.minimum.accumulate(values))[:3]]:
        result = any_side.solve(STIFF, np.ones(10), maxiter=count)
        assert (result.status, result.nit) == (Status.MAXITER, count)
        assert result.fun == pytest.approx(values[: count + 1].min())
        assert_one_point(result, STIFF)


def test_an_objective_that_breaks_down_still_leaves_a_whole_point(side):
    history = cbbgpu.minimize(STIFF, np.ones(10), jac=True, maxiter=40, history=True).history
    uphill = np.flatnonzero(np.diff(history.fun) > 0)[0] + 1
    fun = recording(lambda x: STIFF(x) if len(fun.points) <= history.nfev[uphill] else (np.nan, x))
    result = side.solve(fun, np.ones(10))
    assert (result.status, result.nit) == (Status.NOT_FINITE, uphill)
    assert_one_point(result, STIFF)


def test_max_time(family):
    def slow(x):
        time.sleep(0.02)
        return rosenbrock(x)

    result = cbbgpu.minimize(slow, START, jac=True, method=family, max_time=0.1)
    assert result.status == Status.MAX_TIME
    assert result.nfev <= 7
    assert_one_point(result, rosenbrock)


def test_converging_on_the_last_evaluation_is_a_success(family):
    free = cbbgpu.minimize(rosenbrock, START, jac=True, method=family, keep_best=False)
    assert cbbgpu.minimize(
        rosenbrock, START, jac=True, method=family, keep_best=False, maxfun=free.nfev, maxiter=free.nit
    ).success


def test_the_callback_sees_each_point_and_can_stop_at_one_that_is_not_the_best(any_side):
    seen = []

    def callback(state):
        seen.append((state.nit, state.fun, state.grad_norm, state.step, host_copy(state.x)))
        if len(seen) > 1 and state.fun > seen[-2][1]:
            raise StopIteration

    result = any_side.solve(STIFF, np.ones(10), callback=callback)
    assert (result.status, result.nit, result.fun) == (Status.CALLBACK, len(seen), seen[-1][1])
    assert_one_point(result, STIFF)
    previous = np.ones(10)
    for count, (nit, f, norm, step, x) in enumerate(seen, 1):
        assert (nit, f, norm) == (count, STIFF(x)[0], np.abs(STIFF(x)[1]).max())
        np.testing.assert_allclose(x, previous - step * STIFF(previous)[1], atol=1e-12)
        previous = x


@pytest.mark.parametrize("error", [ZeroDivisionError("mine"), KeyboardInterrupt(), StopIteration(), MemoryError()])
@pytest.mark.parametrize("call", [1, 5])
def test_the_objectives_exception_reaches_the_caller(any_solver, error, call):
    @recording
    def fun(x):
        if len(fun.points) == call:
            raise error
        return rosenbrock(x)

    with pytest.raises(type(error)) as caught:
        any_solver.solve(fun, START)
    assert caught.value is error


def test_the_result_prints_briefly_and_pickles():
    result = cbbgpu.minimize(lambda x: (x @ x, 2 * x), np.ones(900), jac=True, history=True)
    assert len(repr(result)) < 400
    assert "(900,)" in str(result)
    assert pickle.loads(pickle.dumps(result)).fun == result.fun
    assert Status.CONVERGED == 0


def test_each_status_has_its_own_message():
    from cbbgpu._status import MESSAGES

    assert len({MESSAGES[status] for status in Status}) == len(Status)


@every_solver_but("torch", "jax", "strict")
def test_every_maxfun_is_kept_by_every_method(any_solver):
    for budget in range(1, 30, 1 if any_solver.library == "numpy" else 7):
        fun = recording(rosenbrock)
        result = any_solver.solve(fun, START, maxfun=budget, history=True)
        assert (result.status, result.fun) == (Status.MAXFUN, result.history.fun.min())
        assert budget - 1 <= len(fun.points) == result.nfev <= budget
        assert_one_point(result, rosenbrock)


@pytest.mark.parametrize("budget", [{"maxiter": 3}, {"maxfun": 3}, {"max_time": 0}])
def test_on_a_budget_the_message_suggests_lbfgs_to_those_who_do_not_use_it(budget):
    acbb, lbfgs = (cbbgpu.minimize(rosenbrock, START, jac=True, method=name, **budget) for name in ("acbb", "lbfgs"))
    assert 'method="lbfgs"' in pickle.loads(pickle.dumps(acbb.to_numpy())).message
    assert "lbfgs" not in lbfgs.message + cbbgpu.minimize(rosenbrock, START, jac=True).message
