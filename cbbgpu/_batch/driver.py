"""Solves a batch: a piece at a time, one call of the objective after another, dropping rows as they end."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from .._backends import is_traced, place
from .._status import Status
from .._types import Array
from .._vectors.layout import Layout
from .data import read_piece, rows_of
from .objective import BatchObjective
from .rule.row import RUNNING
from .steps.choice import MakeSteps
from .steps.interface import Answers, Given, Plan, Steps, joined

_DROP_SHARE = 0.1  # rows are dropped once this share of them has ended
_COUNT_EVERY = 4  # calls of the objective, on a device, where counting the rows that have ended is a wait


@dataclass(frozen=True, kw_only=True)
class Driver:
    layout: Layout  # of the whole of x0
    objective: BatchObjective
    box: tuple[Array, Array]
    plan: Plan
    make_steps: MakeSteps
    least_drop: float  # the fewest rows that are worth dropping, or inf
    moves_args: bool  # to the backend, a piece at a time
    deadline: float
    report: Callable[[int], None] | None  # is told how many rows have ended

    def solve(self, x0: Array, args: tuple[Any, ...], batch_size: int) -> Answers:
        count = self.layout.shape[0]
        pieces = [slice(first, min(first + batch_size, count)) for first in range(0, count, batch_size)]
        return joined(self.layout.backend.xp, [self._solve_piece(x0, args, piece) for piece in pieces])

    def _solve_piece(self, x0: Array, args: tuple[Any, ...], piece: slice) -> Answers:
        backend = self.layout.backend
        args = read_piece(args, piece, backend if self.moves_args else None)
        given = self._first_evaluation(x0, args, piece)
        if is_traced(given.f) or is_traced(given.g):
            from .steps.traced import solve_traced

            if self.deadline < math.inf or self.report is not None:
                raise ValueError(
                    "max_time and progress need Python between evaluations, so cannot be had under jax.jit or vmap"
                )
            return solve_traced(backend, partial(self.objective.evaluate, args=args), given, self.plan)
        with backend.own_arithmetic():
            steps = self.make_steps(given, self.plan)
        del given
        return self._iterate(steps, args, piece)

    def _first_evaluation(self, x0: Array, args: tuple[Any, ...], piece: slice) -> Given:
        backend = self.layout.backend
        xp = backend.xp
        dtype = self.layout.dtype
        x0, lower, upper = (each if each.shape[0] == 1 else each[piece, ...] for each in (x0, *self.box))
        x = backend.reshape(backend.flatten(place(x0, backend), dtype), (x0.shape[0], -1))
        shape = piece.stop - piece.start, x.shape[1]
        x = xp.minimum(xp.maximum(xp.broadcast_to(x, shape), lower), upper)
        x = backend.reshape(backend.flatten(x, dtype), shape)
        return Given(x, *self.objective.evaluate(x, args), lower, upper)

    def _iterate(self, steps: Steps, args: tuple[Any, ...], piece: slice) -> Answers:
        backend = self.layout.backend
        left = piece.stop - piece.start
        every = 1 if backend.on_host else _COUNT_EVERY
        for calls in range(1, self.plan.budget.maxfun):
            if time.perf_counter() >= self.deadline:
                answers = steps.answers()
                status = backend.xp.where(answers.status == RUNNING, int(Status.MAX_TIME), answers.status)
                return answers._replace(status=status)
            if (calls - 1) % every == 0:
                ended = steps.count_ended()
                if self.report is not None:
                    self.report(piece.stop - left + ended)
                if ended == left:
                    break
                if ended >= max(_DROP_SHARE * left, self.least_drop):
                    left -= ended
                    args = rows_of(args, steps.drop_ended(left))
            steps.advance(*self.objective.evaluate(steps.z, args))
        return steps.answers()
