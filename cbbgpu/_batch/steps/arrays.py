"""The step in array operations alone. It has no branch on data, so JAX can trace it."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array
from ..rule.advance import advance
from ..rule.row import RETREAT, RUNNING, Budget, Row, Settings
from ..rule.variables import (
    Variable,
    aimed,
    diagonal_factor,
    gradient_change,
    is_active,
    learnt_diagonal,
    projected_gradient,
    step_terms,
    test_terms,
    trial_value,
)
from ..rule.words import where
from ..start import Start
from .interface import Answers
from .sums import added_up


class State(NamedTuple):
    """The rows lie along the last axis of every array, so that scalars broadcast against vectors."""

    at: Start  # the point, and the direction from it
    z: Array
    S: Array  # the ring of pairs
    Y: Array
    rho: Array
    head: Any  # the place in the ring that the next trial takes


def first_state(xp: Any, at: Start, pairs: int) -> State:
    S, Y, rho = (xp.stack([xp.zeros_like(like)] * pairs) for like in (at.x, at.x, at.row.f))
    return State(at, trial_value(at.x, at.d, at.lower, at.upper, 1.0, at.row.t), S, Y, rho, 0)


def step(xp: Any, state: State, f: Array, g: Array, budget: Budget, settings: Settings) -> State:
    """`g` has a row for each problem."""
    at, row, head = state.at, replace(state.at.row), state.head
    v = Variable(at.x, at.g, state.z, transposed(xp, g), at.lower, at.upper, at.scale, at.diagonal)
    test: Any = added_up(xp, test_terms(v, row.phase > RETREAT)) if settings.is_default_test else None
    orders = advance(row, f, added_up(xp, step_terms(v)), test, budget, settings)

    s, y = (where(orders.rho > 0, each, 0.0) for each in (v.z - v.x, gradient_change(v)))
    S, Y, rho = (_with(ring, head, new) for ring, new in ((state.S, s), (state.Y, y), (state.rho, orders.rho)))
    diagonal = learnt_diagonal(v, orders)
    d = where(orders.aims, aimed(v, diagonal, orders), at.d) if settings.is_default_test else at.d
    diagonal = diagonal * diagonal_factor(orders, xp.sum(y * (y * diagonal), axis=0))
    x, g = where(orders.moves, v.z, v.x), where(orders.moves, v.g_new, v.g)

    # The two-loop recursion: algorithm 7.4 of Nocedal and Wright.
    r = projected_gradient(x, g, at.lower, at.upper)
    places = [(head - age) % S.shape[0] for age in range(S.shape[0])]
    rhos, alphas = [where(row.remembered > age, rho[place, ...], 0.0) for age, place in enumerate(places)], []
    for place, its_rho in zip(places, rhos, strict=True):
        alphas.append(its_rho * xp.sum(S[place, ...] * r, axis=0))
        r = r - alphas[-1] * Y[place, ...]
    r = diagonal * r
    for place, its_rho, alpha in zip(places[::-1], rhos[::-1], alphas[::-1], strict=True):
        r = r + (alpha - its_rho * xp.sum(Y[place, ...] * r, axis=0)) * S[place, ...]
    d = where(orders.turns, -where(is_active(x, g, at.lower, at.upper), 0.0, r), d)
    z = trial_value(x, d, at.lower, at.upper, row.multiple, row.t)
    return State(at._replace(row=row, x=x, g=g, d=d, diagonal=diagonal), z, S, Y, rho, (head + 1) % S.shape[0])


def transposed(xp: Any, matrix: Array) -> Array:
    """In memory too, since NumPy is slow along a short axis."""
    return xp.reshape(xp.reshape(matrix.T, (-1,)), matrix.shape[::-1])


def answers_of(at: Start) -> Answers:
    row = at.row
    return Answers(at.x.T, row.f, at.g.T, row.grad_norm, row.status, row.nit, row.nfev)


def _with(ring: Array, head: Any, new: Array) -> Array:
    if hasattr(ring, "at"):  # JAX
        return ring.at[head].set(new)
    ring[head, ...] = new
    return ring


class ArraySteps:
    def __init__(self, xp: Any, state: State, take_step: Callable[[State, Array, Array], State]) -> None:
        self._xp, self._state, self._take_step = xp, state, take_step

    @property
    def z(self) -> Array:
        return transposed(self._xp, self._state.z)

    @np.errstate(all="ignore")
    def advance(self, f: Array, g: Array) -> None:
        self._state = self._take_step(self._state, f, g)

    def count_ended(self) -> int:
        return int(self._xp.count_nonzero(self.status() != RUNNING))

    def status(self) -> Array:
        return self._state.at.row.status

    def answers(self, rows: Array) -> Answers:
        return Answers._make(self._xp.take(each, rows, axis=0) for each in answers_of(self._state.at))

    def keep(self, rows: Array) -> None:
        def kept(array: Array) -> Array:
            return array if array.shape[-1] == 1 else self._xp.take(array, rows, axis=array.ndim - 1)

        (row, *vectors), *others, head = self._state
        row = Row(*(kept(getattr(row, field.name)) for field in fields(Row)))
        self._state = State._make([Start(row, *map(kept, vectors)), *map(kept, others), head])
