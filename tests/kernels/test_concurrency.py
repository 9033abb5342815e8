"""Solves in threads, inside one another and after a fork, at a size that uses the thread pool."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from commands import output

import cbbgpu

N = 300_000


def solve_for(centre, side, size=N):
    diagonal = side.array(1.0 + np.arange(size) % 3)

    def fun(x):
        g = diagonal * (x - centre)
        return g @ (x - centre) / 2, g

    return cbbgpu.minimize(fun, side.array(np.zeros(size)), jac=True, **side.options).to_numpy().x


def size_for(side):
    return N if side.library == "numpy" else 500


def test_threads(solver):
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(lambda centre: solve_for(centre, solver, size_for(solver)), [1.0, 2.0, 3.0, 4.0]))
    for centre, x in enumerate(answers, 1):
        np.testing.assert_array_equal(x, solve_for(float(centre), solver, size_for(solver)))
        np.testing.assert_allclose(x, centre, atol=1e-6)


def test_a_solve_inside_an_objective(solver):
    def outer(x):
        error = x - solve_for(2.0, solver, x.size)
        return error @ error, 2 * error

    np.testing.assert_allclose(solver.solve(outer, np.zeros(size_for(solver))).x, 2, atol=1e-5)


def test_forked_workers_after_the_parent_has_started_threads():
    code = f"""
import multiprocessing, cbbgpu
def solve(_):
    p = cbbgpu.problems.rosenbrock({N})
    result = cbbgpu.minimize(p.inplace, p.x0, jac="inplace")
    return result.success, result.kernels, result.fun
first = solve(0)
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(pool.map(solve, range(2)) == [first, first], *first[:2])
"""
    assert output("-c", code, timeout=120).split() == ["True", "True", "fused"]


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two cores")
def test_sharing_an_objectives_spinning_threads_changes_no_bit():
    code = f"""
import numpy as np, torch, cbbgpu
from cbbgpu._kernels.cpu import openmp
shared, run = [], openmp.Team.run
openmp.Team.run = lambda team, work: (shared.append(1), run(team, work))
def solve(stir):
    def fun(x, out):
        f = problem.inplace(x, out)
        stir()
        return f
    return cbbgpu.minimize(fun, problem.x0, jac="inplace").x
problem = cbbgpu.problems.rosenbrock({N})
alone, before = solve(lambda: None), len(shared)
beside = solve(lambda: torch.ones({N}).exp())
print(np.array_equal(alone, beside), len(shared) > before + 20)
"""
    threads = {"OMP_NUM_THREADS": "2", "NUMBA_NUM_THREADS": "2", "OMP_WAIT_POLICY": "active"}
    assert output("-c", code, env=os.environ | threads).split() == ["True", "True"]
