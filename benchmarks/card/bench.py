"""`cbbgpu bench` on the denoising problem, for both methods: the CPU against the GPU."""

import io
import sys
import tempfile
from contextlib import redirect_stdout
from importlib.util import find_spec
from pathlib import Path

from cbbgpu._bench import record
from cbbgpu._bench.sweep import FAILED
from cbbgpu._cli import main as cbbgpu_command

from .part import IS_EMULATED, Report

_METHODS = ("acbb", "lbfgs")
_SIZES = [f"1e{power}" for power in range(4, 10)]  # the time budget keeps the CPU from the last
_QUICK_SIZES = ["100", "400"]
_MOST_DIFFERENCE = 0.01  # between two float32 pictures of values from 0 to 1


def run(report: Report) -> None:
    has_plot = report.has("matplotlib", "the plots")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) if IS_EMULATED else report.folder  # whose times must not be kept
        for done, method in enumerate(_METHODS):
            with report.attempt(method):
                _bench(report, method, folder / f"bench-{method}.json", has_plot, len(_METHODS) - done)


def _bench(report: Report, method: str, path: Path, has_plot: bool, runs_left: int) -> None:
    command = ["bench", "--problems", "denoise", "--dtypes", "float32", "--method", method, "--repeats", "1"]
    command += ["--sizes", *(_QUICK_SIZES if report.quick else _SIZES), "--json", str(path)]
    command += ["--kernels", "fused", *([] if find_spec("numba") else ["portable"])]
    command += ["--budget", str(max(0.8 * report.seconds_left / runs_left, 1))]
    command += ["--plot", str(path.with_suffix(".png"))] * has_plot
    path.unlink(missing_ok=True)
    with redirect_stdout(io.StringIO() if IS_EMULATED else sys.stdout):
        cbbgpu_command(command)
    results = record.load(path)
    speed_ups = results.speed_ups()
    for case in results.cases:
        timings = {"seconds": case.time, "own_triads": case.triads}
        speed_up = speed_ups.get((case.problem, case.dtype, case.backend), {}).get(case.n)
        if speed_up and case.kernels == "fused":
            timings |= {f"speed_up_{name}": ratio for name, ratio in speed_up._asdict().items()}
        report.add(
            _name(method, case),
            timings,
            right=case.status == "CONVERGED" and (case.difference or 0) <= _MOST_DIFFERENCE,
            status=case.status,
            evaluations=case.evaluations,
            difference=case.difference,
        )
    for left_out in results.left_out:
        if left_out.reason.startswith(FAILED):
            report.add(_name(method, left_out), right=False, error=left_out.reason)
        else:
            report.not_run(_name(method, left_out), left_out.reason)


def _name(method: str, key: record.Key) -> str:
    return f"{method}, n = {key.n:,}, {key.backend}, {key.kernels}"
