"""Denoises the photograph on the fused kernels, and compares the picture with NumPy's."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import cbbgpu
from cbbgpu._types import Array

from ..support.common import timed
from . import processes
from .part import Report

_GTOL = 1e-5
_SIDE = 1411  # of the photograph
_QUICK_STRIDE = 50


def run(report: Report) -> None:
    stride = _QUICK_STRIDE if report.quick else 1
    has_photograph = report.has("skimage", "the photograph, so a pattern of its size stands in; examples/denoise.py")
    problem = cbbgpu.problems.denoise(_noisy(_photograph(stride)) if has_photograph else (_SIDE // stride) ** 2)
    for method in ("acbb", "lbfgs"):
        with report.attempt(method):
            _compare(report, problem, method)
    if has_photograph:
        _run_the_example(report, stride)


def _photograph(stride: int) -> Array:
    from skimage import color, data

    return color.rgb2gray(data.retina()[::stride, ::stride])


def _noisy(clean: Array) -> Array:
    return clean + 0.1 * np.random.default_rng(0).standard_normal(clean.shape)


def _compare(report: Report, problem: cbbgpu.problems.Problem, method: str) -> None:
    solve = partial(
        cbbgpu.minimize, problem.inplace, problem.x0, problem.args, jac="inplace", method=method, gtol=_GTOL
    )
    solve(backend="cupy", kernels="fused")  # which compiles
    gpu_seconds, gpu = timed(lambda: solve(backend="cupy", kernels="fused").to_numpy())
    solve(maxiter=3)
    cpu_seconds, cpu = timed(solve)
    gradient = float(np.abs(problem.fun(gpu.x, *problem.args)[1]).max())
    # The Hessian is at least the identity, so each picture is as near the minimiser as its gradient is to 0.
    difference = float(np.sqrt(np.mean((gpu.x - cpu.x) ** 2)))
    report.add(
        method,
        right=gpu.success and cpu.success and gradient <= 1.001 * _GTOL and difference <= 2 * _GTOL,
        n=problem.x0.size,
        evaluations={"cpu": cpu.nfev, "gpu": gpu.nfev},
        kernels={"cpu": cpu.kernels, "gpu": gpu.kernels},
        gradient_by_numpy=gradient,
        rms_difference=difference,
        timings={"cpu_seconds": cpu_seconds, "gpu_seconds_with_transfers": gpu_seconds},
    )


def _run_the_example(report: Report, stride: int) -> None:
    from PIL import Image

    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "examples/denoise.py", "--backend", "cupy", "-o", f"{report.folder}/denoised.jpg"]
        if stride > 1:
            command.append(f"{folder}/small.png")
            Image.fromarray((255 * _photograph(stride)).astype(np.uint8)).save(command[-1])
        log = Path(folder, "log")
        with log.open("w") as file:
            code = processes.wait(processes.start(command, stdout=file, stderr=subprocess.STDOUT), report.seconds_left)
        output = log.read_text()
    if code is None:
        report.not_run("examples/denoise.py", "the time ran out")
        return
    is_right = code == 0 and "fused" in output
    shown = [line for line in output.splitlines() if line.startswith("PSNR") or not is_right]
    report.add("examples/denoise.py", right=is_right, output=shown[-10:])
