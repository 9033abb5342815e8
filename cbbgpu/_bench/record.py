"""Benchmark results, and their JSON file. `docs/bench.md` describes the format."""

import json
import statistics
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple

from ..problems._catalogue import CATALOGUE
from .files import replacing

FORMAT = "cbbgpu benchmark"
VERSION = 1


@dataclass(frozen=True)
class Key:
    problem: str
    dtype: str
    n: int
    backend: str
    kernels: str


@dataclass(frozen=True)
class Case(Key):
    status: str
    evaluations: int
    seconds: list[float]  # each timed solve
    objective_seconds: float  # this and the next come from one more solve, synchronised around the objective
    solver_seconds: float
    triad_seconds: float
    peak_bytes: int
    fun: float
    difference: float | None  # the largest, in a sample of x, from the first case of this problem, dtype and size

    @property
    def time(self) -> float:
        return statistics.median(self.seconds)

    @property
    def spread(self) -> float:
        return (max(self.seconds) - min(self.seconds)) / self.time

    @property
    def triads(self) -> float:
        return self.solver_seconds / self.evaluations / self.triad_seconds


@dataclass(frozen=True)
class LeftOut(Key):
    reason: str


class SpeedUp(NamedTuple):
    """The CPU's time over a GPU's. Rounding changes the count of evaluations, which the second figure leaves out."""

    to_tolerance: float
    per_evaluation: float


@dataclass(frozen=True)
class Results:
    date: str
    method: str
    versions: dict[str, str]
    hardware: dict[str, Any]
    cases: list[Case]
    left_out: list[LeftOut]

    def speed_ups(self) -> dict[tuple[str, str, str], dict[int, SpeedUp]]:
        """By problem, dtype and GPU, then by size. Each device has the kernels that reached the tolerance first."""
        slowest_first = sorted(self.cases, key=lambda case: -case.time)
        best = {(c.problem, c.dtype, c.backend, c.n): c for c in slowest_first if c.status == "CONVERGED"}
        ratios: dict[tuple[str, str, str], dict[int, SpeedUp]] = {}
        for (problem, dtype, backend, n), gpu in sorted(best.items()):
            if backend != "numpy" and (cpu := best.get((problem, dtype, "numpy", n))):
                ratio = cpu.time / gpu.time
                speed_up = SpeedUp(ratio, ratio * gpu.evaluations / cpu.evaluations)
                ratios.setdefault((problem, dtype, backend), {})[n] = speed_up
        return ratios

    def is_compiled_on_the_cpu(self, problem: str) -> bool:
        """If not, its objective is NumPy's operations on one thread, which flatters the GPU."""
        return problem in CATALOGUE and CATALOGUE[problem].fused and "numba" in self.versions


def crossover(speed_ups: dict[int, float]) -> int | None:
    """The least size measured from which the GPU always wins."""
    last_loss = max((n for n, ratio in speed_ups.items() if ratio <= 1), default=0)
    return min((n for n in speed_ups if n > last_loss), default=None)


def save(results: Results, path: Path) -> None:
    text = json.dumps({"format": FORMAT, "version": VERSION, **asdict(results)}, indent=1) + "\n"
    with replacing(path) as file:
        file.write(text.encode())


def load(path: Path) -> Results:
    try:
        data = json.loads(path.read_bytes())
        if data["format"] != FORMAT:
            raise ValueError(f"its format is {data['format']!r}")
        if data["version"] <= VERSION:
            cases = [_build(Case, case) for case in data["cases"]]
            if not all(c.seconds and min(*c.seconds, c.triad_seconds, c.evaluations, c.n) > 0 for c in cases):
                raise ValueError("a time or a count is not positive")
            left_out = [_build(LeftOut, case) for case in data["left_out"]]
            return _build(Results, {**data, "cases": cases, "left_out": left_out})
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not a result of cbbgpu bench ({type(error).__name__}: {error})") from None
    raise ValueError(f"{path} has format version {data['version']}, newer than this cbbgpu's {VERSION}: upgrade cbbgpu")


def _build(kind: type[Any], data: dict[str, Any]) -> Any:
    for field in fields(kind):
        expected = {str: str, int: int, float: int | float}.get(field.type)  # type: ignore[arg-type]
        if expected and not isinstance(data[field.name], expected):
            raise TypeError(f"{field.name} is {data[field.name]!r}")
    return kind(**{field.name: data[field.name] for field in fields(kind)})
