"""The CUDA source of the kernels, for rows of one length. It needs neither CuPy nor a device."""

from collections.abc import Callable
from dataclasses import fields
from importlib.resources import files
from typing import Any, NamedTuple

from ..._records.totals import Sum, fields_of
from ..._solver.stopping.words import Real
from ..rule import start, variables
from ..rule.advance import advance
from ..rule.row import RETREAT, RUNNING, Budget, Row, Settings
from ..rule.variables import Orders, StepTotals, TestTotals, Variable
from .tracing import function_of, struct_of

THREADS = 256
_SHORT_DEPTH = 8  # the most variables that a thread keeps in registers
_MOST_HELD = 5  # pairs, likewise
_HELD_BYTES = 320  # and the most bytes of them
VECTORS = ("x", "g", "d", "diagonal", "scale")  # each pair's s and y follow
REALS = [field.name for field in fields(Row) if field.type is Real]
WHOLES = [field.name for field in fields(Row) if field.type is not Real]
_ANSWERED = ("f", "grad_norm", "status", "nit", "nfev")
_START_TOTALS = start.Extent, start.Slopes, start.Floor, start.Norms
_TOTALS = StepTotals, TestTotals, *_START_TOTALS
# Those of the rule that each file calls.
_FUNCTIONS: dict[str, list[Callable[..., Any]]] = {
    "start.cu": [
        *(start.extent_terms, start.slope_terms, start.floor_terms, start.share_of_scale, start.norm_terms),
        *(start.started, start.first_direction, start.begin, variables.test_terms, variables.trial_value),
    ],
    "step.cu": [
        *(advance, variables.is_active, variables.projected_gradient, variables.trial_value, variables.times_d),
        *(variables.gradient_change, variables.step_terms, variables.test_terms, variables.learnt_diagonal),
        *(variables.diagonal_factor, variables.aimed),
    ],
    "drop.cu": [],
}


class Shape(NamedTuple):
    """A row is shared by `group` neighbouring threads, each of which takes `depth` of its variables."""

    n: int
    group: int
    depth: int

    @classmethod
    def of(cls, n: int) -> "Shape":
        group = min(THREADS, 1 << (-(-n // _SHORT_DEPTH) - 1).bit_length())
        group = THREADS if group > 32 else group  # a row is within a warp, or has the block to itself
        return cls(n, group, -(-n // group))

    @property
    def is_short(self) -> bool:
        return self.depth <= _SHORT_DEPTH

    def pairs_held(self, real: str) -> int:
        """How many pairs a thread loads together."""
        pair_bytes = 2 * self.depth * (4 if real == "float32" else 8)
        return min(_MOST_HELD, _HELD_BYTES // pair_bytes) if self.is_short else 1


def source(real: str, shape: Shape, pairs: int, settings: Settings, file: str = "step.cu") -> str:
    constants = {
        "THREADS": THREADS,
        "N": shape.n,
        "GROUP": shape.group,
        "DEPTH": shape.depth,
        "IS_SHORT": int(shape.is_short),
        "PAIRS": pairs,
        "HELD": shape.pairs_held(real),
        "RUNNING": RUNNING,
        "RETREAT": RETREAT,
        "IS_DEFAULT_TEST": int(settings.is_default_test),
        "NUMBER_LINE": len(WHOLES),
        **{f"{name.upper()}_LINE": (REALS if name in REALS else WHOLES).index(name) for name in _ANSWERED},
    }
    prelude, helpers = files(__package__).joinpath("rows.cuh").read_text().split("// THE RULE\n")
    return "".join(
        [
            f"typedef {'float' if real == 'float32' else 'double'} real;\n",
            *(f"constexpr int {name} = {value};\n" for name, value in constants.items()),
            f"enum Line {{ {', '.join(name.upper() for name in VECTORS)}, FIRST_PAIR }};\n",
            prelude,
            *map(struct_of, (Row, Budget, Variable, start.First, Orders, *_TOTALS)),
            *(function_of(function, settings) for function in _FUNCTIONS[file]),
            *map(_each_total, _TOTALS),
            _each_scalar(),
            helpers,
            files(__package__).joinpath(file).read_text(),
        ]
    )


def _each_total(record: Any) -> str:
    sums = fields_of(record, Sum)
    calls = " ".join(f"body(a.{name}, b.{name}, {str(name in sums).lower()});" for name in record._fields)
    kind = record.__name__
    return f"template <typename F> __device__ void each_total({kind}& a, const {kind}& b, F body) {{ {calls} }}\n"


def _each_scalar() -> str:
    calls = [
        f"{body}(row.{name}, {i});"
        for body, names in (("a_real", REALS), ("a_whole", WHOLES))
        for i, name in enumerate(names)
    ]
    head = "template <typename F, typename G> __device__ void each_scalar(Row& row, F a_real, G a_whole)"
    return f"{head} {{ {' '.join(calls)} }}\n"
