"""The array step under JAX: compiled by itself, or as the body of a loop inside the caller's `jit` or `vmap`."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from ..._backends import Backend
from ..._types import Array
from ..result import BatchResult
from ..rule.row import RUNNING, Row
from .arrays import State, answers_of, first_state, step
from .interface import Answers, Given, Plan

jax.tree_util.register_dataclass(Row, [field.name for field in fields(Row)], [])
jax.tree_util.register_dataclass(BatchResult, list(Answers._fields), ["backend", "kernels"])

jitted_step = jax.jit(partial(step, jnp), static_argnames="settings")


@jax.custom_jvp
def _without_derivative(values: Any) -> Any:
    return values


@_without_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "minimize_batch cannot be differentiated. Apply jax.lax.stop_gradient to its inputs; for the derivative of its "
        "answer, use the implicit function theorem on the gradient, as jax.lax.custom_root does."
    )


def solve_traced(
    backend: Backend, evaluate: Callable[[Array], tuple[Array, Array]], given: Given, plan: Plan
) -> Answers:
    def next_state(state: State) -> State:
        f, g = evaluate(state.z.T)
        with backend.own_arithmetic():
            return step(jnp, state, f, g, plan.budget, plan.settings)

    # Under `shard_map`, x must be known to differ between devices wherever f does, or its gradient is summed over them.
    x = jnp.where(jnp.isnan(given.f)[:, None], given.x, given.x)
    if jax.typeof(x) != jax.typeof(given.x):
        given = Given(x, *evaluate(x), given.lower, given.upper)
    with backend.own_arithmetic():
        first = first_state(jnp, _without_derivative(given), plan)
    return answers_of(jax.lax.while_loop(lambda state: jnp.any(state.at.row.status == RUNNING), next_state, first).at)
