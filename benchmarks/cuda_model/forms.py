"""Every CUDA kernel in every form that the solver compiles, built with nvcc. It needs no GPU."""

import subprocess
from pathlib import Path
from typing import Any, NamedTuple

from cbbgpu._kernels import Kernels
from cbbgpu._kernels.cuda.source import ABSENT, OPTIONS, SCALAR, VECTOR, source
from cbbgpu._kernels.definition import Pass
from cbbgpu.problems._passes import Objectives

SOLVER, PROBLEMS = "cbbgpu._kernels.cuda", "cbbgpu.problems"
_OPTIONAL = ("lower", "upper", "weights", "p", "p_new", "l1")
_BOUNDS = {
    "scalar bounds": {"lower": SCALAR, "upper": SCALAR},
    "one array bound": {"lower": VECTOR, "upper": SCALAR},
    "array bounds": {"lower": VECTOR, "upper": VECTOR},
}
_WEIGHTS = {"weights": VECTOR}
_PENALTIES = {
    "L1": _BOUNDS["scalar bounds"] | {"l1": SCALAR},
    "array L1 and bounds": _BOUNDS["array bounds"] | {"l1": VECTOR},
}


class Form(NamedTuple):
    definition: Pass[..., Any]
    case: str = ""
    kinds: dict[str, str] | None = None  # of the arguments that may vary, where they are not absent
    capacity: int = 0
    package: str = SOLVER

    @property
    def title(self) -> str:
        pairs = f"{self.capacity} pair{'s' * (self.capacity > 1)}" if self.capacity else ""
        return ", ".join(filter(None, (self.definition.name, pairs, self.case)))

    @property
    def is_penalised(self) -> bool:
        return "l1" in (self.kinds or {})

    def source(self, real: str) -> str:
        kinds = dict.fromkeys(_OPTIONAL, ABSENT) | (self.kinds or {})
        return source(self.package, self.definition, real, kinds, self.capacity)


def all_forms(capacities: tuple[int, ...] = (1, 10)) -> list[Form]:
    each: Pass[..., Any]
    found = [Form(each) for each in (Kernels.step, Kernels.measure, Kernels.products)]
    found += [Form(Kernels.measure_scaled), Form(Kernels.measure_prox)]
    penalties = _PENALTIES | {"L1, weights": _PENALTIES["L1"] | _WEIGHTS}
    found += [Form(each, *case) for each in (Kernels.step_l1, Kernels.measure_l1) for case in penalties.items()]
    found += [Form(Kernels.sizes), *(Form(Kernels.sizes, *case) for case in (_BOUNDS | _PENALTIES).items())]
    boxes = _BOUNDS | {f"{case}, weights": _BOUNDS[case] | _WEIGHTS for case in ("scalar bounds", "array bounds")}
    found += [Form(each, *box) for each in (Kernels.step_box, Kernels.measure_box) for box in boxes.items()]
    for each in (Kernels.step_conjugate, Kernels.measure_line):
        found += [Form(each), Form(each, "weights", _WEIGHTS)]
    found.append(Form(Kernels.measure_line, "callable", {"p": VECTOR, "p_new": VECTOR}))
    for capacity in capacities:
        for each in (Kernels.measure_pairs, Kernels.store_pair, Kernels.residual, Kernels.step_pairs):
            cases = {"": {}, **_BOUNDS, "L1": _PENALTIES["L1"]} | (
                {"no diagonal": {"diagonal": ABSENT}} if each is not Kernels.step_pairs else {}
            )
            found += [Form(each, case, kinds, capacity) for case, kinds in cases.items()]
        found.append(Form(Kernels.adopt_residual, "", None, capacity))
    return found + [Form(each, package=PROBLEMS) for each in vars(Objectives).values() if isinstance(each, Pass)]


def compile_forms(chosen: list[Form], real: str, architecture: int, folder: Path) -> str:
    """Writes `kernels.cu` and `kernels.cubin`, in which form i is `form_i`, and returns the assembler's report."""
    parts = (
        f"namespace form{i} {{\n{form.source(real).replace(f'cbbgpu_{form.definition.name}', f'form_{i}')}\n}}\n"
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
