"""Solves a batch: a piece at a time, one call of the objective after another, dropping rows as they end."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._backends import is_traced, move, place
from .._solver.stopping.headway import CREEP_WINDOW
from .._solver.stopping.limits import Limits
from .._status import Status
from .._types import Array
from .._vectors.layout import Layout
from .inputs import rows_of
from .objective import BatchObjective
from .rule.row import RUNNING, Budget, Settings
from .start import Start, start_rows
from .steps.arrays import transposed
from .steps.choice import MakeSteps
from .steps.interface import Answers, Steps

_DROP_SHARE = 0.1  # rows are dropped once this share of them has ended
_COUNT_EVERY = 4  # calls of the objective, on a device, where counting the rows that have ended is a wait
_MOST = 2**31 - 1  # of a row's counts


@dataclass(frozen=True, kw_only=True)
class Driver:
    layout: Layout  # of the whole of x0
    objective: BatchObjective
    box: tuple[Array, Array]
    limits: Limits
    settings: Settings
    pairs: int
    make_steps: MakeSteps
    drops: bool
    moves_args: bool  # to the backend, a piece at a time
    deadline: float
    report: Callable[[int], None] | None  # is told how many rows have ended

    def solve(self, x0: Array, args: tuple[Any, ...], batch_size: int) -> Answers:
        count, xp = x0.shape[0], self.layout.backend.xp
        pieces = [slice(first, min(first + batch_size, count)) for first in range(0, count, batch_size)]
        return _joined(xp, [self._solve_piece(x0, args, piece) for piece in pieces])

    def _solve_piece(self, x0: Array, args: tuple[Any, ...], piece: slice) -> Answers:
        backend, limits = self.layout.backend, self.limits
        (x0,), args = rows_of((x0,), piece), rows_of(args, piece)
        args = move(args, backend) if self.moves_args else args
        at = self._start(x0, args, piece)
        budget = Budget._make(
            min(each, _MOST) for each in (limits.maxiter, limits.maxfun, CREEP_WINDOW * at.x.shape[0])
        )
        if is_traced(at.row.f):
            from .steps.traced import solve_traced

            if self.deadline < math.inf or self.report is not None:
                raise ValueError(
                    "max_time and progress need Python between evaluations, so cannot be had under jax.jit or vmap"
                )
            return solve_traced(partial(self.objective.evaluate, args=args), at, self.pairs, budget, self.settings)
        with np.errstate(all="ignore"):
            steps = self.make_steps(at, self.pairs, budget, self.settings)
        del at
        return self._iterate(steps, args, piece)

    def _start(self, x0: Array, args: tuple[Any, ...], piece: slice) -> Start:
        backend, xp = self.layout.backend, self.layout.backend.xp
        x = backend.reshape(backend.copy(place(x0, backend), self.layout.dtype), (x0.shape[0], -1))
        lower, upper = (side if side.shape[0] == 1 else side[piece, ...] for side in self.box)
        x = xp.where(x < lower, lower, xp.where(x > upper, upper, x))
        f, g = self.objective.evaluate(x, args)
        if is_traced(f) or is_traced(g):
            from .steps.traced import without_derivative

            x, f, g = without_derivative((x, f, g))
        # The objective may write over f and g at its next call.
        f, g = backend.copy(f, f.dtype), backend.reshape(backend.copy(g.T, g.dtype), x.shape[::-1])
        with np.errstate(all="ignore"):
            box = transposed(xp, lower), transposed(xp, upper)
            return start_rows(xp, transposed(xp, x), f, g, box, self.limits, self.settings)

    def _iterate(self, steps: Steps, args: tuple[Any, ...], piece: slice) -> Answers:
        backend, xp = self.layout.backend, self.layout.backend.xp
        left, every = piece.stop - piece.start, 1 if backend.on_host else _COUNT_EVERY
        indices = xp.arange(left, device=backend.device)  # of the rows that are left, in the piece
        finished: list[tuple[Array, Answers]] = []
        calls = 1
        while calls < self.limits.maxfun and time.perf_counter() < self.deadline:
            if (calls - 1) % every == 0:
                ended = steps.count_ended()
                if self.report is not None:
                    self.report(piece.stop - left + ended)
                if ended == left:
                    break
                if self.drops and ended >= _DROP_SHARE * left:
                    is_running = steps.status() == RUNNING
                    (dropped,), (kept,) = xp.nonzero(~is_running), xp.nonzero(is_running)
                    finished.append((xp.take(indices, dropped), steps.answers(dropped)))
                    steps.keep(kept)
                    indices, args, left = xp.take(indices, kept), rows_of(args, kept), left - ended
            steps.advance(*self.objective.evaluate(steps.z, args))
            calls += 1
        last = steps.answers(xp.arange(left, device=backend.device))
        last = last._replace(status=xp.where(last.status == RUNNING, int(Status.MAX_TIME), last.status))
        if not finished:
            return last
        every_index, parts = zip(*finished, (indices, last), strict=True)
        order = backend.inverse_of(xp.concat(every_index))
        return Answers._make(xp.take(array, order, axis=0) for array in _joined(xp, list(parts)))


def _joined(xp: Any, parts: list[Answers]) -> Answers:
    return parts[0] if len(parts) == 1 else Answers._make(map(xp.concat, zip(*parts, strict=True)))
