"""Reads the declaration of a pass, so that the kernel sets can match their implementations to it by name."""

import copy
import inspect
from collections.abc import Callable, Sequence
from enum import Enum
from operator import itemgetter
from typing import (
    Annotated,
    Any,
    Concatenate,
    Generic,
    NamedTuple,
    ParamSpec,
    Protocol,
    TypeAlias,
    TypeVar,
    get_args,
    get_origin,
    get_type_hints,
    overload,
)

from .._records.coefficients import Coefficients, Edges, Factors
from .._records.totals import Packing
from .._types import Array

Narrow: TypeAlias = Annotated[Array, "float32"]  # a vector that is float32 whatever x is
Either: TypeAlias = Annotated[Array, "either"]  # one in x's dtype or in float32
# A float32 matrix, with a row for each pair that may be longer than x. Where arrays are immutable, a list of vectors.
Rows: TypeAlias = Annotated[Array, "rows"]
Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")


class Box(NamedTuple):
    """What a solve fixes for each variable. Each field is a vector, a float that stands for all, or None.

    There are both bounds or neither. With `l1` there are both, if only infinite ones.
    """

    lower: Array = None
    upper: Array = None
    l1: Array = None  # the weight of the penalty sum(l1 |x|)
    weights: Array = None  # the diagonal of the preconditioner C, as a vector


class Kind(Enum):
    VECTOR = Array  # in x's dtype
    NARROW = Narrow
    EITHER = Either
    ROWS = Rows
    REAL = float  # a scalar, which is rounded to x's dtype
    INDEX = int
    COEFFICIENTS = Coefficients
    EDGES = Edges
    FACTORS = Factors


VECTOR_KINDS = (Kind.VECTOR, Kind.NARROW, Kind.EITHER, Kind.ROWS)
PART_KINDS = (Kind.EDGES, Kind.FACTORS)


class Field(NamedTuple):
    """One value of a call: an argument, or an item of an argument that is a record."""

    name: str
    kind: Kind
    argument: int
    item: int | None

    def of(self, args: Sequence[Any]) -> Any:
        return args[self.argument] if self.item is None else args[self.argument][self.item]


def _is_record(hint: Any) -> bool:
    return hasattr(hint, "_fields")


class Pass(Generic[Arguments, Outcome]):
    """On the class `Kernels` this is the definition. On an instance it is that kernel set's implementation.

    Here `args` are a call's arguments, followed by the box that the kernels are bound to.
    """

    def __init__(
        self, declaration: Callable[Concatenate[Any, Arguments], Outcome], writes: str, heavy: bool, disjoint: bool
    ) -> None:
        hints = get_type_hints(declaration, include_extras=True)
        outcome = hints.pop("return")
        last = get_args(outcome)[-1] if get_origin(outcome) is tuple else outcome
        self.name = declaration.__name__
        self.is_heavy = heavy
        self.is_disjoint = disjoint
        self.totals: Any = last if _is_record(last) else None  # the class of their record
        self.wants_totals = self.totals is not None
        self.carries_f = "f" in hints
        self.parameters = hints | {"box": Box}
        self.fields: list[Field] = []
        for place, (name, hint) in enumerate(self.parameters.items()):
            if _is_record(hint):
                items = enumerate(get_type_hints(hint, include_extras=True).items())
                self.fields += [Field(item, Kind(kind), place, index) for index, (item, kind) in items]
            elif name != "f":
                self.fields.append(Field(name, Kind(hint), place, None))
        by_name = {field.name: field for field in self.fields}
        self.writes = [by_name[name] for name in writes.split()]

    def __set_name__(self, owner: type, name: str) -> None:
        self._attribute = name

    @overload
    def __get__(self, kernels: "Binder", owner: type) -> Callable[Arguments, Outcome]: ...

    @overload
    def __get__(self, kernels: object, owner: type) -> "Pass[Arguments, Outcome]": ...

    def __get__(self, kernels: Any, owner: type) -> Any:
        if kernels is None:
            return self
        bound = vars(kernels)[self._attribute] = kernels.bind(self)
        return bound

    def without_totals(self) -> "Pass[Arguments, Outcome]":
        """The same pass for a caller who needs only its vectors, and so need not wait. Its totals are None."""
        quiet = copy.copy(self)
        quiet.wants_totals = False
        return quiet

    def capacity(self, args: Sequence[Any]) -> int:
        """The number of rows of S and Y, or 0."""
        rows: Array = next((field.of(args) for field in self.fields if field.kind is Kind.ROWS), [])
        return len(rows) if isinstance(rows, list) else rows.shape[0]

    def parts(self, args: Sequence[Any]) -> int:
        """The number of parts that the variables are cut into, or 0."""
        edges = next((field.of(args) for field in self.fields if field.kind is Kind.EDGES), None)
        return 0 if edges is None else len(edges) - 1

    def packing(self, args: Sequence[Any]) -> Packing[Any] | None:
        return self.totals and Packing(self.totals, self.capacity(args), self.parts(args))

    def picker(self, implementation: Callable[..., Any]) -> Callable[[Sequence[Any]], tuple[Any, ...]]:
        """Takes from `args` those that the implementation names, after its first parameter. It names at least two."""
        _, *names = inspect.signature(implementation).parameters
        return itemgetter(*map(list(self.parameters).index, names))

    def replaced(self, args: Sequence[Any], change: Callable[[Field, Any], Any]) -> list[Any]:
        """`args`, with the value of each field changed."""
        changed = [list(arg) if _is_record(arg) else arg for arg in args]
        for field in self.fields:
            if field.item is None:
                changed[field.argument] = change(field, args[field.argument])
            else:
                changed[field.argument][field.item] = change(field, args[field.argument][field.item])
        return [old._make(new) if _is_record(old) else new for old, new in zip(args, changed, strict=True)]

    def outcome(self, written: Sequence[Array], totals: Any) -> Any:
        """What a call returns: the vectors that it wrote, then any totals."""
        if self.totals is None:
            return written[0] if len(written) == 1 else tuple(written)
        return (*written, totals) if written else totals

    def outcome_in_place(self, args: Sequence[Any], totals: Any) -> Any:
        """The same, where the vectors were written into the arguments."""
        if len(self.writes) == 1 and self.totals is None:  # as every step is, so it is worth being quick
            _, _, place, item = self.writes[0]
            return args[place] if item is None else args[place][item]
        written = [args[place] if item is None else args[place][item] for _, _, place, item in self.writes]
        return self.outcome(written, totals)


class Binder(Protocol):
    def bind(self, definition: Pass[..., Any]) -> Callable[..., Any]: ...


def declared(
    writes: str = "", heavy: bool = False, disjoint: bool = False
) -> Callable[[Callable[Concatenate[Any, Arguments], Outcome]], Pass[Arguments, Outcome]]:
    """Declares a pass by a method's signature.

    Args:
        writes: The vectors that it writes, by the name of an argument or of a record's field. It returns them, since
            where arrays are immutable they are made anew.
        heavy: It holds many values at a time, so a GPU runs fewer threads with more registers.
        disjoint: What it writes never overlaps what it reads.
    """
    return lambda declaration: Pass(declaration, writes, heavy, disjoint)
