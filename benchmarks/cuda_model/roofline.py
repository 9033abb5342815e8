"""A model of the share of peak memory bandwidth that each CUDA kernel reaches on nine cards. It needs no GPU.

The counts are read from the machine code. The shares are a model, and have been checked against no measurement of
these kernels. It needs nvcc and nvdisasm on the PATH, and fails if a kernel spills registers, or if one of the solver's
kernels misses its target. The step of `minimize_batch` and the pyramids of `Grid` are shown with no target, and with an
S where they spill. The model charges every load the latency of memory, though most of a stencil's hit the cache.
"""

import os
import re
import subprocess
import sys
import tempfile
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

from cbbgpu._kernels.cuda.source import THREADS

from ..support import common
from . import machine_code
from .forms import PAIRS, SOLVER, AnyForm, Form, all_forms, compile_forms
from .machine_code import Trip


class Card(NamedTuple):
    """Boost clocks and peak bandwidths are from TechPowerUp and FluidX3D."""

    name: str
    architecture: int
    multiprocessors: int
    gigahertz: float
    gigabytes_per_second: float


CARDS = [
    Card("T4", 75, 40, 1.59, 320),
    Card("3090", 86, 82, 1.695, 936),
    Card("A10", 86, 72, 1.695, 600),
    Card("4090", 89, 128, 2.52, 1008),
    Card("L4", 89, 60, 2.04, 300),
    Card("5090", 120, 170, 2.407, 1792),
    Card("A100", 80, 108, 1.41, 2039),
    Card("H100", 90, 132, 1.98, 3350),
    Card("B200", 100, 148, 1.965, 8000),
]
# FP64 results and conversions per clock and multiprocessor, from the CUDA Best Practices Guide. Other cards do 2,
# and are assumed to do both on one pipe.
_FAST_FP64 = {80: (32, 16), 90: (64, 16), 100: (64, 16)}
_ISSUE = 128  # instructions
_LOGIC = 64  # those of the integer and logic unit
# Little's law with a soft knee, fitted to the read kernel of RRZE-HPC/gpu-benches on A100, H100 and GH200.
_LATENCY_NS = 650
_KNEE = 3
_CEILING = 0.95
_TARGET = 0.85
_TARGET_WITH_SLOW_FP64 = 0.70


class Build(NamedTuple):
    trips: list[Trip]
    spills: list[int]  # bytes
    registers: list[int]


def share(card: Card, trip: Trip, moved: float, blocks: int) -> tuple[float, str]:
    """Of the peak bandwidth, and a letter for what limits it: F for FP64, I for issue, L for latency."""
    threads = card.multiprocessors * THREADS * blocks
    supply = threads * moved / (trip.waits * _LATENCY_NS + trip.cycles / card.gigahertz) / card.gigabytes_per_second
    memory = (supply**-_KNEE + _CEILING**-_KNEE) ** (-1 / _KNEE)

    kinds = trip.kinds
    if card.architecture in _FAST_FP64:
        results, conversions = _FAST_FP64[card.architecture]
        fp64_clocks = max(kinds["fp64"] / results, kinds["conversion"] / conversions)
    else:
        fp64_clocks = (kinds["fp64"] + kinds["conversion"]) / 2
    clocks = {"F": fp64_clocks, "I": max(kinds.total() / _ISSUE, kinds["logic"] / _LOGIC)}
    clocks_at_peak = card.multiprocessors * card.gigahertz * moved / card.gigabytes_per_second
    limits = [(clocks_at_peak / needed, letter) for letter, needed in clocks.items() if needed]
    return min((memory, "L" if memory < _TARGET else ""), *limits)


def target(card: Card, real: str) -> float:
    return _TARGET_WITH_SLOW_FP64 if real == "float64" and card.architecture not in _FAST_FP64 else _TARGET


def build(forms: list[AnyForm], real: str, architecture: int) -> Build:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        report = compile_forms(forms, real, architecture, folder)
        disassembly = subprocess.check_output(["nvdisasm", "-c", "-hex", "-gi", "kernels.cubin"], cwd=folder, text=True)
        lines = (folder / "kernels.cu").read_text().splitlines()
    listings = machine_code.listings(disassembly)
    found = re.findall(r"properties for (form_\d+)\n.*?(\d+) bytes spill stores.*\n.*?Used (\d+) registers", report)
    spills, registers = ({each[0]: int(each[column]) for each in found} for column in (1, 2))
    names = [f"form_{index}" for index in range(len(forms))]
    trips = [
        machine_code.main_trip(listings[n], lines, form.groups(real)) for n, form in zip(names, forms, strict=True)
    ]
    return Build(trips, [spills[name] for name in names], [registers[name] for name in names])


def main() -> int:
    parser = common.parser(__doc__)
    parser.add_argument("--only", default="", metavar="PATTERN", help="the kernels whose titles match")
    parser.add_argument("--cards", nargs="+", choices=[card.name for card in CARDS])
    parser.add_argument("--pairs", nargs="+", type=int, default=PAIRS)
    options = parser.parse_args()
    forms = [form for form in all_forms(options.pairs) if re.search(options.only, form.title)][
        : 2 if options.quick else None
    ]
    cards = [card for card in CARDS if card.name in (options.cards or [card.name])]
    if not forms:
        parser.error(f"no kernel's title matches {options.only!r}")
    jobs = sorted({(real, card.architecture) for real in ("float32", "float64") for card in cards})
    with ProcessPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        builds = dict(zip(jobs, pool.map(build, [forms] * len(jobs), *zip(*jobs, strict=True)), strict=True))

    rows = []
    faults = []
    solver_shares = []
    untargeted = defaultdict(list)
    for index, form in enumerate(forms):
        for real in ("float32", "float64"):
            cells = []
            for card in cards:
                built = builds[real, card.architecture]
                trip = built.trips[index]
                value, letter = share(card, trip, form.traffic(real, trip), form.blocks(built.registers[index]))
                cells.append(f"{100 * value:.0f}{letter}")
                if not isinstance(form, Form):
                    cells[-1] += "S" * bool(built.spills[index])
                    untargeted[form.name].append(value)
                elif built.spills[index]:
                    faults.append(f"{form.title}, {real}, spills {built.spills[index]} bytes on {card.name}")
                if form.package == SOLVER:
                    solver_shares.append(value)
                    if value < target(card, real):
                        faults.append(f"{form.title}, {real}, misses its target on {card.name}")
            shown = builds[real, cards[-1].architecture].trips[index]
            rows.append((form.title, real, round(form.traffic(real, shown)), shown.kinds.total(), shown.waits, *cells))
    title = f"Model: % of peak, limited by F (FP64), I (issue) or L (latency). Counts per trip on {cards[-1].name}"
    common.print_table(title, ("kernel", "dtype", "bytes", "instructions", "waits", *(c.name for c in cards)), rows)
    print(*faults, sep="\n")
    for name, shares in untargeted.items():
        print(f"{name}, which has no target: {min(shares):.2f} to {max(shares):.2f}")
    if solver_shares:
        print(f"worst {min(solver_shares):.2f}")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
