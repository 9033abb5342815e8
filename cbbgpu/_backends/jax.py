"""JAX arrays. They are immutable, so each step makes a new one."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from array_api_compat import is_jax_array

from .._types import Array
from .base import Backend


@partial(jax.jit, donate_argnums=0)  # or all the rows would be copied
def _with_row(rows: Array, index: int, row: Array) -> Array:
    return rows.at[index].set(row)


class JaxBackend(Backend):
    library = "jax"
    mutable = False

    def __init__(self, array: Array) -> None:
        if isinstance(array, jax.core.Tracer):
            raise TypeError("the solver cannot run under jax.jit, grad or vmap: apply jit to the objective alone")
        if len(array.devices()) > 1:
            raise ValueError("a JAX array sharded over several devices is not supported: use one device, or comm=")
        (device,) = array.devices()
        self.on_host = device.platform == "cpu"
        super().__init__("jax" if self.on_host else f"jax:{device}", jax.numpy, device)

    @property
    def description(self) -> str:
        return f"a JAX array on {self.device}"

    def holds(self, value: Any) -> bool:
        return is_jax_array(value) and value.devices() == {self.device}

    def to_numpy(self, array: Array) -> Array:
        return np.asarray(array)

    def with_row(self, rows: Array, index: int, row: Array) -> Array:
        return _with_row(rows, index, row)

    def differentiate(self, fun: Callable[..., Any]) -> Callable[..., Any]:
        both = jax.value_and_grad(fun)

        def value_and_gradient(x: Array, *args: Any) -> tuple[Array, Array]:
            f, g = both(x, *args)
            return f, g.conj() if jax.numpy.iscomplexobj(g) else g

        return value_and_gradient
