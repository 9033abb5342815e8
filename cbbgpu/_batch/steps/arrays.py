"""The step in array operations alone. It has no branch on data, so JAX can trace it."""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any, NamedTuple

from ..._backends import Backend
from ..._solver.stopping.words import where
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
    times_d,
    trial_value,
)
from .interface import Answers, Given, Plan, joined
from .start import Start, start_rows, transposed
from .sums import added_up


class State(NamedTuple):
    """The rows lie along the last axis of every array, so that scalars broadcast against vectors."""

    at: Start  # the point, and the direction from it
    z: Array
    S: Array  # the ring of pairs
    Y: Array
    rho: Array
    head: Any  # the place in the ring that the next trial takes


def first_state(xp: Any, given: Given, plan: Plan) -> State:
    at = start_rows(xp, given, plan)
    S, Y, rho = (xp.stack([xp.zeros_like(like)] * plan.pairs) for like in (at.x, at.x, at.row.f))
    return State(at, trial_value(at.x, at.d, at.lower, at.upper, 1.0, at.row.t), S, Y, rho, 0)


def step(xp: Any, state: State, f: Array, g: Array, budget: Budget, settings: Settings) -> State:
    """`g` has a row for each problem."""
    at = state.at
    row = replace(state.at.row)
    head = state.head
    v = Variable(at.x, at.g, state.z, transposed(xp, g), at.lower, at.upper, at.scale, at.diagonal)
    test: Any = added_up(xp, test_terms(v, row.phase > RETREAT)) if settings.is_default_test else None
    orders = advance(row, f, added_up(xp, step_terms(v)), test, budget, settings)

    s, y = (where(orders.rho > 0, each, 0.0) for each in (v.z - v.x, gradient_change(v)))
    S, Y, rho = (_with(ring, head, new) for ring, new in ((state.S, s), (state.Y, y), (state.rho, orders.rho)))
    diagonal = learnt_diagonal(v, orders)
    d = where(orders.aims, aimed(v, diagonal, orders), at.d) if settings.is_default_test else at.d
    diagonal = diagonal * diagonal_factor(orders, xp.sum(y * times_d(y, diagonal, at.scale), axis=0))
    x = where(orders.moves, v.z, v.x)
    g = where(orders.moves, v.g_new, v.g)

    # The two-loop recursion: algorithm 7.4 of Nocedal and Wright.
    r = projected_gradient(x, g, at.lower, at.upper)
    places = [(head - age) % S.shape[0] for age in range(S.shape[0])]
    rhos = [where(row.remembered > age, rho[place, ...], 0.0) for age, place in enumerate(places)]
    alphas = []
    for place, its_rho in zip(places, rhos, strict=True):
        alphas.append(its_rho * xp.sum(S[place, ...] * r, axis=0))
        r = r - alphas[-1] * Y[place, ...]
    r = times_d(r, diagonal, at.scale)
    for place, its_rho, alpha in zip(places[::-1], rhos[::-1], alphas[::-1], strict=True):
        r = r + (orders.along_pairs * alpha - its_rho * xp.sum(Y[place, ...] * r, axis=0)) * S[place, ...]
    d = where(orders.turns, -where(is_active(x, g, at.lower, at.upper), 0.0, r), d)
    z = trial_value(x, d, at.lower, at.upper, row.multiple, row.t)
    return State(at._replace(row=row, x=x, g=g, d=d, diagonal=diagonal), z, S, Y, rho, (head + 1) % S.shape[0])


def answers_of(at: Start) -> Answers:
    row = at.row
    return Answers(at.x.T, row.f, at.g.T, row.grad_norm, row.status, row.nit, row.nfev)


def _with(ring: Array, head: Any, new: Array) -> Array:
    if hasattr(ring, "at"):  # JAX
        return ring.at[head].set(new)
    ring[head, ...] = new
    return ring


class ArraySteps:
    def __init__(self, backend: Backend, take_step: Callable[..., State], given: Given, plan: Plan) -> None:
        self._backend = backend
        self._xp = backend.xp
        self._take_step = partial(take_step, budget=plan.budget, settings=plan.settings)
        self._state = first_state(backend.xp, given, plan)
        self._numbers = backend.xp.arange(given.x.shape[0], device=backend.device)  # of the rows that are left
        self._dropped: list[tuple[Array, Answers]] = []  # the numbers and the answers of the others

    @property
    def z(self) -> Array:
        return transposed(self._xp, self._state.z)

    def advance(self, f: Array, g: Array) -> None:
        with self._backend.own_arithmetic():
            self._state = self._take_step(self._state, f, g)

    def count_ended(self) -> int:
        return int(self._xp.count_nonzero(self._state.at.row.status != RUNNING))

    def drop_ended(self, left: int) -> Array:
        xp = self._xp
        is_running = self._state.at.row.status == RUNNING
        (ended,) = xp.nonzero(~is_running)
        (running,) = xp.nonzero(is_running)
        self._dropped.append((xp.take(self._numbers, ended), self._taken(answers_of(self._state.at), ended)))
        self._numbers = xp.take(self._numbers, running)

        def kept(array: Array) -> Array:
            return array if array.shape[-1] == 1 else xp.take(array, running, axis=array.ndim - 1)

        (row, *vectors), *others, head = self._state
        row = Row(*(kept(getattr(row, field.name)) for field in fields(Row)))
        self._state = State._make([Start(row, *map(kept, vectors)), *map(kept, others), head])
        return running

    def answers(self) -> Answers:
        if not self._dropped:
            at = self._state.at
            return answers_of(at)._replace(x=transposed(self._xp, at.x), jac=transposed(self._xp, at.g))
        numbers, parts = zip(*self._dropped, (self._numbers, answers_of(self._state.at)), strict=True)
        return self._taken(joined(self._xp, list(parts)), self._backend.inverse_of(self._xp.concat(numbers)))

    def _taken(self, answers: Answers, rows: Array) -> Answers:
        return Answers._make(self._xp.take(each, rows, axis=0) for each in answers)
