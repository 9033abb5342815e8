"""The caller's own preconditioner, as an operator."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from .._kernels import Kernels
from .._status import INFINITE_PRECONDITIONER, SINGULAR_PRECONDITIONER, Status, Stop
from .._types import Array
from .._vectors.directions import random_vector
from .._vectors.layout import Keeper, Layout
from .operator import Operator, Site

_UNIT_PROBES = 8


class Function(Operator):
    def __init__(self, layout: Layout, kernels: Kernels, function: Callable[[Array], Array]) -> None:
        self._layout = layout
        self._kernels = kernels
        self._function = function
        self._keeper = Keeper(layout)
        self._drops_some: bool | None = None  # its first product was 0 where its input was not
        self._is_surveyed = False

    def apply(self, vector: Array) -> Array:
        """The product stays ours until it is released."""
        layout = self._layout
        if vector.dtype != layout.real:
            vector = layout.backend.xp.astype(vector, layout.real)
        product = self._keeper.keep(self._call(vector))
        if self._drops_some is None:
            self._examine(vector, product)
        return product

    def release(self, product: Array) -> None:
        self._keeper.release(product)

    def survey(self, site: Site) -> bool:
        """A 0 in a product may be chance. If the same variables alone give v.C v = 0, C is singular."""
        if not self._is_surveyed:
            self._is_surveyed = True
            if site.is_so_anywhere(lambda: bool(self._drops_some)) and site.is_so_anywhere(
                partial(self._drops, site.g)
            ):
                self.fault = SINGULAR_PRECONDITIONER
                raise Stop(Status.NOT_POSITIVE_DEFINITE)
        return False

    def units(self) -> Array:
        """The length of each of its rows, from random signs. That is exact for a diagonal."""
        layout = self._layout
        xp = layout.backend.xp
        random = np.random.default_rng(0)
        lengths = layout.full(0.0)
        with layout.backend.own_arithmetic():
            for _ in range(_UNIT_PROBES):
                signs = xp.sign(random_vector(layout.backend, layout.size, layout.real, random))
                lengths = xp.hypot(lengths, self._call(signs))
            return xp.where((lengths > 0) & (lengths < math.inf), lengths / math.sqrt(_UNIT_PROBES), layout.full(1.0))

    def _call(self, vector: Array) -> Array:
        layout = self._layout
        xp = layout.backend.xp
        # Host solvers such as cho_solve raise on NaN. The trial is rejected whatever C returns.
        if layout.backend.on_host and not xp.all(xp.isfinite(vector)):
            vector = xp.zeros_like(vector)
        return layout.flatten(layout.lend(self._function, vector), "the result of precondition")

    def _examine(self, vector: Array, product: Array) -> None:
        before, after = (self._kernels.products(each, each).u_norm for each in (vector, product))
        if math.isfinite(before) and not math.isfinite(after):
            self.fault = INFINITE_PRECONDITIONER
        self._drops_some = self._any_of(vector, self._layout.backend.xp.equal(product, 0))

    def _drops(self, g: Array) -> bool:
        xp = self._layout.backend.xp
        dropped = xp.where(self._call(g) != 0, xp.zeros_like(g), g)
        is_kept = self._call(dropped) != 0
        return bool(xp.any(dropped != 0)) and not self._any_of(dropped, is_kept)

    def _any_of(self, vector: Array, condition: Array) -> bool:
        """Of its entries that are not 0."""
        return bool(self._layout.backend.xp.any((vector != 0) & condition))
