"""Solves in threads, inside one another and after a fork, at a size that uses the thread pool."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from commands import output

import cbbgpu
from cbbgpu._backends import cgroups
from cbbgpu._kernels.cpu import thread_limits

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
openmp.Team.run = lambda *args: (shared.append(1), run(*args))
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


# GNU's runtime, which torch also uses, with a team of threads that it has already started.
OPENMP = """
import ctypes, os, signal, sys, threading, numpy as np, cbbgpu
from cbbgpu._kernels.cpu import openmp, threads
runtime = ctypes.CDLL("libgomp.so.1")
team = openmp.Team(runtime)
team.run(lambda lane: None)
"""


def test_a_fork_under_a_kernel_that_keeps_no_flags():
    code = f"""{OPENMP}
def solve():
    return cbbgpu.minimize(lambda x: (((x - 1) ** 2).sum(), 2 * (x - 1)), np.zeros({N}), jac=True).success
solve()
status = openmp._status
openmp._status = lambda task: [*status(task)[:6], "0"]
openmp._other_threads = lambda: {{0: "R"}}  # as when BLAS is spinning
if os.fork() == 0:
    signal.alarm(20)
    os._exit(not solve())
print(os.wait()[1])
"""
    assert output("-c", code, env=os.environ | {"OMP_NUM_THREADS": "2", "NUMBA_NUM_THREADS": "2"}).split() == ["0"]


def test_only_the_threads_with_work_enter_python():
    code = f"""{OPENMP}
entered, lanes, thread_num = [], [], runtime.omp_get_thread_num
runtime.omp_get_thread_num = lambda: (entered.append(1), thread_num())[1]  # which each asks as it enters
before = set(os.listdir("/proc/self/task"))
threads.Job({N}, 0).run(lambda work: lanes.append(work.lane), (), team=team)
print(sorted(lanes), len(entered), len(before) >= 32, set(os.listdir("/proc/self/task")) == before)
"""
    environment = os.environ | {"OMP_NUM_THREADS": "32", "NUMBA_NUM_THREADS": "32"}
    assert output("-c", code, env=environment).strip() == "[0, 1] 1 True True"


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two cores")
def test_limits_set_at_run_time_are_obeyed():
    code = """
import threading, threadpoolctl, cbbgpu
def count_threads():
    p, counts = cbbgpu.problems.rosenbrock(300_000), []
    count = lambda state: counts.append(threading.active_count())
    cbbgpu.minimize(p.inplace, p.x0, jac="inplace", maxiter=3, callback=count)
    print(max(counts))
with threadpoolctl.threadpool_limits(1):  # before Numba is imported
    count_threads()
count_threads()
import numba
numba.set_num_threads(1)
count_threads()
"""
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    assert output("-c", code, env=environment | {"NUMBA_NUM_THREADS": "2"}).split() == ["1", "2", "1"]


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/pod/box", {"pod/cpu.max": "250000 100000", "pod/box/cpu.max": "max 100000"}, 3),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        ("3:cpu,cpuacct:/docker/box", {"cpu/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_period_us": "100000"}, 2),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 8),
    ],
)
def test_a_cpu_quota_lowers_the_default(monkeypatch, tmp_path, membership, files, expected):
    for name, text in {**files, "membership": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(cgroups, "_MOUNT", tmp_path)
    monkeypatch.setattr(thread_limits, "_cpu_quota", thread_limits._cpu_quota.__wrapped__)
    monkeypatch.setattr(thread_limits, "_run_time_limits", list)
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 8)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    assert thread_limits.thread_count() == expected
    monkeypatch.setenv("NUMBA_NUM_THREADS", "8")
    assert thread_limits.thread_count() == 8
