"""Benchmark results as text."""

from collections.abc import Sequence
from dataclasses import astuple

from .._text import printable
from . import batch
from .record import Case, Results, crossover

_HEADINGS = (
    *("problem", "dtype", "n", "backend", "kernels"),
    *("time", "spread", "evals", "objective", "solver", "triads", "memory", "x differs"),
)
_LEGEND = """\
time: the median solve to the default tolerance; spread: its range over the repeats.
objective, solver: the two parts of one more solve; triads: the solver's part per evaluation, in passes z = x - a g.
memory: the peak beyond the problem's data; x differs: from the first case run of that problem, dtype and size."""
_FLATTERING = "* Its objective is not compiled on the CPU, and runs there on one thread. That flatters the GPU."


def table(results: Results) -> str:
    cpu = results.hardware.get("cpu", {})
    lines = [f"CPU: {cpu.get('name')}, {cpu.get('threads')} threads."]
    if any(case.problem != batch.NAME for case in results.cases) or not results.cases:  # a batch has one method
        lines[0] += f" Method: {results.method}."
    lines += [f"GPU {gpu.get('backend')}: {gpu.get('name')}" for gpu in results.hardware.get("gpus", [])]
    if results.cases:
        rows = [[*map(printable, _row(case))] for case in sorted(results.cases, key=lambda case: astuple(case)[:5])]
        lines += ["", *_aligned([_HEADINGS, *rows]), "", *_LEGEND.splitlines()]
    return "\n".join(map(printable, lines + _speed_ups(results) + _left_out(results)))


def _speed_ups(results: Results) -> list[str]:
    speed_ups = results.speed_ups()
    lines = []
    for (problem, dtype, backend), ratios in speed_ups.items():
        size = crossover({n: each.to_tolerance for n, each in ratios.items()})
        verdict = "the GPU does not win at the largest size" if size is None else f"the GPU wins from n = {size:,}"
        by_size = ", ".join(f"{whole:.3g}x ({each:.3g}x) at {n:,}" for n, (whole, each) in ratios.items())
        mark = "" if results.is_compiled_on_the_cpu(problem) else "*"
        lines.append(f"  {problem}{mark}, {dtype}, {backend}: {by_size}; {verdict}")
    if not all(results.is_compiled_on_the_cpu(problem) for problem, _, _ in speed_ups):
        lines.append(_FLATTERING)
    heading = "Speed-up of the GPU over the CPU, to the tolerance (and per evaluation), each with its faster kernels:"
    return ["", heading, *lines] if lines else []


def _duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1e3 * seconds:.1f} ms"


def _row(case: Case) -> list[str]:
    return [
        *(case.problem, case.dtype, f"{case.n:,}", case.backend, case.kernels),
        _duration(case.time) if case.status == "CONVERGED" else f"({case.status})",
        f"{case.spread:.0%}" if len(case.seconds) > 1 else "-",
        str(case.evaluations),
        _duration(case.objective_seconds),
        _duration(case.solver_seconds),
        f"{case.triads:.2f}",
        f"{case.peak_bytes / 2**20:.1f} MiB",
        "-" if case.difference is None else f"{case.difference:.0e}",
    ]


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = ["<" if name in ("problem", "dtype", "backend", "kernels") else ">" for name in _HEADINGS]
    return ["  ".join(f"{c:{side}{width}}" for c, side, width in zip(row, sides, widths, strict=True)) for row in rows]


def _left_out(results: Results) -> list[str]:
    lines = []
    for reason in dict.fromkeys(case.reason for case in results.left_out):
        cases = [case for case in results.left_out if case.reason == reason]
        backends, kernels = (
            "/".join(dict.fromkeys(getattr(c, name) for c in cases)) for name in ("backend", "kernels")
        )
        which = f"{len(cases)} case{'s' * (len(cases) > 1)} ({backends}, {kernels}, n from {min(c.n for c in cases):,})"
        lines.append(f"Left out {which}: {reason}")
    return ["", *lines] if lines else []
