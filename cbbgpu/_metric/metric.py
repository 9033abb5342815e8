"""C = E M E. E is the root of a diagonal, and M is the product of any operators, which act on different variables.

With no operator, C is that diagonal, and the passes apply it as they go. With one, a pass called `gate` applies E on
each side, and shuts out the variables that may not move.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from .._kernels import Box, Kernels
from .._kernels.interface import Gate
from .._solver.parts import MetricTraits, Record
from .._types import Array
from .._vectors.layout import Keeper, Layout
from .operator import Operator, Site


@dataclass(slots=True)
class OperatorScale:
    scale: float | None = None  # the power of two that brings the operators near 1, once L-BFGS has measured it


class Metric:
    def __init__(self, layout: Layout, kernels: Kernels, box: Box, operators: Sequence[Operator]) -> None:
        self._layout = layout
        self._operators = operators
        self.kernels = kernels.bound_to(box)  # with the caller's diagonal, as long as that is not in `diagonal`
        self.diagonal: Array = None  # L-BFGS's, in float32
        self.traits = MetricTraits(not operators, any(each.learns for each in operators), rescales=False)
        self.keeps_energy = all(each.learns for each in operators)  # y.M y is near y.y
        self.is_narrow = any(each.is_narrow for each in operators)  # so what it is applied to must be near 1
        self.may_be_cut = all(each.may_be_cut for each in operators)
        self.state = OperatorScale()
        self.changes = 0  # of the operators, so far
        self._gates: dict[Hashable, Callable[..., Array]] = {}
        self._keeper = Keeper(layout)
        self._kept: tuple[str, Array] = "", None

    def take_diagonal(self, diagonal: Array, rescales: bool) -> None:
        """In the place of the caller's."""
        self.kernels = self.kernels.bound_to(self.kernels.box._replace(weights=None))
        self.diagonal = diagonal
        self.traits = self.traits._replace(rescales=rescales)

    @property
    def unused(self) -> Array:
        return next((each.unused for each in self._operators if each.unused is not None), None)

    @property
    def fault(self) -> str:
        return "".join(each.fault for each in self._operators)

    def units(self, weights: Array) -> Array:
        """A diagonal of about C's size, given the caller's, or None if that is 1."""
        for each in self._operators:
            if (own := each.units()) is not None:
                weights = own if weights is None else own * weights
        return weights

    # With an operator. The variables that are active at x are shut out, and given z, those that it leaves at x.

    def inner(self, x: Array, g: Array, v: Array, scale: float, inverts: bool, spare: Array, z: Array = None) -> Array:
        """M E (scale v), or with E's inverse. It may write into the spare vector, if there is one."""
        return self._inner(Gate(x, g, self.unused, z), v, scale, inverts, spare, is_bounded=True)

    def inner_of_all(self, x: Array, v: Array, spare: Array) -> Array:
        """M E v, with no variable shut out."""
        return self._inner(Gate(x, x, None, None), v, 1.0, False, spare, is_bounded=False)

    def keep(self, name: str, product: Array) -> None:
        """Holds a product until the operators are next used."""
        if self._kept[1] is not None:
            self._operators[-1].release(self._kept[1])
        self._kept = name, product

    def kept(self, name: str) -> Array:
        return self._kept[1] if self._kept[0] == name else None

    def heading(self, x: Array, g: Array, scale: float, z: Array) -> Array:
        """C (scale q), which holds until the operators are next used."""
        product = self.inner(x, g, g, scale, False, None, z)
        gate = Gate(x, g, self.unused, z)
        own_scale = self.state.scale or 1.0
        return (
            self._gated(gate, product, None, own_scale, False, product) if self._has_work(gate, own_scale) else product
        )

    def direction(self, x: Array, g: Array, scale: float = 1.0) -> Array:
        """C q in x's dtype, which holds until it is released. The scale, which brings q near 1, is taken out again."""
        product = self.inner(x, g, g, scale, False, None)
        gate = Gate(x, g, self.unused, None)
        if self._operators[-1].is_narrow:
            return self._gated(gate, product, None, 1 / scale, False, self._keeper.buffer())
        return self._gated(gate, product, None, 1 / scale, False, product) if self._has_work(gate, scale) else product

    def release(self, direction: Array) -> None:
        last = self._operators[-1]
        (self._keeper.release if last.is_narrow else last.release)(direction)

    def survey(self, site: Site) -> None:
        self._note_changes([each.survey(site) for each in self._operators])

    def learn(self, x: Array, g: Array, s: tuple[Array, Array], y: tuple[Array, Array], sy: float, yy: float) -> None:
        """From the step to x. Each of s and y is a vector less another, or less None. yy is about y.C y."""
        gate = Gate(x, g, self.unused, None)
        length = yy**0.5
        of_s = partial(self._gated, Gate(x, g, None, None), *s, length / sy, True, is_bounded=False)
        of_y = partial(self._gated, gate, *y, 1 / length, False)
        self._note_changes([each.learn(of_s, of_y) for each in self._operators])

    def favour_smooth(self, factor: float) -> None:
        self._note_changes([each.favour_smooth(factor) for each in self._operators])

    def _inner(self, gate: Gate, v: Array, scale: float, inverts: bool, spare: Array, is_bounded: bool) -> Array:
        self.keep("", None)
        if self.is_narrow or self._has_work(gate, scale):
            room = self._operators[0].room()
            v = self._gated(gate, v, None, scale, inverts, spare if room is None else room, is_bounded)
        for each in self._operators:
            v = each.apply(v)
        return v

    def _note_changes(self, changes: list[bool]) -> None:
        if any(changes):
            self.keep("", None)
            self.changes += 1

    def _has_work(self, gate: Gate, scale: float) -> bool:
        box = self.kernels.box
        return scale != 1 or any(each is not None for each in (box.lower, box.weights, self.diagonal, *gate[2:]))

    def _gated(
        self, gate: Gate, v: Array, origin: Array, scale: float, inverts: bool, out: Array, is_bounded: bool = True
    ) -> Array:
        out = self._layout.empty() if out is None else out
        # A pass keeps the types of its first call, so each use has its own.
        form = is_bounded, *(getattr(each, "dtype", None) for each in (*gate[2:], v, origin, out))
        if form not in self._gates:
            box = self.kernels.box
            self._gates[form] = self.kernels.bound_to(box if is_bounded else Box(weights=box.weights)).gate
        return self._gates[form](gate, v, origin, self.diagonal, scale, inverts, out)

    # For checkpoints.

    @property
    def records(self) -> list[Record]:
        own: list[Any] = [self.state] if self._operators else []
        return own + [record for each in self._operators for record in each.records]

    def stored(self) -> dict[str, Array]:
        return {name: array for each in self._operators for name, array in each.stored().items()}

    def load(self, fill: Callable[[str, Array], Array], names: list[str]) -> None:
        for each in self._operators:
            each.load(fill, names)
