"""More than 2^31 elements, running out of memory, and NVIDIA's checks for bad accesses and races."""

import gc
import math
import shutil
import sys
import tempfile
from contextlib import closing
from pathlib import Path
from typing import Any

import cupy
import numpy as np

import cbbgpu
from cbbgpu._backends import choose_backend
from cbbgpu._kernels import fused_kernels
from cbbgpu._types import Array

from ..scale import indexing
from . import processes
from .part import IS_EMULATED, Report

_TOOLS = ("memcheck", "racecheck")
_FOUND_A_FAULT = 97  # the exit code that the sanitizer is to give
_GTOL = 1e-5


def run(report: Report) -> None:
    size = indexing.past_the_limit(report.quick)
    name = f"the passes, n = {size:,}"
    with report.attempt(name):
        indexing.check_all(choose_backend("cupy", None), size)
        report.add(name, right=True)
    for method in (cbbgpu.ACBB(), cbbgpu.LBFGS(pairs=1)):
        name = f"{method.name}, n = {size:,}"
        with report.attempt(name):
            report.add(name, **_solve(size, method))
    with report.attempt("running out of memory"):
        report.add("running out of memory", **_run_out_of_memory())
    cupy.get_default_memory_pool().free_all_blocks()
    _sanitize(report)


def _solve(size: int, method: Any, greed: int = 0) -> dict[str, Any]:
    """The minimiser is all ones, but for a 4 at the very end. The third evaluation asks for `greed` more bytes."""
    backend = choose_backend("cupy", None)
    calls = iter(range(sys.maxsize))
    with closing(fused_kernels(backend, size, "float32")) as kernels:

        def fill(x: Array, out: Array) -> float:
            if next(calls) == 2:
                cupy.empty(greed, np.uint8)
            cupy.subtract(x, 1, out=out)
            out[-1] = 2 * (x[-1] - 4)
            f = kernels.products(out, out).uu / 2
            out[-1] *= 2
            return f

        x0 = np.broadcast_to(np.float32(0), size)
        options: dict[str, Any] = {"method": method, "backend": "cupy", "kernels": "fused", "gtol": _GTOL}
        result = cbbgpu.minimize(fill, x0, jac="inplace", **options)
    samples = np.r_[result.x[:: size // 100].get()[:100], result.x[-2000:].get()]
    error = float(np.abs(samples - np.r_[np.ones(samples.size - 1), 4]).max())
    return {"right": result.success and error <= _GTOL, "evaluations": result.nfev, "error_in_a_sample": error}


def _run_out_of_memory() -> dict[str, Any]:
    """Before a solve and within one. Each must say so, give its memory back, and leave the device usable."""
    total = cupy.cuda.Device().mem_info[1]
    pool = cupy.get_default_memory_pool()
    gc.collect()
    used = pool.used_bytes()
    messages = []
    for size, greed in ((math.ceil(total / 4), 0), (10**4, 2 * total)):
        try:
            _solve(size, "acbb", greed)
        except MemoryError as error:
            messages.append(str(error))
    gc.collect()
    kept = pool.used_bytes() - used
    is_told = len(messages) == 2 and all("bytes" in message for message in messages)
    return {"right": is_told and not kept and _solve(10**4, "acbb")["right"], "messages": messages, "bytes_kept": kept}


def _sanitize(report: Report) -> None:
    """The plain run compiles the kernels, which would be slow under a tool."""
    solves = [sys.executable, "-m", f"{__package__}.short_solves", *["--quick"] * report.quick]
    _check(report, "short solves", solves)
    sanitizer = shutil.which("compute-sanitizer")
    for tool in _TOOLS:
        if sanitizer is None or IS_EMULATED:
            report.not_run(tool, "needs a real card" if sanitizer else "needs compute-sanitizer on the PATH")
        else:
            ours = ["--kernel-name", "kns=cbbgpu_", "--report-api-errors", "no"]
            _check(report, tool, [sanitizer, "--tool", tool, *ours, "--error-exitcode", str(_FOUND_A_FAULT), *solves])


def _check(report: Report, name: str, command: list[str]) -> None:
    with tempfile.NamedTemporaryFile("w") as log:
        code = processes.wait(processes.start(command, stdout=log, stderr=log), report.seconds_left)
        lines = Path(log.name).read_text(errors="replace").splitlines()
    if code is None:
        report.not_run(name, "the time ran out", output=lines[-20:])
    elif refusals := [line for line in lines if "not supported" in line and line.startswith("=====")]:
        report.not_run(name, refusals[0].lstrip("= "))  # as on some virtual machines
    else:
        report.add(name, right=code == 0, output=lines[-20:])
