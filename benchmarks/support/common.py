"""What the scripts share: options, tables and clocks."""

import argparse
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--quick", action="store_true", help="a small run that only shows the script works")
    return result


def add_output(options: argparse.ArgumentParser) -> None:
    options.add_argument("--out", type=Path, default=Path("benchmarks/out"), help="the folder for figures")


def save(figure: Any, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name)
    print(f"Wrote {folder / name}")


def print_machine() -> None:
    from cbbgpu._bench import environment  # not above, since the corpus also runs on releases that lack it

    cpu = environment.cpu()
    versions = environment.versions()
    libraries = ", ".join(
        f"{name} {versions[name]}" for name in ("python", "numpy", "numba", "scipy") if name in versions
    )
    print(f"{cpu['name']}, {cpu['cores']} cores; {libraries}")


def print_table(title: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, ready for `docs/`."""
    print(f"\n{title}\n")
    for row in (headings, ["---"] * len(headings), *rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def median_and_range(ratios: Iterable[float]) -> str:
    ordered = sorted(ratios)
    spread = f" ({ordered[0]:.2f} to {ordered[-1]:.2f})" if len(ordered) > 1 else ""
    return f"{statistics.median(ordered):.2f}{spread}"


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    outcome = work()
    return time.perf_counter() - started, outcome


class Stopwatch:
    """Wraps an objective, and notes when each call begins and ends."""

    def __init__(self, fun: Callable[..., Any]) -> None:
        self._fun = fun
        self.calls: list[tuple[float, float]] = []

    def __call__(self, *args: Any) -> Any:
        started = time.perf_counter()
        outcome = self._fun(*args)
        self.calls.append((started, time.perf_counter()))
        return outcome

    def between_calls(self, skip: int = 0) -> float:
        """The solver's mean time from one evaluation to the next, after the first `skip`."""
        calls = self.calls[skip:]
        return sum(later[0] - earlier[1] for earlier, later in pairwise(calls)) / (len(calls) - 1)
