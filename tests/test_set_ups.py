"""Installations and processes that are out of the ordinary. Each runs in a process of its own."""

import os
import shutil

import pytest
from commands import ROOT, output

SOLVE = """
import numpy as np, cbbgpu
def solve(size=300_000, **options):
    weights = 1.0 + np.arange(size) % 3
    fun = lambda x, w: (((x - 1) ** 2 * w).sum() / 2, w * (x - 1))
    result = cbbgpu.minimize(fun, np.zeros(size), weights, jac=True, **options).to_numpy()
    assert result.success and np.abs(result.x - 1).max() < 1e-5
    return f"{result.backend} {result.kernels}"
"""
REFUSAL = """
try:
    solve(50, {})
except RuntimeError as error:
    print(error)
"""


def run(code, cwd=None, **environment):
    return output("-W", "error", "-c", SOLVE + code, cwd=cwd, env=os.environ | environment).splitlines()


def test_an_upgrade_leaves_no_stale_pass_in_numbas_cache(tmp_path):
    shutil.copytree(ROOT / "cbbgpu", tmp_path / "cbbgpu", ignore=shutil.ignore_patterns("__pycache__"))
    code = f"assert cbbgpu.__file__.startswith({str(tmp_path)!r}); print(solve())"
    assert run(code, tmp_path) == ["numpy fused"]
    assert list(tmp_path.rglob("gradient.measure*.nbc"))
    blocks = tmp_path / "cbbgpu" / "_kernels" / "cpu" / "tiles.py"
    blocks.write_text(blocks.read_text().replace("BLOCK = 1 << 14", "BLOCK = 2 * 1 << 14"))
    assert run(code, tmp_path) == ["numpy fused"]
    for file in tmp_path.rglob("*.nb[ic]"):
        file.write_bytes(file.read_bytes()[:50])
    assert run(code, tmp_path) == ["numpy fused"]


def test_nor_does_an_upgrade_between_the_import_and_the_solve(tmp_path):
    shutil.copytree(ROOT / "cbbgpu", tmp_path / "cbbgpu", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "tiny.py").write_text(
        "from cbbgpu._kernels.cpu.compiler import entry\n"
        "from cbbgpu._kernels.interface import MOST_PARTS\n"
        "@entry\ndef parts(): return MOST_PARTS"
    )
    upgrade = "with open('cbbgpu/_kernels/interface.py', 'a') as file: file.write('MOST_PARTS = -1')\n"
    report = "import tiny; print(tiny.parts())"
    assert run(upgrade + report, tmp_path) != ["-1"]
    assert run(report, tmp_path) == ["-1"]


@pytest.mark.parametrize(
    ("setting", "progress", "lines"),
    [
        ("", False, 0),
        ("", True, 1),
        ("sys.stderr.isatty = lambda: True", False, 1),
        ("sys.modules['IPython'] = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=1))", False, 1),
    ],
)
def test_compiling_is_announced_once_and_only_to_someone_who_watches(setting, progress, lines, tmp_path):
    (tmp_path / "tiny.py").write_text(
        "from cbbgpu._kernels.cpu.compiler import entry\n"
        "def one(): return 1\ndef two(): return 2\n"
        "one.__module__ = two.__module__ = 'cbbgpu.problems'\n"
        "one, two = entry(one), entry(two)"
    )
    code = f"""
import io, sys, tiny
from types import SimpleNamespace
sys.stderr = io.StringIO()
{setting}
solve(5, progress={progress}, callback=lambda _: tiny.one() + tiny.two())
print(sys.stderr.getvalue().count("cbbgpu: compiling"))
"""
    assert run(code, tmp_path) == [str(lines)]
    assert not progress or run(code, tmp_path) == ["0"]  # now they are cached


@pytest.mark.gpu
def test_compiling_for_a_gpu_is_announced_too(tmp_path):
    code = """
import contextlib, io, cupy
with contextlib.redirect_stderr(io.StringIO()) as shown:
    cbbgpu.minimize(lambda x: (0.0, x), cupy.zeros(5), jac=True, gtol=1, progress=True)
print(shown.getvalue().count("cbbgpu: compiling"))
"""
    assert [run(code, CUPY_CACHE_DIR=str(tmp_path)) for _ in range(2)] == [["1"], ["0"]]


def test_a_solve_from_the_cache_repeats_the_one_that_compiled(tmp_path):
    code = """
import gc, hashlib
weights = np.linspace(1, 1e3, 20_000)
fun = lambda x: (((x - 1) ** 2 * weights).sum() / 2, weights * (x - 1))
result = cbbgpu.minimize(fun, np.zeros(20_000), jac=True, method="lbfgs", gtol=0, maxiter=30)
print(result.kernels, result.nit, gc.isenabled(), hashlib.sha256(result.x).hexdigest())
"""
    # A call that is left in a pass costs a streaming step a third of its speed, and can bind to unoptimised code.
    calls = """
import re
from cbbgpu._kernels.cpu import pairs
for each in (pairs.step_pairs, pairs.measure_pairs, pairs.store_pair):
    (machine_code,) = each.inspect_llvm().values()
    print(sum(each.__name__ not in name for name in re.findall(r"call .*@(_ZN\\w+)", machine_code)))
"""
    first, *calls_left = run(code + calls, NUMBA_CACHE_DIR=str(tmp_path))
    assert first.startswith("fused 30 True")
    assert calls_left == ["0"] * 3
    assert run(code, NUMBA_CACHE_DIR=str(tmp_path)) == [first]


def test_a_full_disk_under_numbas_cache(tmp_path):
    code = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)); print(solve())"
    assert run(code, NUMBA_CACHE_DIR=str(tmp_path), PYTHONDONTWRITEBYTECODE="1") == ["numpy fused"]


def test_with_numbas_compiler_switched_off():
    code = "print(solve()); p = cbbgpu.problems.denoise(40_000); p.inplace(p.x0, 0 * p.x0, *p.args)"
    solved, refusal = run(code + REFUSAL.format("kernels='fused'"), NUMBA_DISABLE_JIT="1")
    assert solved == "numpy portable"
    assert "NUMBA_DISABLE_JIT" in refusal


@pytest.mark.parametrize("before", ["", "solve()"])
def test_a_solve_in_a_thread_that_outlives_the_main_one(before):
    code = f"""
import threading
{before}
threading.Thread(target=lambda: (threading.main_thread().join(), print(solve()))).start()
"""
    assert run(code)[0].startswith("numpy")


def test_no_thread_is_left_for_fork_to_warn_about():
    code = """
import os, threading
counts = []
solve(callback=lambda state: counts.append(threading.active_count()))
print(max(counts), threading.active_count())
p = cbbgpu.problems.rosenbrock(600_000)
p.inplace(p.x0, 0 * p.x0)
os.register_at_fork(after_in_parent=lambda: print(threading.active_count()))
if os.fork() == 0:
    os._exit(0)
"""
    assert run(code, NUMBA_NUM_THREADS="2", OPENBLAS_NUM_THREADS="1") == ["2 1", "1"]


@pytest.mark.gpu
def test_a_gpu_too_old_for_the_compiler(softgpu):
    code = (
        "print(solve(50, backend='auto'))"
        + REFUSAL.format("backend='cupy'")
        + "print(cbbgpu._bench.environment.report())"
    )
    fallback, refusal, *info = run("import cbbgpu._bench.environment; " + code, SOFTGPU_ARCH="70")
    assert fallback == "numpy portable"
    assert all(words in refusal for words in ("compute capability 7.5", "cupy-cuda12x"))
    assert [line.split()[1] for line in info if line.split()[0] == "cupy:0"] == ["cannot"]


@pytest.mark.gpu
def test_views_of_the_legacy_stream_when_cupy_defaults_to_one_per_thread():
    code = """
import cupy
from cbbgpu._backends import choose_backend
from cbbgpu._kernels.viewed import cuda_view_kernels
class Tensor:  # as torch's does, its export refuses the per-thread stream
    ndim, array = 1, cupy.ones(5)
    def __dlpack_device__(self): return self.array.__dlpack_device__()
    def __dlpack__(self, stream, **options):
        assert stream == 1
        return self.array.__dlpack__(stream=stream, **options)
cupy.cuda.Device().synchronize()
backend = choose_backend("cupy", None)
print(cuda_view_kernels(backend, 5, "float64", lambda: 0, id).products(Tensor(), Tensor())[0])
print(backend.take(Tensor()).sum())
"""
    assert run(code, CUPY_CUDA_PER_THREAD_DEFAULT_STREAM="1") == ["5.0", "5.0"]


@pytest.mark.gpu
def test_cuda_kernels_that_do_not_compile_are_replaced_with_a_warning():
    code = """
import warnings
from cbbgpu._kernels.cuda import launch
launch.OPTIONS = ("--no-such-option",)
print(solve(50, backend="cupy", kernels="portable"))
with warnings.catch_warnings(record=True, action="always") as caught:
    print(solve(50, backend="cupy"))
    print(cbbgpu.minimize_batch(lambda x: (x.sum(1), x), np.zeros((2, 1)), jac=True, backend="cupy", maxiter=0).kernels)
print(*(each.message for each in caught), sep="\\n")
"""
    *kernels, of_solve, of_batch = run(code)
    assert kernels == ["cupy portable", "cupy portable", "portable"]
    assert all("no-such-option" in words and "portable" in words for words in (of_solve, of_batch))


def test_a_numba_without_the_private_method_that_we_override(tmp_path):
    code = """
from numba.core.codegen import CPUCodeLibrary as Library
method = Library._optimize_final_module
del Library._optimize_final_module  # Numba's own call still finds it, by the next line
Library.__getattr__ = lambda self, name: method.__get__(self) if "final_module" in name else self.__getattribute__(name)
import numpy as np, cbbgpu
from cbbgpu._kernels.cpu import compiler
assert compiler.INNER_OPTIONS["pipeline_class"] is compiler.Compiler
centre = np.linspace(-2, 2, 999)
fun = lambda x: (np.cosh(x - centre).sum(), np.sinh(x - centre))
result = cbbgpu.minimize(fun, 0 * centre, jac=True, method="lbfgs", kernels="fused")
print(result.kernels, abs(result.x - centre).max() < 1e-5)
"""
    assert output("-c", code, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}).split() == ["fused", "True"]
