"""The caller's functions as one checked (f, g) on flat vectors."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from array_api_compat import is_torch_array

from . import _checks
from ._backends import computed, describe, is_array, refuse_mask, refuse_traced, to_numpy
from ._backends.base import with_aux
from ._nests.structure import mapped
from ._types import Array
from ._vectors.layout import Keeper, Layout, dtype_name

_JAC_FORMS = """\
  jac=True        fun(x, *args) returns (f, g)
  jac=callable    jac(x, *args) returns g
  jac="inplace"   fun(x, out, *args) fills out with g and returns f
  jac=None        autodiff, when x is a torch tensor or a JAX array"""


class Objective:
    def __init__(
        self, fun: Callable[..., Any], jac: Any, args: Any, layout: Layout, has_aux: bool = False, in_step: bool = False
    ) -> None:
        """With `in_step`, a separate jac is never skipped, since other ranks may be waiting inside theirs."""
        _checks.function("fun", fun)
        self._fun = fun
        self._jac = None
        self._layout = layout
        self._in_step = in_step
        self.args = args if isinstance(args, tuple) else (args,)
        for arg in self.args:
            refuse_traced(arg)
        self._keeper = Keeper(layout)
        self.release: Callable[[Array], None] = self._keeper.release
        self._in_place = isinstance(jac, str) and jac == "inplace"
        self._first_call = True
        self._has_aux = has_aux
        self.aux: Any = None  # the extras of the last evaluation
        self.skipped_gradients = 0
        if callable(jac):
            self._jac = jac
        elif jac is None or jac is False:
            self._layout, fun = layout.over_arrays(fun)
            differentiated = layout.backend.differentiate(fun, has_aux)
            if differentiated is None:
                raise TypeError(f"a gradient is needed, since x is {layout.backend.description}:\n{_JAC_FORMS}")
            self._fun = _with_detached_extras(differentiated) if has_aux else differentiated
        elif self._in_place and not layout.backend.mutable:
            raise ValueError(f'jac="inplace" needs arrays that can be written to; x is {layout.backend.description}')
        elif not self._in_place and jac is not True and jac is not np.True_:
            raise ValueError(f"jac={jac!r} is not one of these forms:\n{_JAC_FORMS}")

    def evaluate(self, x: Array) -> tuple[Any, Array]:
        if not self._in_place:
            f, g = self._call(x)
            return f, None if g is None else self._keeper.keep(g)
        layout = self._layout
        g = self._keeper.buffer()
        if self._first_call:
            g[...] = math.nan  # fresh memory is often zero, which would pass for convergence
            self._first_call = False
        out = layout.shaped(g)
        f = layout.lend(self._fun, x, (out, *self.args))
        if self._has_aux:
            f, self.aux = with_aux(f)
        f = self._scalar(f)
        # Not every library views complex numbers as pairs without a copy.
        return f, layout.flatten(out, "out") if layout.is_complex else g

    def _call(self, x: Array) -> tuple[Any, Array]:
        """Its own frame, so that the references to what was returned are gone when the keeper counts them."""
        layout = self._layout
        returned = layout.lend(self._fun, x, self.args)
        if self._jac is not None:
            if self._has_aux:
                returned, self.aux = with_aux(returned)
            f = self._scalar(returned)
            if _outside_domain(f) and not self._in_step:
                self.skipped_gradients += 1
                return f, None
            g = layout.lend(self._jac, x, self.args)
        elif isinstance(returned, (tuple, list)) and len(returned) == 2 + self._has_aux:
            returned = computed(returned)
            f = self._scalar(returned[0])
            g = returned[1]
            self.aux = returned[2] if self._has_aux else None
        else:
            form = (
                "(f, g, aux), since has_aux=True" if self._has_aux else "a pair (f, g), or extras too with has_aux=True"
            )
            raise TypeError(f"with jac=True, fun must return {form}; got {describe(returned)}")
        return f, None if _outside_domain(f) else layout.flatten(g, "the gradient")

    def _scalar(self, f: Any) -> Any:
        """A float, or a 0-d array if reading it would wait for the device."""
        if isinstance(f, float):
            return float(f)
        if self._layout.backend.is_waiting_scalar(f):
            return f
        if is_array(f):
            if math.prod(f.shape) != 1:
                raise ValueError(
                    f"f must be a scalar, of shape (); got shape {tuple(f.shape)} for x of shape {self._layout.shape}"
                )
            if "float" not in dtype_name(f) and "int" not in dtype_name(f):
                raise TypeError(f"f must be a real number; got {dtype_name(f)}")
            backend = self._layout.backend
            if not backend.on_host and backend.holds(f):
                return backend.scalar(f)
            refuse_mask("f", f)
            return float(to_numpy(f).item())
        if isinstance(f, complex | np.complexfloating | bool) or not hasattr(f, "__float__"):
            raise TypeError(f"f must be a real number; got {type(f).__name__}")
        return float(f)


def detached(extras: Any) -> Any:
    """So that they keep none of torch's graphs alive."""
    return mapped(lambda leaf: leaf.detach() if is_torch_array(leaf) else leaf, extras)


def _with_detached_extras(differentiated: Callable[..., Any]) -> Callable[..., Any]:
    def evaluate(*args: Any) -> tuple[Any, Any, Any]:
        f, g, aux = differentiated(*args)
        return f, g, detached(aux)

    return evaluate


def _outside_domain(f: Any) -> bool:
    return isinstance(f, float) and not math.isfinite(f)
