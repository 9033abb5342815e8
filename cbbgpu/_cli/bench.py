"""`cbbgpu bench`."""

import argparse
from contextlib import suppress
from pathlib import Path

from .. import _checks
from .._bench import batch, record
from .._bench.files import is_stream
from .._bench.plot import check_plot_path, save_plot
from .._bench.sweep import FAILED, Plan, sweep
from .._bench.table import table
from .._solver.methods import METHODS
from .._solver.methods.cg import ConjugateMethod
from ..problems._catalogue import CATALOGUE
from .parsing import DTYPES, count


def describe(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--problems",
        nargs="+",
        choices=[*CATALOGUE, batch.NAME],
        default=["rosenbrock", "denoise"],
        help="default: rosenbrock denoise",
    )
    add("--sizes", "-n", nargs="+", type=count, default=[10**4, 10**5, 10**6, 10**7], help="default: 1e4 1e5 1e6 1e7")
    add("--dtypes", nargs="+", choices=DTYPES, default=list(DTYPES))
    add("--backends", nargs="+", default=["numpy", "cupy"], help="default: numpy cupy; also cupy:1")
    add("--kernels", nargs="+", choices=("fused", "portable"), default=["fused", "portable"])
    add("--method", type=str.lower, choices=METHODS, default="acbb")
    add("--grid", action="store_true", help="precondition with cbbgpu.Grid()")
    add("--repeats", type=count, default=3, help="timed solves per case (default 3)")
    add("--budget", type=float, default=60.0, metavar="SECONDS", help="leave out cases that would overrun (default 60)")
    add("--json", type=Path, metavar="FILE", help="save the results")
    add("--plot", type=Path, metavar="FILE", help="save a plot: .png, .svg or .pdf")
    add("--load", type=Path, metavar="FILE", help="show saved results, and measure nothing")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    for path in filter(None, (options.json, options.plot)):
        _require_writable(path)
    if options.plot:
        check_plot_path(options.plot)
    if options.load:
        _show(record.load(options.load), options)
        return
    results = None
    try:
        for results in sweep(_plan(options)):
            if options.json and results.cases and not is_stream(options.json):
                with suppress(OSError):  # the last save reports it, after the table
                    record.save(results, options.json)
    except KeyboardInterrupt:
        if results and results.cases:
            _show(results, options)
        raise
    assert results is not None
    _show(results, options)
    if failures := [case.reason for case in results.left_out if case.reason.startswith(FAILED)]:
        raise RuntimeError(f"{len(failures)} of the cases met an error. The first: {failures[0].removeprefix(FAILED)}")


def _plan(options: argparse.Namespace) -> Plan:
    axes = (options.problems, sorted(options.sizes), options.dtypes, options.backends, options.kernels)
    problems, sizes, dtypes, backends, kernels = (list(dict.fromkeys(axis)) for axis in axes)
    budget = _checks.between("--budget", options.budget, 0)
    if options.grid and issubclass(METHODS[options.method], ConjugateMethod):
        raise ValueError(f"--grid cannot serve --method {options.method}; use lbfgs or a BB method")
    if options.grid and batch.NAME in problems:
        raise ValueError(f"--grid cannot serve the problem {batch.NAME!r}, since a batch takes no preconditioner")
    return Plan(problems, sizes, dtypes, backends, kernels, options.method, options.repeats, budget, options.grid)


def _show(results: record.Results, options: argparse.Namespace) -> None:
    """The table comes first, since it needs no disk. Results with no case replace no earlier file."""
    print(table(results), flush=True)
    if not results.cases:
        raise RuntimeError(f"no case could run: {results.left_out[0].reason if results.left_out else 'none was saved'}")
    if options.json:
        record.save(results, options.json)
    if options.plot:
        save_plot(results, options.plot)


def _require_writable(path: Path) -> None:
    """Before the minute of measuring, not after."""
    existed = path.exists()
    try:
        path.open("ab").close()
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror}") from None
    if not existed:
        path.resolve().unlink()
