"""Every CUDA kernel in every form that the solver compiles, built with nvcc. It needs no GPU."""

import subprocess
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from cbbgpu._batch.rule.row import Settings
from cbbgpu._batch.steps import cuda_source as batch
from cbbgpu._kernels import Kernels
from cbbgpu._kernels.cuda.source import (
    ABSENT,
    LARGEST_GROUP,
    NARROW,
    OPTIONS,
    PATCH_DEPTHS,
    PYRAMID_BLOCKS,
    SCALAR,
    THREADS,
    VECTOR,
    blocks_per_multiprocessor,
    pyramid_source,
    source,
)
from cbbgpu._kernels.definition import Pass
from cbbgpu._kernels.pyramid.waves import Step
from cbbgpu._solver.precision import precision_of
from cbbgpu.problems._passes import Objectives

from .machine_code import Trip

SOLVER = "cbbgpu._kernels.cuda"
PROBLEMS = "cbbgpu.problems"
PAIRS = (1, 4, 7, 10, 20, 30, 100)
_REGISTERS = 65536  # of a multiprocessor
OPTIONAL = ("lower", "upper", "weights", "p", "p_new", "l1", "edges", "factors", "unused", "origin", "Cy")
_BOUNDS = {
    "scalar bounds": {"lower": SCALAR, "upper": SCALAR},
    "one array bound": {"lower": VECTOR, "upper": SCALAR},
    "array bounds": {"lower": VECTOR, "upper": VECTOR},
}
_WEIGHTS = {"weights": VECTOR}
_CALLABLE = {"p": VECTOR, "p_new": VECTOR}
_PARTS = 5
_IN_PARTS = {"edges": VECTOR, "factors": VECTOR}
_PENALTIES = {
    "L1": _BOUNDS["scalar bounds"] | {"l1": SCALAR},
    "array L1 and bounds": _BOUNDS["array bounds"] | {"l1": VECTOR},
}
_GRID = {"v": VECTOR, "out": NARROW, "z": ABSENT, "direction": NARROW, "Cr": NARROW}
_MASK = {"unused": VECTOR}
# The float32 values that a step reads or writes for each point of its level, and for each cell.
PYRAMID_MOVES = {
    Step.RESTRICT: (1, 1),
    Step.WEIGH: (2, 2),
    Step.ADD: (2, 1),
    Step.ENERGY_OF_S: (1, 2),
    Step.UPDATE: (0, 4),
}


class Form(NamedTuple):
    definition: Pass[..., Any]
    case: str = ""
    kinds: dict[str, str] | None = None  # of the arguments that may vary, where they are not absent
    capacity: int = 0
    package: str = SOLVER

    @property
    def name(self) -> str:
        return self.definition.name

    @property
    def title(self) -> str:
        pairs = f"{self.capacity} pair{'s' * (self.capacity > 1)}" if self.capacity else ""
        return ", ".join(filter(None, (self.name, pairs, self.case)))

    def groups(self, real: str) -> int:
        """In which the stored rows are loaded."""
        return -(-self.capacity // LARGEST_GROUP)

    def source(self, real: str) -> str:
        kinds = dict.fromkeys(OPTIONAL, ABSENT) | (self.kinds or {})
        parts = 0 if kinds["edges"] == ABSENT else _PARTS
        return source(self.package, self.definition, real, kinds, self.capacity, parts)

    def blocks(self, registers: int) -> int:
        """That run at once on a multiprocessor."""
        return min(blocks_per_multiprocessor(self.definition), _REGISTERS // (THREADS * registers))

    def traffic(self, real: str, trip: Trip) -> float:
        """The bytes of a trip that go to or from memory, and not the cache."""
        if self.name in ("denoise", "pde"):  # three values move for each one stored, by 30 lanes of 32
            return 3 * trip.stored * 30 / 32
        if trip.loaded < 16 * self.capacity:
            raise RuntimeError(f"{self.title}: the loop over the stored rows was not found in the machine code")
        loads_a_row_twice = self.capacity > 1 and self.name in ("measure_pairs", "store_pair", "residual")
        return trip.loaded + trip.stored - 16 * loads_a_row_twice


class BatchForm(NamedTuple):
    """The step of `minimize_batch`, with the default test. A long row's trip is of its busiest loop."""

    n: int
    pairs: int = 10
    name: str = "batch_step"
    package: str = "cbbgpu._batch"

    @property
    def title(self) -> str:
        return f"{self.name}, rows of {self.n:,}"

    def groups(self, real: str) -> int:
        return -(-self.pairs // batch.Shape.of(self.n).pairs_held(real))

    def source(self, real: str) -> str:
        return batch.source(
            real, batch.Shape.of(self.n), self.pairs, Settings.of(precision_of(real), True, True, self.pairs)
        )

    def blocks(self, registers: int) -> int:
        return min(4, _REGISTERS // (THREADS * registers))

    def bytes_of_a_thread(self, real: str) -> float:
        """In a whole step. What it reads more than once comes from the cache."""
        shape = batch.Shape.of(self.n)
        word = 4 if real == "float32" else 8
        scalars = 2 * (word * len(batch.REALS) + 4 * len(batch.WHOLES)) + 11 * word
        return scalars / shape.group + word * shape.depth * (len(batch.VECTORS) + 2 * self.pairs + 6)

    def traffic(self, real: str, trip: Trip) -> float:
        return min(self.bytes_of_a_thread(real), trip.loaded + trip.stored)


class PyramidForm(NamedTuple):
    """One step of `Grid`'s kernel, on a level far beyond the cache. It works in float32, whatever x's dtype."""

    step: Step
    axes: int
    name: str = "pyramid"
    package: str = "cbbgpu._kernels.pyramid"

    @property
    def title(self) -> str:
        return f"{self.name}_{self.step.name.lower()}, {self.axes}-D"

    def groups(self, real: str) -> int:
        return 0

    def source(self, real: str) -> str:
        return pyramid_source([self.axes], [self.step])

    def blocks(self, registers: int) -> int:
        return PYRAMID_BLOCKS

    def traffic(self, real: str, trip: Trip) -> float:
        """A patch's neighbours come from the cache."""
        for_each_point, for_each_cell = PYRAMID_MOVES[self.step]
        return 4 * PATCH_DEPTHS[self.axes - 1] * (for_each_point * 2**self.axes + for_each_cell)


AnyForm = Form | BatchForm | PyramidForm


def all_forms(capacities: Sequence[int] = PAIRS) -> list[AnyForm]:
    each: Pass[..., Any]
    found = [Form(each) for each in (Kernels.step, Kernels.measure, Kernels.products)]
    found += [Form(Kernels.measure_prox)]
    penalties = _PENALTIES | {"L1, weights": _PENALTIES["L1"] | _WEIGHTS}
    found += [Form(each, *case) for each in (Kernels.step_l1, Kernels.measure_l1) for case in penalties.items()]
    unbounded: dict[str, dict[str, str]] = {"": {}}
    metrics = {"": {"diagonal": ABSENT}, "weights": {"diagonal": ABSENT} | _WEIGHTS, "diagonal": {}}
    for (case, box), (name, metric) in product((unbounded | _BOUNDS | _PENALTIES).items(), metrics.items()):
        found += [
            Form(each, ", ".join(filter(None, (name, case))), box | metric) for each in (Kernels.sizes, Kernels.aim)
        ]
    found.append(Form(Kernels.rescale))
    boxes = _BOUNDS | {f"{case}, weights": _BOUNDS[case] | _WEIGHTS for case in ("scalar bounds", "array bounds")}
    found += [Form(each, *box) for each in (Kernels.step_box, Kernels.measure_box) for box in boxes.items()]
    for each in (Kernels.step_conjugate, Kernels.measure_line):
        found += [Form(each), Form(each, "weights", _WEIGHTS)]
    found.append(Form(Kernels.measure_line, "callable", _CALLABLE))
    for capacity in capacities:
        for each in (Kernels.measure_pairs, Kernels.store_pair, Kernels.residual, Kernels.step_pairs):
            cases = {"": {}, **_BOUNDS, "L1": _PENALTIES["L1"]} | (
                {"no diagonal": {"diagonal": ABSENT}} if each is not Kernels.step_pairs else {}
            )
            if each in (Kernels.measure_pairs, Kernels.store_pair):
                with_diagonal = {case: kinds for case, kinds in cases.items() if "diagonal" not in kinds}
                cases |= {f"{case} in parts".strip(): kinds | _IN_PARTS for case, kinds in with_diagonal.items()}
            found += [Form(each, case, kinds, capacity) for case, kinds in cases.items()]
        cases = {"": _GRID, "mask": _GRID | _MASK, "callable": {"Cy": VECTOR}}
        found += [Form(Kernels.adopt_residual, case, kinds, capacity) for case, kinds in cases.items()]
    found += _operator_forms()
    found += [Form(each, package=PROBLEMS) for each in vars(Objectives).values() if isinstance(each, Pass)]
    return [
        *found,
        *(PyramidForm(*case) for case in product(PYRAMID_MOVES, (1, 2, 3, 4))),
        *map(BatchForm, (4, 57, 2304)),
    ]


def _operator_forms() -> list[Form]:
    """The passes around a callable or `Grid`."""
    boxes: dict[str, dict[str, str]] = {"": {}, **_BOUNDS}
    found = [Form(Kernels.measure_scaled, case, box | _CALLABLE) for case, box in boxes.items()]
    found += [Form(Kernels.aim_along, case, box | {"direction": NARROW}) for case, box in boxes.items()]
    found += [Form(Kernels.sizes_along, case, box | _GRID) for case, box in boxes.items()]
    uses = {
        "mask": _MASK,
        "probe": {"z": VECTOR},
        "difference": {"origin": VECTOR, "diagonal": ABSENT},
        "stored row": {"v": NARROW},
        "back": {"v": NARROW, "out": VECTOR, "diagonal": ABSENT},
    }
    return found + [Form(Kernels.gate, case, _GRID | kinds) for case, kinds in (boxes | uses).items()]


def compile_forms(chosen: list[AnyForm], real: str, architecture: int, folder: Path) -> str:
    """Writes `kernels.cu` and `kernels.cubin`, in which form i is `form_i`, and returns the assembler's report."""
    parts = (
        f"namespace form{i} {{\n{form.source(real).replace(f'cbbgpu_{form.name}', f'form_{i}')}\n}}\n"
        for i, form in enumerate(chosen)
    )
    (folder / "kernels.cu").write_text("".join(parts))
    flags = [
        *OPTIONS,
        "-ftz=true",
        f"-arch=sm_{architecture}",
        "-Xptxas=-v",
        "-lineinfo",
    ]  # CuPy always flushes subnormals
    done = subprocess.run(["nvcc", "-cubin", *flags, "kernels.cu"], cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stderr
